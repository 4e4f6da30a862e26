"""Measurements come singly and in any order. Here those of one PMU and time become a frame."""

import cmath
import math
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

from modewatch.connectors.c37118.channels import ChannelMap, list_live_phasors
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.sttp.library import StateFlags, Ticks
from modewatch.connectors.sttp.metadata import PublishedPmu
from modewatch.connectors.sttp.packets import TICKS_PER_S, UNIX_TICKS
from modewatch.connectors.sttp.rates import RateMeter
from modewatch.schemas.avro.sample_record import MAX_TIME_S, check_source
from modewatch.schemas.errors import InputError
from modewatch.schemas.pairing import describe_guesses
from modewatch.schemas.samples import Frames, PmuConfiguration

WAIT_S = 0.5  # for the rest of a frame; this is half of the usual live.grace_s
MAX_PHASORS = 250
# Values that are only out of range or in alarm are kept, since an oscillation can make them so.
_BAD_DATA = int(
    StateFlags.BADDATA
    | StateFlags.RECEIVEDASBAD
    | StateFlags.CALCULATIONERROR
    | StateFlags.DISCARDEDVALUE
    | StateFlags.SYSTEMERROR
    | StateFlags.MEASUREMENTERROR
)
_BAD_TIME = int(StateFlags.BADTIME | StateFlags.SUSPECTTIME)
_TIME, _LEAP, _DELETED = map(
    int, (Ticks.VALUEMASK, Ticks.LEAPSECOND_FLAG, Ticks.LEAPSECOND_DIRECTION)
)
_NOMINAL_HZ = 30.0  # for a PMU that has neither sent frames nor stated a rate
_UNTIMED_FRAMES = 64  # that wait for the first measure of the rate
_REMEMBERED_FRAMES = 300  # at least so many that were released are not opened again


@dataclass(slots=True)
class _OpenFrame:
    values: list[float]
    lacking: set[int]
    opened_at: float
    flags: int = 0


def to_seconds(ticks: int) -> float:
    """Return Unix time."""
    return ((ticks & _TIME) - UNIX_TICKS) / TICKS_PER_S


