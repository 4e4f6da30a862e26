"""A device's frames are decoded to samples, following its configurations, in bounded memory.

A device that has both CFG-2 and CFG-3 may name things differently in them. Names must not depend on
which came first, so CFG-3 is used only where frames have waited in vain for a CFG-2.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from modewatch.connectors.c37118.changes import Succession
from modewatch.connectors.c37118.config import Config, decode_config
from modewatch.connectors.c37118.config3 import FragmentJoiner, StreamKey, decode_config_3
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.stream import Stream
from modewatch.connectors.c37118.wire import HEAD, FrameType
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames

MAX_HELD_BYTES = 1_000_000  # of data frames that wait for their configuration
MAX_CONFIG_BYTES = 1_000_000  # of the configurations in force, and again of the newest CFG-3s
_MAX_HELD_STREAMS = 5000
# So many seconds of frames wait for a CFG-2, and more of a stream that has ever had one.
_PATIENCE_S, _LONG_PATIENCE_S = 3.0, 10.0
UNCONFIRMED = (
    "a change was flagged and no configuration followed, so the frames after it were not read"
)

_DATA, _CFG_2, _CFG_3 = int(FrameType.DATA), int(FrameType.CFG_2), int(FrameType.CFG_3)


@dataclass(slots=True)
class _Offer:
    """An offer is a stream's newest CFG-3."""

    body: bytes
    config: Config
    is_latest: bool = True  # no CFG-2 has come since
    is_open: bool = False  # it will be used, unless a CFG-2 comes
    waiting: int = 0  # the frames that have been held since it was opened


