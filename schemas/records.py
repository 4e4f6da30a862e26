"""Modewatch publishes these records. docs/reference/records.md explains each field."""

from typing import Literal, get_args

from msgspec import Struct

Kind = Literal["ringdown", "sustained", "ambient"]
Severity = Literal["alert", "alarm", "critical"]
AlarmState = Literal["raised", "updated", "cleared"]
Verdict = Literal["healthy", "unknown", "alert", "alarm", "critical"]
Priority = Literal["low", "medium", "high"]
Cause = Literal["forced", "natural", "unknown"]
Level = Literal["unit", "substation", "area", "unknown"]
PmuState = Literal["good", "gappy", "frozen", "clock-fault", "silent"]
FeedState = Literal["waiting", "flowing", "silent"]

# From best to worst. "unknown" outranks "healthy", so that merging verdicts can never hide it.
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
rank = VERDICTS.index
PRIORITIES: tuple[Priority, ...] = get_args(Priority)


class ShapeEntry(Struct, frozen=True, gc=False):
    """An entry gives one signal's part in a mode.

    Near the record's `time` T, the signal oscillates as
    amplitude · exp(-σ (t - T)) · cos(2π f (t - T) + phase).
    """

    pmu: str
    channel: str
    amplitude: float
    unit: str
    phase_deg: float


class Peak(Struct, frozen=True):
    """This is an oscillation's amplitude, zero to peak, as measured in one signal's samples."""

    pmu: str
    channel: str
    amplitude: float
    unit: str


class ModeRecord(Struct, frozen=True, kw_only=True):
    """This gives one mode of one connected network in one window.

    `shape` lists the strongest first.
    """

    version: int = 3
    time: float
    network: str
    mode_id: str
    name: str | None = None
    kind: Kind
    frequency_hz: float
    frequency_std_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float
    damping_factor_per_s: float
    shape: tuple[ShapeEntry, ...]
    site: str | None = None
    origin: str | None = None
    alias_hz: float | None = None  # what its true frequency may be instead
    harmonic_of_hz: float | None = None
    why_no_alarm: str = ""  # for a poorly damped mode that has no alarm of its own
    measured: Peak | None = None  # its present amplitude; None for an ambient mode
    alarm_id: str | None = None  # of the open alarm of which it is a component


class Source(Struct, frozen=True):
    """An oscillation's energy comes from this place: at or behind a PMU, or beyond its line."""

    pmu: str
    channel: str
    side: Literal["at", "beyond"]
    share: float
    description: str = ""  # in the user's names, such as "at or behind Ash"


class Candidate(Struct, frozen=True):
    """A candidate is a place that may be the source, named at its location's level."""

    name: str
    share: float  # of the energy, or by a model of the probability
    bus: int | None = None
    near: str = ""  # in an area, the substation


class Location(Struct, frozen=True):
    """A location says where the source is, as narrowly as the evidence allows."""

    level: Level
    candidates: tuple[Candidate, ...]
    basis: str = ""  # "energy flow" or "model"
    description: str = ""  # completes "its likely source is", and is empty if there is no answer
    note: str = ""  # why a model was not used


class AlarmRecord(Struct, frozen=True, kw_only=True):
    """This says that an alarm was raised, changed in a way that matters, or cleared."""

    version: int = 3
    time: float
    network: str
    alarm_id: str
    mode_id: str
    state: AlarmState
    reason: str
    severity: Severity
    frequency_hz: float
    damping_ratio_pct: float
    pmus: tuple[str, ...]
    message: str
    sources: tuple[Source, ...] = ()
    cause: Cause = "unknown"
    evidence: str = ""
    site: str | None = None
    priority: Priority = "medium"  # the default is for records from before there were priorities
    peak: Peak | None = None
    alias_hz: float | None = None
    onset: float | None = None  # when the oscillation began, on the clock of `time`
    location: Location | None = None


class AlarmSummary(Struct, frozen=True):
    """This gives an open oscillation alarm's figures, which change too often for its records."""

    alarm_id: str
    frequency_hz: float  # these two are of its main part: means, weighted by amplitude squared
    damping_ratio_pct: float
    now: Peak | None  # None while it is absent, or its signals give no data
    peak: Peak | None


class Notice(Struct, frozen=True):
    """A notice tells of something that an operator should know of, and that is no grid alarm."""

    kind: Literal["measurement-fault", "band-energy", "disturbance", "signal-lost"]
    pmu: str
    message: str


class NetworkStatus(Struct, frozen=True, kw_only=True):
    """This gives a network's verdict in every window, and so tells "no alarm" from "no monitor"."""

    version: int = 3
    time: float
    network: str
    verdict: Verdict
    pmus: int
    pmus_watched: int
    open_alarms: tuple[str, ...]
    site: str | None = None
    min_hz: float | None = None  # the verdict is about this range alone; None if nothing is watched
    max_hz: float | None = None
    notices: tuple[Notice, ...] = ()
    summaries: tuple[AlarmSummary, ...] = ()
    assessing: bool = False  # the verdict is unknown only until a large disturbance is assessed


class PmuStatus(Struct, frozen=True, kw_only=True):
    """This gives a PMU's data quality. It is written on a change, and every few seconds besides."""

    version: int = 1
    time: float
    pmu: str
    status: PmuState
    configured: bool  # whether the settings name it
    late_frames: int  # these two count from the monitor's first start
    repeated_frames: int
    detail: str = ""
    site: str | None = None


class Heartbeat(Struct, frozen=True, kw_only=True):
    """This is written every wall-clock second while the monitor runs, with or without data.

    A job may have several readers. Each sends its own, about its own share of the partitions.
    """

    version: int = 2
    time: float  # the end of the last closed window, or 0
    wall_time: float
    feed: FeedState
    frames: int  # these four count from the monitor's first start
    late_frames: int
    repeated_frames: int
    dead_letters: int
    backlog_records: int
    site: str | None = None
    behind_s: float = 0.0  # since Kafka stamped the oldest sample record that waits; 0 if none does
    faults: tuple[str, ...] = ()  # a sentence for each present fault of the intake
    reader: int = 0  # from 0
    readers: int = 1


class DeadLetter(Struct, frozen=True, kw_only=True):
    """A dead letter holds, unchanged, a record that could not be used."""

    version: int = 1
    topic: str
    partition: int
    offset: int
    reason: str
    key: bytes | None
    value: bytes | None
    site: str | None = None


class NodeMode(Struct, frozen=True):
    frequency_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float
    strength: float  # its largest amplitude in the node's neighbourhood, in detection thresholds


class NodeRecord(Struct, frozen=True, kw_only=True):
    """This gives a node's diffused estimate of one window."""

    version: int = 1
    time: float
    network: str
    node: str
    pmus: tuple[str, ...]
    neighbours: tuple[str, ...]
    activity: str
    modes: tuple[NodeMode, ...]
    site: str | None = None


class BandLevel(Struct, frozen=True, gc=False):
    channel: str
    unit: str
    rms: tuple[float | None, ...]  # in each band; None if the frame rate cannot carry it
    mean: float | None = None  # over about a second; None while the signal has no data


class BandRecord(Struct, frozen=True, kw_only=True):
    """This gives a PMU's levels in the four RMS-energy bands, and each signal's mean."""

    version: int = 2
    time: float
    pmu: str
    levels: tuple[BandLevel, ...]
    site: str | None = None
