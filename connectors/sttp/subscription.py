"""A subscription leads one connection from the publisher's metadata to frames, with no socket."""

import math
from collections.abc import Callable
from statistics import median_low

from modewatch.connectors.c37118.config import Station
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.stream import list_names
from modewatch.connectors.sttp import wire
from modewatch.connectors.sttp.filters import DEFAULT_FILTER, explain_no_match
from modewatch.connectors.sttp.frames import WAIT_S, FrameBuilder, to_seconds
from modewatch.connectors.sttp.library import ServerCommand, ServerResponse
from modewatch.connectors.sttp.metadata import Metadata, read_metadata
from modewatch.connectors.sttp.packets import Measurement, PacketDecoder
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames, PmuConfiguration

_MOST_HELD = 500_000  # measurements that wait for new metadata
_ROLL_CALL_S = 2  # after the first frames of a subscription
_SLACK_S = 2  # by which a historian may miss the times that were asked for
_REFUSALS: dict[int, str] = {
    ServerCommand.METADATAREFRESH: "to give its metadata",
    ServerCommand.SUBSCRIBE: "the subscription",
}


class Subscription:
    """It takes the publisher's bytes, and leaves ours in `commands`.

    It asks for live data, or for the `past` seconds. After an `InputError` it cannot go on.
    """

    def __init__(
        self,
        expression: str,
        name: Callable[[tuple[Station, ...]], list[str]],
        counters: DeviceCounters,
        report: Callable[[str], None],
        past: range | None = None,
    ) -> None:
        self.commands = bytearray(wire.encode_modes())
        self.is_complete = False  # the publisher has said that the past is sent
        self.heard_at = -math.inf  # when a subscribed signal last came
        self._expression, self._past = expression, past
        self._name, self._counters, self._report = name, counters, report
        self._buffer, self._decoder = bytearray(), PacketDecoder()
        self._metadata: Metadata | None = None
        self._builders: dict[str, FrameBuilder] = {}
        self._places: dict[bytes, tuple[FrameBuilder, int]] = {}
        self._held: list[Measurement] = []
        self._roll_call_at: float | None = None
        self._is_asking = self._must_ask_again = False
        self._ask_for_metadata()

    @property
    def fleet(self) -> tuple[PmuConfiguration, ...]:
        return tuple(builder.source for builder in self._builders.values())

    def explain_silence(self) -> str:
        if self._is_asking:
            return "no answer to the request for metadata; check the port, and whether it needs TLS"
        if not self._decoder.caches:
            return "no answer to the subscription"
        if not self._places:
            return explain_no_match(self._expression)
        if self._past:
            return "it did not say that the past was sent; it may not be a historian"
        return "the subscription was accepted, but its PMUs send nothing"

    def take(self, data: bytes, now: float) -> list[Frames]:
        """Return the frames that are ready at `now`, which is on any steady clock."""
        self._buffer += data
        ready: list[Frames] = []
        for response, command, body in wire.split_responses(self._buffer):
            self._take_response(response, command, body, now, ready)
        for builder in self._builders.values():
            builder.release(ready, now, math.inf if self._past else WAIT_S)
        if ready and not self._past:
            self._call_roll(ready, now)
        return ready

    def finish(self) -> list[Frames]:
        """Return the frames that are still open."""
        left: list[Frames] = []
        for builder in self._builders.values():
            builder.finish(left)
        return left

    def _call_roll(self, ready: list[Frames], now: float) -> None:
        """Add one blank frame for each PMU that has given none, so that it counts as unwatched."""
        if self._roll_call_at is None:
            self._roll_call_at = now + _ROLL_CALL_S
        if now < self._roll_call_at:
            return
        self._roll_call_at = math.inf
        if silent := [builder for builder in self._builders.values() if not builder.has_rate]:
            time_s = median_low(frames.time_s for frames in ready)
            ready += (builder.make_blank(time_s) for builder in silent)
            self._report(f"no frames come from {list_names([builder.name for builder in silent])}")

    def _take_response(
        self, response: int, command: int, body: bytes, now: float, ready: list[Frames]
    ) -> None:
        match response:
            case ServerResponse.DATAPACKET:
                self._counters.frames_in += 1
                self._take_measurements(self._decoder.decode(body), now)
            case ServerResponse.SUCCEEDED if command == ServerCommand.METADATAREFRESH:
                self._take_metadata(body, now)
            case ServerResponse.FAILED:
                raise InputError(self._explain_refusal(command, wire.decode_message(body)))
            case ServerResponse.UPDATESIGNALINDEXCACHE if body:
                self._arrange(self._decoder.take_cache(body), ready)
                self.commands += wire.encode_command(ServerCommand.CONFIRMUPDATESIGNALINDEXCACHE)
            case ServerResponse.UPDATEBASETIMES if body:
                self._decoder.take_base_times(body)
            case ServerResponse.CONFIGURATIONCHANGED if not self._past:
                self._ask_for_metadata()
            case ServerResponse.NOTIFY:  # it is repeated until it is confirmed
                self.commands += wire.encode_command(ServerCommand.CONFIRMNOTIFICATION, body[:4])
            case ServerResponse.PROCESSINGCOMPLETE:
                self.is_complete = True

    def _ask_for_metadata(self) -> None:
        """An answer that is under way may be out of date, so another request then follows it."""
        self._must_ask_again = self._is_asking
        if not self._is_asking:
            self.commands += wire.encode_command(ServerCommand.METADATAREFRESH)
        self._is_asking = True

    def _take_metadata(self, body: bytes, now: float) -> None:
        """After a change, subscribe again, and take no data until the new signals are listed."""
        self._is_asking = False
        if self._must_ask_again:
            self._ask_for_metadata()
            return
        try:
            metadata = read_metadata(wire.inflate(body, "its metadata"))
        except InputError:
            self._counters.bad_configurations += 1
            raise
        held, self._held = self._held, []
        if metadata == self._metadata:
            self._take_measurements(held, now)
            return
        self._counters.configurations += 1
        self._metadata = metadata
        self._decoder.caches.clear()
        self.commands += wire.encode_subscription(self._expression or DEFAULT_FILTER, self._past)

    def _arrange(self, subscribed: set[bytes], ready: list[Frames]) -> None:
        """Give each PMU a builder. One that has not changed keeps its own, and its open frames."""
        pmus = self._metadata.list_pmus(subscribed) if self._metadata else []
        names = self._name(tuple(pmu.station for pmu in pmus)) if pmus else []
        old, self._builders, self._roll_call_at = self._builders, {}, None
        for pmu, name in zip(pmus, names, strict=True):
            if name in old and old[name].pmu == pmu:
                self._builders[name] = old.pop(name)
                continue
            try:
                self._builders[name] = FrameBuilder(pmu, name, self._counters, self._report)
            except InputError as error:
                self._report(f"{error}, so it is left out")
            if pmu.surplus:
                self._report(
                    f"{name!r} has two signals for one value: {pmu.surplus[0]!r} is unused"
                )
        for builder in old.values():
            builder.finish(ready)
        self._places = {
            signal: (builder, place)
            for builder in self._builders.values()
            for signal, place in builder.pmu.places.items()
        }
        if not self._places:  # this is no error yet, since a publisher may list its signals later
            self._report(explain_no_match(self._expression))

    def _take_measurements(self, measurements: list[Measurement], now: float) -> None:
        if self._is_asking:  # their meaning may have changed
            if len(self._held) < _MOST_HELD:
                self._held += measurements
            return
        if self._past:
            self._check_times(measurements, self._past)
        find = self._places.get
        for signal, ticks, flags, value in measurements:
            if found := find(signal):
                found[0].add(found[1], ticks, flags, value, now)
                self.heard_at = now

    def _check_times(self, measurements: list[Measurement], past: range) -> None:
        for ticks in {ticks for signal, ticks, _, _ in measurements if signal in self._places}:
            if not past.start - _SLACK_S <= to_seconds(ticks) <= past.stop + _SLACK_S:
                raise InputError(
                    f"it was asked for {wire.format_time(past.start)} to"
                    f" {wire.format_time(past.stop)} UTC and sent data of another time, so it"
                    " serves only live data; give a historian's address"
                )

    def _explain_refusal(self, command: int, message: str) -> str:
        refusal = f"it refused {_REFUSALS.get(command, 'the connection')}, saying {message!r}"
        if command == ServerCommand.SUBSCRIBE and self._expression:
            return f"{refusal}; {explain_no_match(self._expression)}"
        return refusal