class Decoder:
    """The decoder turns frames into samples, and holds back those that lack a configuration.

    `name(config, origin)` names a stream's PMUs, and `report` receives sentences for the user.
    """

    def __init__(
        self,
        counters: DeviceCounters,
        name: Callable[[Config, str], list[str]],
        report: Callable[[str], None],
        max_held_bytes: int = MAX_HELD_BYTES,
    ) -> None:
        self._counters, self._name, self._report = counters, name, report
        self._states: dict[StreamKey, Succession] = {}
        self._held: dict[StreamKey, deque[bytes]] = {}
        self._held_bytes, self._max_held_bytes = 0, max_held_bytes
        self._config_bytes = self._offer_bytes = 0
        self._offers: dict[StreamKey, _Offer] = {}
        self._joiner = FragmentJoiner(lambda idcode, fault: self._refuse("CFG-3", idcode, fault))
        self.patience_s: dict[StreamKey, float] = {}  # of the streams that have had a CFG-2
        self.renamed: set[StreamKey] = set()  # the streams whose CFG-2 came after CFG-3 was used
        self.refusal = ""  # why the last configuration was of no use, if it was not
        self.wants_config = True  # the last data frame fitted none, or none has come yet

    @property
    def streams(self) -> list[Stream]:
        return [state.stream for state in self._states.values()]

    @property
    def uses_cfg_3(self) -> bool:
        return any(map(self._uses_cfg_3, self._offers))

    @property
    def has_open_offer(self) -> bool:
        return any(offer.is_open for offer in self._offers.values())

    def take(self, frames: Iterable[bytes], origin: str = "") -> list[Frames]:
        """Decode a splitter's frames. CFG-1 merely lists what a device can do, and is ignored."""
        out: list[Frames] = []
        for frame in frames:
            kind, key = frame[1] >> 4, (origin, frame[4] << 8 | frame[5])
            if kind == _DATA:
                self._counters.frames_in += 1
                self._take_data(key, frame, out)
            elif kind == _CFG_2:
                self._take_cfg_2(key, frame, out)
            elif kind == _CFG_3 and (body := self._joiner.add(key, frame)) is not None:
                self._take_cfg_3(key, body, out)
        return out

    def accept_offers(self) -> list[Frames]:
        """Decode the frames that have a CFG-3, once no CFG-2 can come."""
        out: list[Frames] = []
        for key in [key for key, offer in self._offers.items() if offer.is_open]:
            self._accept(key, out)
        return out

    def finish(self) -> None:
        """Drop the held frames, once no more configurations will come."""
        if any(state.doubted for state in self._states.values()):
            self._report(UNCONFIRMED)
        self._joiner.finish()
        self._counters.dropped_frames += sum(map(len, self._held.values()))
        self._held, self._held_bytes = {}, 0

    def forget(self) -> None:
        """Drop all configurations and held frames, when the connection is lost.

        The device may come back configured otherwise.
        """
        self._states, self._config_bytes = {}, 0
        self._offers, self._offer_bytes = {}, 0
        self.finish()
        self.wants_config, self.refusal = True, ""

    def _take_data(self, key: StreamKey, frame: bytes, out: list[Frames]) -> None:
        state = self._states.get(key)
        self.wants_config = state is None or not state.decode(frame, out)
        if not self.wants_config:
            return
        self._hold(key, frame)
        if (offer := self._offers.get(key)) and offer.is_open:
            offer.waiting += 1
            if offer.waiting >= self.patience_s.get(key, _PATIENCE_S) * offer.config.rate_hz:
                self._accept(key, out)

    def _take_cfg_2(self, key: StreamKey, frame: bytes, out: list[Frames]) -> None:
        used_cfg_3 = self._uses_cfg_3(key)
        self._configure(key, "CFG-2", frame[HEAD.size : -2], lambda: decode_config(frame))
        if key in self._states:
            self.patience_s.setdefault(key, _LONG_PATIENCE_S)
            if used_cfg_3:
                self.renamed.add(key)
            if offer := self._offers.get(key):
                if offer.is_open:
                    self._borrow_coordinates(key)
                offer.is_latest, offer.is_open, offer.waiting = False, False, 0
        self._release(key, out)

    def _take_cfg_3(self, key: StreamKey, body: bytes, out: list[Frames]) -> None:
        old = self._offers.get(key)
        is_new = not old or old.body != body
        if is_new and old and old.waiting and key not in self._states:
            self._accept(key, out)  # the frames between the two are the older one's
        used_cfg_3 = self._uses_cfg_3(key)
        if is_new and not self._keep_offer(key, body):
            if used_cfg_3:
                self._retire(key)
            return
        offer, state = self._offers[key], self._states.get(key)
        offer.is_latest = True
        if used_cfg_3:
            self._accept(key, out)
        elif not state:
            offer.is_open = True
        elif is_new and old and old.is_latest:  # so the CFG-2 in force is out of date
            offer.is_open = state.doubted = self.wants_config = True
        elif _outline(offer.config) != _outline(state.newest):
            offer.is_open = key in self._held
        elif not offer.is_open:
            if is_new:
                self._borrow_coordinates(key)
            state.confirm()
            self._release(key, out)

    def _keep_offer(self, key: StreamKey, body: bytes) -> bool:
        if old := self._offers.pop(key, None):
            self._offer_bytes -= len(old.body)
        try:
            _check_room(self._offer_bytes + len(body))
            self._offers[key] = _Offer(body, decode_config_3(key[1], body))
        except InputError as error:
            self._refuse("CFG-3", key[1], str(error))
            return False
        self._offer_bytes += len(body)
        return True

    def _accept(self, key: StreamKey, out: list[Frames]) -> None:
        """Put a CFG-3 in force, as if that had been done when it came."""
        offer, held = self._offers[key], self._held.get(key, deque())
        later = [held.pop() for _ in range(min(offer.waiting, len(held)))]
        self._held_bytes -= sum(map(len, later))
        offer.is_open, offer.waiting = False, 0
        if not self._uses_cfg_3(key) and _has_bare_integers(offer.config):
            self._report(
                f"the CFG-3 of stream {key[1]} gives integer phasors a scale of 1, as openPDC does"
                " whatever their scale is; check their magnitudes, or have it send floats"
            )
        self._configure(key, "CFG-3", offer.body, lambda: offer.config)
        self._release(key, out)
        for frame in reversed(later):
            self._take_data(key, frame, out)

    def _uses_cfg_3(self, key: StreamKey) -> bool:
        offer, state = self._offers.get(key), self._states.get(key)
        return bool(offer and state and offer.body == state.body)

    def _borrow_coordinates(self, key: StreamKey) -> None:
        """Name the stations of the CFG-2 in force again, with the places that CFG-3 gives them."""
        config, offered = self._states[key].newest, self._offers[key].config
        if _outline(config) == _outline(offered) and any(s.coordinates for s in offered.stations):
            pairs = zip(config.stations, offered.stations, strict=True)
            placed = tuple(replace(own, coordinates=other.coordinates) for own, other in pairs)
            self._name(replace(config, stations=placed), key[0])

    def _configure(
        self, key: StreamKey, kind: str, body: bytes, decode: Callable[[], Config]
    ) -> None:
        state = self._states.get(key)
        if state and state.body == body:
            state.confirm()
            return
        self._retire(key)
        try:
            _check_room(self._config_bytes + len(body))
            config = decode()
            stream = Stream(config, self._name(config, key[0]), self._counters, self._report)
        except InputError as error:
            self._refuse(kind, key[1], str(error))
            return
        self._counters.configurations += 1
        self._config_bytes, self.refusal = self._config_bytes + len(body), ""
        self._states[key] = state.succeed(stream, body) if state else Succession(stream, body)

    def _retire(self, key: StreamKey) -> None:
        if state := self._states.pop(key, None):
            self._config_bytes -= len(state.body)

    def _refuse(self, kind: str, idcode: int, fault: str) -> None:
        self._counters.bad_configurations += 1
        self.refusal = f"the {kind} of stream {idcode} cannot be used: {fault}"
        self._report(self.refusal)

    def _hold(self, key: StreamKey, frame: bytes) -> None:
        self._held.setdefault(key, deque()).append(frame)
        self._held_bytes += len(frame)
        while self._held_bytes > self._max_held_bytes or len(self._held) > _MAX_HELD_STREAMS:
            oldest, frames = next(iter(self._held.items()))
            self._held_bytes -= len(frames.popleft())
            self._counters.dropped_frames += 1
            if not frames:
                del self._held[oldest]

    def _release(self, key: StreamKey, out: list[Frames]) -> None:
        """Decode the frames that waited for the configuration that has come, or drop them."""
        state = self._states.get(key)
        for frame in self._held.pop(key, ()):
            self._held_bytes -= len(frame)
            if not (state and state.decode(frame, out, waited=True)):
                self._counters.dropped_frames += 1
        self.wants_config = state is None


def _check_room(size: int) -> None:
    if size > MAX_CONFIG_BYTES:
        raise InputError(f"with it, those in force are over {MAX_CONFIG_BYTES:,} bytes")


def _outline(config: Config) -> tuple:
    """Return what a CFG-2 and a CFG-3 have in common if they describe the same frames."""
    stations = [
        (
            (s.idcode, s.revision, s.nominal_hz),
            (s.polar, s.float_phasors, s.float_analogs, s.float_frequency),
            ([phasor.current for phasor in s.phasors], len(s.analogs), s.digital_words),
        )
        for s in config.stations
    ]
    return config.data_rate, config.time_base, stations


def _has_bare_integers(config: Config) -> bool:
    return any(p.factor == 1 for s in config.stations if not s.float_phasors for p in s.phasors)
