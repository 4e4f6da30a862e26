"""A recording's statuses are summed up here: by time, frequency, PMU, notice and alarm."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from modewatch.connectors.recording import RecordingOutline
from modewatch.connectors.status.alarm_history import TimedSummary
from modewatch.pipelines.archives.output import StatusRun
from modewatch.schemas.records import VERDICTS, NetworkStatus, Notice, Priority, rank
from modewatch.schemas.samples import PmuConfiguration

HEALTHY, UNKNOWN = rank("healthy"), rank("unknown")
UNRECORDED_PRIORITY: Priority = "medium"  # of an alarm that only a status tells of
# Every time zone's hours begin at a multiple of this.
SLOT_S = 900
_UNKNOWN_BIT = 1 << UNKNOWN
_ASSESSING_BIT = 1 << len(VERDICTS)


@dataclass
class PmuTally:
    seconds: Counter[str] = field(default_factory=Counter)  # of each health but "good"
    outages: int = 0  # spells in which it was silent or frozen
    longest_outage_s: int = 0
    outage: range = range(0)  # the latest

    def add(self, health: str, windows: range) -> None:
        self.seconds[health] += len(windows)
        if health != "gappy":
            goes_on = bool(self.outage) and self.outage.stop == windows.start
            self.outages += not goes_on
            self.outage = range(self.outage.start if goes_on else windows.start, windows.stop)
            self.longest_outage_s = max(self.longest_outage_s, len(self.outage))


@dataclass
class NoticeTally:
    notice: Notice  # its latest wording
    spells: list[list[float]] = field(default_factory=list)  # the first and last time of each
    seconds: int = 0


class StatusTally:
    def __init__(self, runs: Iterable[StatusRun], whole: RecordingOutline | None = None) -> None:
        """Runs come in order of time. Where `whole` has none, all of its PMUs were silent."""
        # For each second of a slot, a bit for each verdict of any network, and one for assessing.
        self._slots: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(SLOT_S, np.uint8))
        self._ranges_hz: dict[str, tuple[float, float]] = {}  # each network's widest
        self._last: dict[str, NetworkStatus] = {}  # of each network
        self.most_pmus_unwatched = 0  # while the verdict was healthy
        self.pmus: dict[str, PmuTally] = defaultdict(PmuTally)
        self.notices: dict[tuple[str, str], NoticeTally] = {}  # by kind and PMU
        self.summaries: dict[tuple[str, str], TimedSummary] = {}  # by network and alarm id
        fleet, windows = (whole.fleet, whole.windows) if whole else ((), range(0))
        reached = windows.start
        for run in runs:
            self._add_gap(range(reached, run.windows.start), fleet)
            reached = max(reached, run.windows.stop)
            self._add_status(run)
            self._add_health(run)
            self._add_notices(run)
        self._add_gap(range(reached, windows.stop), fleet)

    @classmethod
    def of(cls, statuses: Sequence[NetworkStatus]) -> "StatusTally":
        """Tally single statuses. A network that has none for a window is unknown in it."""
        in_order = sorted(statuses, key=lambda status: status.time)
        tally = cls(StatusRun(status.time, 1, status, {}) for status in in_order)
        written = {(round(status.time), status.network) for status in statuses}
        for end_s, networks in Counter(end_s for end_s, _ in written).items():
            if networks < len(tally._last):
                tally._mark(range(end_s - 1, end_s), _UNKNOWN_BIT)
        return tally

    @property
    def ends_assessing(self) -> bool:
        return any(status.assessing for status in self._last.values())

    @property
    def range_hz(self) -> tuple[float, float] | None:
        """Return the range that every network reached, of those that watched anything."""
        if not self._ranges_hz:
            return None
        lows, highs = zip(*self._ranges_hz.values(), strict=True)
        return max(lows), min(highs)

    @property
    def slots(self) -> list[int]:
        return sorted(self._slots)

    def count_unjudged_s(self, windows: range) -> int:
        """Count those of the windows in which any network had no verdict."""
        slots = range(windows.start // SLOT_S, (windows.stop - 1) // SLOT_S + 1)
        judged_s = 0
        for slot in filter(self._slots.__contains__, slots):
            bits = self._slots[slot][_cut_slot(slot, windows)]
            judged_s += int(np.sum((bits > 0) & (bits & _UNKNOWN_BIT == 0)))
        return len(windows) - judged_s

    def count_assessing_s(self, slot: int) -> int:
        return int(np.count_nonzero(self._slots[slot] & _ASSESSING_BIT))

    def find_worst(self, slot: int) -> int:
        """Return the index in VERDICTS of the worst verdict."""
        return _rank_worst(int(np.bitwise_or.reduce(self._slots[slot])))

    def rank_windows(self, windows: range) -> np.ndarray:
        """Return the index in VERDICTS of each window's worst verdict."""
        return np.array([_rank_worst(bits) for bits in self._list_bits(windows)], int)

    def mark_assessing(self, windows: range) -> np.ndarray:
        return np.array(self._list_bits(windows)) >= _ASSESSING_BIT

    def _list_bits(self, windows: range) -> list[int]:
        places = (divmod(window, SLOT_S) for window in windows)
        return [int(self._slots[slot][k]) if slot in self._slots else 0 for slot, k in places]

    def _mark(self, windows: range, bits: int) -> None:
        for slot in range(windows.start // SLOT_S, (windows.stop - 1) // SLOT_S + 1):
            self._slots[slot][_cut_slot(slot, windows)] |= bits

    def _add_status(self, run: StatusRun) -> None:
        status, network = run.status, run.status.network
        # A disturbance that is being assessed is being watched, and what follows gives the verdict.
        verdict = "healthy" if status.assessing and status.verdict == "unknown" else status.verdict
        self._mark(run.windows, 1 << rank(verdict) | _ASSESSING_BIT * status.assessing)
        self._last[network] = status
        if status.min_hz and status.max_hz:
            low_hz, high_hz = self._ranges_hz.get(network, (status.min_hz, status.max_hz))
            self._ranges_hz[network] = min(low_hz, status.min_hz), max(high_hz, status.max_hz)
        if status.verdict == "healthy":
            unwatched = status.pmus - status.pmus_watched
            self.most_pmus_unwatched = max(self.most_pmus_unwatched, unwatched)
        for summary in status.summaries:
            self.summaries[network, summary.alarm_id] = TimedSummary(run.time, summary)

    def _add_health(self, run: StatusRun) -> None:
        for pmu, health in run.troubled.items():
            # In a sparse PMU frames come, but too few to use.
            self.pmus[pmu].add("gappy" if health == "sparse" else health, run.windows)

    def _add_gap(self, windows: range, fleet: Sequence[PmuConfiguration]) -> None:
        if windows and fleet:
            for pmu in dict.fromkeys([*(own.pmu for own in fleet), *self.pmus]):
                self.pmus[pmu].add("silent", windows)

    def _add_notices(self, run: StatusRun) -> None:
        for notice in run.status.notices:
            tally = self.notices.setdefault((notice.kind, notice.pmu), NoticeTally(notice))
            last_s = tally.spells[-1][1] if tally.spells else -np.inf
            if run.windows.start > last_s:
                tally.spells.append([run.status.time, run.time])
            if run.time > last_s:
                tally.seconds += run.seconds
            tally.notice, tally.spells[-1][1] = notice, run.time


def _cut_slot(slot: int, windows: range) -> slice:
    return slice(max(windows.start - slot * SLOT_S, 0), windows.stop - slot * SLOT_S)


def _rank_worst(bits: int) -> int:
    return (bits % _ASSESSING_BIT).bit_length() - 1 if bits else UNKNOWN