class FrameBuilder:
    """This builds one PMU's frames. It raises `InputError` if a sample record cannot hold them."""

    source: PmuConfiguration

    def __init__(
        self,
        pmu: PublishedPmu,
        name: str,
        counters: DeviceCounters,
        report: Callable[[str], None],
    ) -> None:
        station = pmu.station
        if len(station.phasors) > MAX_PHASORS:
            raise InputError(f"PMU {name!r} has over {MAX_PHASORS} phasors")
        self.pmu, self.name, self._counters, self._report = pmu, name, counters, report
        self._frequency_at = 2 * len(station.phasors)
        self._nothing = [math.nan] * (self._frequency_at + 2 + len(station.analogs))
        self._places = frozenset(pmu.places.values())
        self._meter, self._rate_hz = RateMeter(), 0.0
        self._untimed: deque[tuple[int, int, int, float]] = deque(
            maxlen=_UNTIMED_FRAMES * len(self._places)
        )
        self._open: dict[int, _OpenFrame] = {}
        self._released: set[int] = set()
        self._released_before: set[int] = set()
        self._ticks, self._index = 0, -1  # of the latest measurement; -1 is for one left out
        self._regrouped_s = -1
        self._guesses: set[str] = set()
        self._map_channels([])
        check_source(self.source)

    @property
    def has_rate(self) -> bool:
        return bool(self._rate_hz)

    def make_blank(self, time_s: float) -> Frames:
        data = self._pack(*[math.nan] * len(self.source.channels))
        return Frames(self.source, round(time_s * self.source.rate_hz), 1, data)

    def add(self, place: int, ticks: int, flags: int, value: float, now: float) -> None:
        if ticks != self._ticks and not self._follow_stamp(ticks, now):
            self._untimed.append((place, ticks, flags, value))
            return
        if (frame := self._open.get(index := self._index)) is None:
            if index < 0 or index in self._released or index in self._released_before:
                return
            frame = self._open[index] = _OpenFrame(self._nothing.copy(), set(self._places), now)
        frame.lacking.discard(place)
        frame.flags |= flags
        frame.values[place] = math.nan if flags & _BAD_DATA else value

    def release(self, out: list[Frames], now: float, wait_s: float) -> None:
        """Add the frames that are whole, or have waited that long by our clock or by the PMU's."""
        oldest = self._index - wait_s * self._rate_hz
        for index, frame in list(self._open.items()):
            if not frame.lacking or index < oldest or now - frame.opened_at > wait_s:
                out.append(self._close(index, frame))

    def finish(self, out: list[Frames]) -> None:
        """Add all that is left."""
        if not self._rate_hz:
            self._meter.measure()
            if self._meter.rate_hz:
                self._change_rate(self._meter.rate_hz, 0.0)
        self.release(out, math.inf, 0.0)

    def _follow_stamp(self, ticks: int, now: float) -> bool:
        """Find the frame of a stamp, or return False if the rate is not known yet."""
        time_s = to_seconds(ticks)
        is_added = ticks & _LEAP and not ticks & _DELETED  # Unix time has no room for that second
        if is_added or not 0 <= time_s < MAX_TIME_S:
            self._counters.leap_frames += bool(is_added)
            self._counters.dropped_frames += not is_added
            self._ticks, self._index = ticks, -1
            return True
        self._meter.add(ticks & _TIME)
        if not (rate_hz := self._meter.rate_hz):
            if len(self._untimed) == self._untimed.maxlen:
                self._report(f"the stamps of {self.name!r} show no frame rate that can be used")
            return False
        if rate_hz != self._rate_hz:
            self._change_rate(rate_hz, now)
        self._ticks, self._index = ticks, round(time_s * rate_hz)
        if self._index in self._released:
            self._counters.dropped_frames += 1
        return True

    def _change_rate(self, rate_hz: float, now: float) -> None:
        if (expected_hz := self._rate_hz or self.pmu.rate_hz) not in (None, rate_hz):
            self._report(f"{self.name!r} has {rate_hz:g} frames/s, and not {expected_hz:g}")
        self._counters.dropped_frames += len(self._open)
        self._rate_hz, self._open = rate_hz, {}
        self._released, self._released_before = set(), set()
        self.source = PmuConfiguration(self.name, rate_hz, self.source.channels)
        while self._untimed:
            place, ticks, flags, value = self._untimed.popleft()
            self._ticks, self._index = ticks, round(to_seconds(ticks) * rate_hz)
            self.add(place, ticks, flags, value, now)

    def _close(self, index: int, frame: _OpenFrame) -> Frames:
        del self._open[index]
        if len(self._released) >= _REMEMBERED_FRAMES:
            self._released, self._released_before = set(), self._released
        self._released.add(index)
        x, at = frame.values, self._frequency_at
        x[1:at:2] = map(math.radians, x[1:at:2])
        x[at] = x[at] or math.nan  # as a PMU with no voltage sends it
        if (second := int(index / self._rate_hz)) != self._regrouped_s:
            self._regrouped_s = second
            if sum(map(cmath.isfinite, list_live_phasors(self.pmu.station, x))) > self._map.live:
                self._map_channels(x)
        clock_ok = not frame.flags & _BAD_TIME
        self._counters.bad_clock += not clock_ok
        self._counters.bad_data += bool(frame.flags & _BAD_DATA)
        data = self._pack(*compress(self._map.select(x), self._is_sent))
        return Frames(self.source, index, 1, data, clock_ok)

    def _map_channels(self, x: list[float]) -> None:
        """Leave out the channels that need a signal which is not subscribed."""
        self._map = ChannelMap(self.pmu.station, x)
        trial = [1.0 if i in self._places else math.nan for i in range(len(self._nothing))]
        self._is_sent = list(map(math.isfinite, self._map.select(trial)))
        channels = tuple(compress(self._map.channels, self._is_sent))
        rate_hz = self._rate_hz or self.pmu.rate_hz or _NOMINAL_HZ
        self.source = PmuConfiguration(self.name, rate_hz, channels)
        self._pack = struct.Struct(f"<{len(channels)}d").pack
        for guess in describe_guesses(self.name, channels) if x else ():
            if guess not in self._guesses:
                self._guesses.add(guess)
                self._report(guess)
