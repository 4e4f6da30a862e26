"""The history's tables have these rows, none of which has a nested cell.

Times are seconds on the data's own clock. docs/history.md explains each column.
"""

from msgspec import Struct

from modewatch.connectors.events.event import GridEvent


class ModeRow(Struct, frozen=True, gc=False):
    """These are the means of a mode's estimates in one step of time."""

    time: float  # of the last of them
    mode: str
    frequency_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float  # of the mean, allowing for the overlap of the estimates
    lowest_damping_ratio_pct: float
    frequency_std_hz: float
    amplitude: float | None  # zero to peak, in the strongest signal of that unit
    unit: str
    measured_s: float
    step_s: int
    span_s: float  # of the data that each estimate rests on
    unseparated_s: float  # in which there was a second mode, too close to separate from it


class ModeSummary(Struct, frozen=True):
    """These are the means of a mode's estimates in the whole period."""

    mode: str
    frequency_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float
    lowest_damping_ratio_pct: float
    amplitude: float | None
    unit: str
    measured_s: float
    last: float  # the time of its last estimate
    lasting: bool  # it was seen often enough to be more than a passing guess in noise
    note: str  # says if it is too close to another mode to be separated
    network: str


class MeanShapeRow(Struct, frozen=True):
    mode: str
    pmu: str
    channel: str
    amplitude: float
    unit: str
    phase_deg: float


class SignalRow(Struct, frozen=True, gc=False):
    """These are a signal's mean and its levels in the four RMS-energy bands, from the lowest."""

    time: float  # of the last reading
    pmu: str
    channel: str
    unit: str
    mean: float | None
    rms_1: float | None
    rms_2: float | None
    rms_3: float | None
    rms_4: float | None
    highest_rms_1: float | None
    highest_rms_2: float | None
    highest_rms_3: float | None
    highest_rms_4: float | None
    measured_s: float
    step_s: int  # or the length of the period, in a summary


class CoverageRow(Struct, frozen=True, gc=False):
    """The three counts of seconds add up to the time from `start` to `end`."""

    start: float
    end: float
    watched_s: float
    partly_watched_s: float  # there was a verdict, but some PMUs were not watched
    unwatched_s: float


class QualityRow(Struct, frozen=True):
    pmu: str
    data_pct: float  # the share of the period in which its best signal had data
    gappy_s: float
    frozen_s: float
    silent_s: float
    clock_fault_s: float


class EventBrief(Struct, frozen=True, gc=False):
    alarm_id: str
    start: float
    end: float | None  # None while it is open
    kind: str
    frequency_hz: float
    priority: str
    cause: str
    place: str  # its likely source, or else where it was largest
    peak_pmu: str | None
    peak_amplitude: float | None
    peak_unit: str | None

    @classmethod
    def of(cls, event: GridEvent) -> "EventBrief":
        last, peak, location = event.last, event.peak, event.last.location
        candidates = location.candidates if location and location.level != "unknown" else ()
        places = [
            *(candidate.name for candidate in candidates),
            *(source.pmu for source in last.sources),
            *([peak.pmu] if peak else last.pmus),
        ]
        return cls(
            alarm_id=event.alarm_id,
            start=event.start_s,
            end=event.end_s,
            kind=event.kind,
            frequency_hz=event.frequency_hz,
            priority=event.priority,
            cause=last.cause,
            place=next(iter(places), ""),
            peak_pmu=peak.pmu if peak else None,
            peak_amplitude=peak.amplitude if peak else None,
            peak_unit=peak.unit if peak else None,
        )


class Recurrence(Struct, frozen=True):
    """Events of one kind came again and again at this frequency and place."""

    frequency_hz: float
    place: str
    kind: str
    events: int
    first: float
    last: float
    priority: str  # the highest
    peak_amplitude: float | None  # the largest, in the unit that most of them have
    peak_unit: str | None
