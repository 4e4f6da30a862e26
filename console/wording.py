"""Times, counts and amounts are formatted as a reader wants them."""

import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.recording import RecordingOutline
from modewatch.schemas.records import Peak, Priority, ShapeEntry
from modewatch.schemas.settings.grid import StandingException

EXCEPTION_HEADINGS = "Standing exception", "Frequency", "Ceiling", "Expires", "Reason"
_CEILING_UNITS = {"mw": " MW", "mhz": " mHz", "voltage_pct": "% of voltage", "deg": " deg"}
NOTICE_TITLES = {
    "measurement-fault": "Measurement fault",
    "band-energy": "Band energy",
    "disturbance": "Disturbance",
    "signal-lost": "Signal lost",
}


@dataclass(frozen=True)
class Clock:
    """This is the recording's own clock, from its first window to the end of its last."""

    start_s: int
    end_s: int
    dated: bool
    time_zone: str | None = None

    @classmethod
    def of(cls, recording: RecordingOutline) -> "Clock":
        windows = recording.windows
        return cls(windows.start, windows.stop, recording.dated, recording.time_zone)

    def moment(self, time_s: float) -> str:
        """Format a time within the recording, with its day only if the recording spans several."""
        if not self.dated:
            return f"{round(time_s)} s"
        first, last = (self.localise(end_s).date() for end_s in (self.start_s, self.end_s))
        return _format_date(self.localise(time_s), with_day=first != last)

    def full(self, time_s: float) -> str:
        return _format_date(self.localise(time_s), True) if self.dated else self.moment(time_s)

    def span(self, start_s: float, end_s: float) -> str:
        return f"{self.moment(start_s).rpartition(' ')[0]} to {self.moment(end_s)}"

    def localise(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.time_zone) if self.time_zone else UTC)

    @property
    def day(self) -> str:
        """Return the date on which it starts, if it has dates."""
        return f"{self.localise(self.start_s):%Y-%m-%d}" if self.dated else ""

    @property
    def axis(self) -> tuple[float, str]:
        """Return the offset from UTC and the zone of a chart, which keeps those of its start."""
        start = self.localise(self.start_s if self.dated else 0)
        return (start.utcoffset() or timedelta()).total_seconds(), start.tzname() or "UTC"


def _format_date(moment: datetime, with_day: bool) -> str:
    return moment.strftime("%Y-%m-%d " * with_day + "%H:%M:%S %Z")


def name_alarm(priority: Priority) -> str:
    """Priority is the one scale of urgency that people are shown."""
    return f"{priority.capitalize()}-priority alarm"


def format_duration(seconds: float) -> str:
    if seconds < 300:
        return f"{format_number(seconds)} s"
    minutes, rest_s = divmod(round(seconds), 60)
    parts = [(minutes // 60, "h"), (minutes % 60, "min"), (rest_s, "s")]
    if minutes >= 3 * 24 * 60:
        parts[:1] = [(minutes // 1440, "d"), (minutes // 60 % 24, "h")]
    return " ".join(f"{count} {unit}" for count, unit in parts if count)


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_number(value: float, digits: int = 3) -> str:
    """Format a value to that many significant digits, never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def format_percent(value_pct: float) -> str:
    return f"{round(value_pct, 1) + 0.0:.1f}%"  # adding zero turns -0.0 into 0.0


def format_uncertain_percent(value_pct: float, std_pct: float) -> str:
    return f"{format_percent(value_pct)[:-1]} ± {max(std_pct, 0.1):.1f}%"


def format_amount(value: float, unit: str) -> str:
    if unit == "Hz" and abs(value) < 1:
        return f"{format_number(value * 1e3)} mHz"
    return f"{format_number(value)} {unit}".strip()


def format_amplitude(amplitude: float, unit: str) -> str:
    """Format an amplitude, which is from zero to peak."""
    return f"±{format_amount(amplitude, unit)}"


def format_peak(peak: Peak | ShapeEntry | None) -> str:
    return f"{format_amplitude(peak.amplitude, peak.unit)} at {peak.pmu}" if peak else ""


def format_range(low_hz: float, high_hz: float) -> str:
    return f"{format_number(low_hz, 2)} to {format_number(high_hz, 4)} Hz"


def describe_exception(exception: StandingException) -> tuple[str, ...]:
    """Return a cell for each of EXCEPTION_HEADINGS."""
    ceilings = (f"±{most:g}{_CEILING_UNITS[unit]}" for unit, most in exception.ceilings.items())
    expiry = f"{exception.expiry_s:.12g} s"
    if isinstance(exception.until, date) or is_dated(exception.expiry_s):
        with suppress(OverflowError, ValueError, OSError):
            expiry = _format_date(datetime.fromtimestamp(exception.expiry_s, UTC), with_day=True)
    frequency = f"{exception.frequency_hz:g} Hz ± {exception.tolerance_pct:g}%"
    return exception.where, frequency, ", ".join(ceilings), expiry, exception.why


def format_moment(time_s: float) -> str:
    """Format a live record's time, with its day unless that is today."""
    if not is_dated(time_s):
        return f"{round(time_s)} s"
    today = time_s // 86400 == time.time() // 86400
    return _format_date(datetime.fromtimestamp(time_s, UTC), with_day=not today)
