"""A historian is a source of time ranges. Each piece is one subscription with a time constraint."""

import asyncio
import math
import time
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.device_client import describe_failure
from modewatch.connectors.c37118.stream import list_names
from modewatch.connectors.clock_times import Timeline, is_dated, parse_time
from modewatch.connectors.ranges import count_piece_s
from modewatch.connectors.recording import Recording
from modewatch.connectors.sttp.connection import follow_subscription
from modewatch.connectors.sttp.subscription import Subscription
from modewatch.connectors.tls import make_tls_context
from modewatch.schemas.errors import InputError, ServiceError
from modewatch.schemas.samples import ABSURD, Block, Frames, PmuConfiguration, first_frame_of
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.gateway import Address, GatewaySettings, parse_address
from modewatch.schemas.settings.input import InputSettings

LONGEST_DAYS = 366
_DAY_S = 86_400
_SURVEY_S = 5  # enough to measure any usual rate
_ATTEMPTS = 3
_MOST_WARNINGS = 20


@dataclass(frozen=True)
class HistorianPiece:
    windows: range
    address: Address
    gateway: GatewaySettings
    time_zone: str | None

    def read(self, settings: InputSettings) -> Recording:
        return self.fetch()[0]

    def fetch(self) -> tuple[Recording, tuple[PmuConfiguration, ...]]:
        """Return the samples and all subscribed PMUs. A piece that is cut short is never used."""
        for attempt in range(_ATTEMPTS):
            time.sleep(attempt * self.gateway.first_retry_s)
            try:
                return self._subscribe()
            except InputError as error:
                raise InputError(f"{self.address}: {error}") from None
            except OSError as error:
                cause = describe_failure(error)
        raise ServiceError(f"{self.address}: {cause}")

    def _subscribe(self) -> tuple[Recording, tuple[PmuConfiguration, ...]]:
        address, gathered = self.address, _Gathered()
        prefix = address.name and f"{address.name}/"
        subscription = Subscription(
            address.filter,
            lambda stations: [prefix + station.name for station in stations],
            DeviceCounters(),
            gathered.warn,
            self.windows,
        )
        asyncio.run(follow_subscription(subscription, address, self.gateway, gathered.add))
        if not subscription.fleet:
            raise InputError(subscription.explain_silence())
        gathered.add(subscription.finish())
        blocks = gathered.make_blocks(self.windows)
        if silent := {pmu.pmu for pmu in subscription.fleet} - {block.pmu for block in blocks}:
            gathered.warn(f"for some or all of the time, {list_names(sorted(silent))} had no data")
        warnings = tuple(gathered.warnings)
        recording = Recording(str(address), blocks, True, warnings, (), warnings, self.time_zone)
        return recording, subscription.fleet


@dataclass(frozen=True)
class Historian:
    """This stands for the whole span that is to be replayed."""

    whole: HistorianPiece
    fleet: tuple[PmuConfiguration, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    damaged: tuple[str, ...] = ()
    dated: bool = True

    @property
    def name(self) -> str:
        return str(self.whole.address)

    @property
    def windows(self) -> range:
        return self.whole.windows

    @property
    def time_zone(self) -> str | None:
        return self.whole.time_zone

    @property
    def spans(self) -> Mapping[str, range]:
        return {pmu.pmu: self.windows for pmu in self.fleet}

    def take(self, windows: range) -> HistorianPiece:
        return replace(self.whole, windows=windows)

    def list_pieces(self, longest_gap_s: float) -> Iterator[HistorianPiece]:
        """A gap is not known until it is read, so none is left out."""
        step = count_piece_s(self)
        return (self.take(self.windows[at : at + step]) for at in range(0, len(self.windows), step))


def open_historian(text: str, start: str | None, end: str | None, settings: Settings) -> Historian:
    """Read the first seconds, which show the PMUs and whether the publisher serves the past."""
    address, zone = parse_address(text), settings.input.time_zone
    if start is None or end is None:
        raise InputError(f"{address}: give --start and --end, or use `watch` for live data")
    if address.tls:
        make_tls_context(settings.gateway, "gateway")
    windows = _choose_windows(start, end, str(address), zone)
    whole = HistorianPiece(windows, address, settings.gateway, zone)
    _, fleet = replace(whole, windows=windows[:_SURVEY_S]).fetch()
    return Historian(whole, fleet)


def _choose_windows(start: str, end: str, name: str, zone: str | None) -> range:
    """A time of day is one within the last 24 hours."""
    now = int(time.time())
    last_day = Timeline(name, range(now - _DAY_S, now), True, zone)
    start_s, end_s = parse_time(start, last_day), parse_time(end, last_day)
    if not (is_dated(start_s) and is_dated(end_s)):
        raise InputError(f"{name}: give --start and --end with dates, as in 2026-03-18T09:00")
    if not start_s < end_s <= now:
        raise InputError(f"{name}: --end must be after --start, and in the past")
    if end_s - start_s > LONGEST_DAYS * _DAY_S:
        raise InputError(f"{name}: at most {LONGEST_DAYS} days can be replayed at once")
    return range(math.floor(start_s), math.ceil(end_s))


class _Gathered:
    """A piece's frames are kept as plain arrays, since an object for each would be much larger."""

    def __init__(self) -> None:
        self.warnings: dict[str, None] = {}
        self._frames: dict[PmuConfiguration, tuple[array, bytearray]] = defaultdict(
            lambda: (array("q"), bytearray())
        )

    def warn(self, text: str) -> None:
        if len(self.warnings) < _MOST_WARNINGS:
            self.warnings[f"{text[0].upper()}{text[1:].rstrip('.')}."] = None

    def add(self, arrived: list[Frames]) -> None:
        for frames in arrived:
            indexes, data = self._frames[frames.source]
            indexes.append(frames.first_frame)
            data += frames.data
            if not frames.clock_ok:
                self.warn(f"{frames.source.pmu!r} reports that its clock is not synchronised")

    def make_blocks(self, windows: range) -> tuple[Block, ...]:
        """A PMU that changed keeps the rate and channels of most of its frames."""
        blocks: dict[str, Block] = {}
        for source in sorted(self._frames, key=lambda source: -len(self._frames[source][0])):
            if source.pmu in blocks:
                self.warn(f"{source.pmu!r} changed its rate or channels, so some frames are unused")
                continue
            first, end = (first_frame_of(w, source.rate_hz) for w in (windows.start, windows.stop))
            indexes, data = self._frames[source]
            at = np.frombuffer(indexes, np.int64) - first
            if (inside := (at >= 0) & (at < end - first)).any():
                values = np.full((len(source.channels), end - first), np.nan)
                values[:, at[inside]] = np.frombuffer(data, "<f8").reshape(len(at), -1)[inside].T
                values[np.abs(values) >= ABSURD] = np.nan
                blocks[source.pmu] = Block(
                    source.pmu, source.rate_hz, first, source.channels, values
                )
        return tuple(blocks[pmu] for pmu in sorted(blocks))
