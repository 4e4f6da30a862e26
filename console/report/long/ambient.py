"""The history's lasting modes are laid out here, with their damping by day and hour."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from modewatch.connectors.history.layout import QUARTER_S
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import ModeSummary
from modewatch.console.report.long.hours import Hour, find_hour
from modewatch.console.wording import Clock
from modewatch.estimation.alarms.messages import format_frequency

_MOST_MODES = 12


@dataclass(frozen=True)
class LastingMode:
    network: str
    name: str | None  # as the history has it
    frequency_hz: float
    damping_pct: dict[Hour, float]
    note: str = ""

    @property
    def label(self) -> str:
        frequency = format_frequency(self.frequency_hz)
        if not self.name or self.name == frequency:
            return frequency
        return f"{self.name} (mean {frequency})"

    @property
    def days(self) -> list[int]:
        return sorted({when.day for when in self.damping_pct})

    @property
    def lowest(self) -> Hour:
        return min(self.damping_pct, key=self.damping_pct.__getitem__)

    def find_percentile(self, pct: float) -> float:
        return float(np.percentile(list(self.damping_pct.values()), pct))

    def find_median(self, day: int | None = None, hour: int | None = None) -> float | None:
        """Return the median of the hours of that day, or at that time of day, if there are any."""
        hours = (Hour(d, h) for d in ([day] if day else self.days) for h in range(24))
        values = [self.damping_pct.get(when) for when in hours if hour in (None, when.hour)]
        known = [value for value in values if value is not None]
        return median(known) if known else None


def gather_ambient_modes(history: HistoryReader, clock: Clock) -> list[LastingMode]:
    """Return the modes that are seen most, in order of network and frequency."""
    period = history.choose_period()
    lasting = [mode for mode in history.list_modes(period) if mode.lasting]
    kept = sorted(lasting, key=lambda mode: -mode.measured_s)[:_MOST_MODES]
    kept.sort(key=lambda mode: (mode.network, mode.frequency_hz))
    return [_lay_out(mode, history, period, clock) for mode in kept]


def _lay_out(
    mode: ModeSummary, history: HistoryReader, period: Period, clock: Clock
) -> LastingMode:
    """Quarters of an hour are read, since some time zones' hours begin at those."""
    by_hour = defaultdict(list)
    for row in history.read_modes(period, QUARTER_S, [mode.mode]):
        by_hour[find_hour(row.time - 1, clock)].append(row)
    damping_pct = {
        when: fmean([row.damping_ratio_pct for row in rows], [row.measured_s for row in rows])
        for when, rows in by_hour.items()
    }
    return LastingMode(mode.network, mode.mode, mode.frequency_hz, damping_pct, mode.note)
