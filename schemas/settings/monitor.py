"""These settings govern the monitor, from the graph to the alarms."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from modewatch.schemas.settings.section import Section

Level = Annotated[float, Field(ge=0)]


class GraphSettings(Section):
    """The graph says which PMUs there are, and which of them are neighbours."""

    pmus: tuple[str, ...] = Field(
        (),
        description="The names of the PMUs. Replay takes them from the recording, and live jobs "
        "from here.",
    )
    concentrators: dict[str, tuple[str, ...]] = Field(
        {},
        description="Nodes of several PMUs: each is a name, with a list of PMU names or glob "
        "patterns.",
    )
    edges: tuple[tuple[str, str], ...] | None = Field(
        None, description="Pairs of neighbours, by PMU or concentrator name. Unset: a ring."
    )
    concentrate: bool = Field(
        True,
        description="Without edges, put a substation's terminals in one node, and in a large "
        "fleet several substations. A runner's cost is per node.",
    )
    diffusion: bool = Field(True, description="Combine each node's estimate with its neighbours'.")


class FloorSettings(Section):
    """The detection threshold is the smallest swing, zero to peak, that starts a filter.

    Swings of different quantities are compared as multiples of their thresholds.
    """

    frequency_hz: float = Field(
        0.0005,
        gt=0,
        description="The threshold for frequency, in Hz. The default is about the resolution of "
        "a PMU.",
    )
    power_mw: float = Field(1.0, gt=0, description="The threshold for power, in MW and Mvar alike.")
    voltage_pct: float = Field(
        0.05, gt=0, description="The threshold for voltage, in percent of its present magnitude."
    )
    current_pct: float = Field(
        0.5,
        gt=0,
        description="The threshold for a current that gives no power, in percent of its magnitude.",
    )
    other_pct: float = Field(
        0.001,
        gt=0,
        description="The threshold for a signal of unknown meaning, in percent of its magnitude.",
    )


class KnownMode(Section):
    """A known mode gives its name to the records of a mode near its frequency."""

    name: str = Field(description="The name that its records carry.")
    frequency_hz: float = Field(gt=0, description="Its usual frequency, in Hz.")
    tolerance_hz: float = Field(
        0.05, gt=0, description="How far it moves with the grid's state, in Hz."
    )


class DetectionSettings(Section):
    """These settings say when a node starts and stops following a mode."""

    min_hz: float = Field(
        0.15, ge=0.03, le=5, description="The lowest frequency that is reported, in Hz."
    )
    max_rate_share: float = Field(
        0.45,
        gt=0,
        lt=0.5,
        description="The highest frequency that is reported, as a share of the frame rate.",
    )
    only_known_modes: bool = Field(False, description="Report only the modes in [[known_modes]].")
    spike_steps: float = Field(
        8.0,
        gt=1,
        description="A sample this many typical steps from the median of 7 is dropped as a spike.",
    )
    frozen_s: float = Field(
        3.0, gt=0, description="A PMU whose values do not change for this many seconds is frozen."
    )
    spectrum_s: float = Field(
        12.0,
        ge=6,
        le=120,
        description="The length of the spectrum in seconds: about two of the slowest cycles.",
    )
    history_s: float = Field(
        20.0,
        ge=6,
        le=240,
        description="The seconds of data kept for starting a filter. 20 s separate modes 0.1 Hz "
        "apart.",
    )
    shortest_span_s: float = Field(
        4.0,
        ge=2,
        description="The seconds of data needed after a disturbance before a filter starts.",
    )
    background_s: float = Field(
        120.0, ge=10, description="The averaging time of the baseline spectrum, in seconds."
    )
    young_s: float = Field(
        60.0,
        ge=0,
        description="The warm-up in seconds, during which the baseline spectrum is not trusted.",
    )
    ambient_db: float = Field(
        22.0,
        description="During warm-up, the baseline is taken to be at most this many dB above the "
        "noise.",
    )
    ambient_floors: float = Field(
        6.0,
        gt=0,
        description="During warm-up, the baseline is taken to be at most this many detection "
        "thresholds.",
    )
    unlearnt_db: float = Field(
        12.0,
        description="A mode this many dB above the baseline is kept out of the baseline spectrum.",
    )
    trigger_db: float = Field(
        16.0, gt=0, description="A peak this many dB above the noise is a mode."
    )
    hysteresis_db: float = Field(
        6.0,
        ge=0,
        description="A mode is dropped this many dB under the trigger and the detection threshold.",
    )
    known_mode_db: float = Field(
        4.0, ge=0, description="A known mode triggers this many dB sooner."
    )
    dynamic_range_db: float = Field(
        34.0,
        gt=0,
        description="Peaks this many dB under a tracked mode are taken as errors in its fit.",
    )
    max_modes: int = Field(5, ge=1, le=12, description="The most modes in one node's filter.")
    memory_s: float = Field(6.0, ge=1, description="The filter's fading memory, in seconds.")
    jump_ratio: float = Field(
        9.0,
        gt=1,
        description="Innovations with this many times the usual power mark a new disturbance.",
    )
    resolution_hz: float = Field(
        0.06,
        gt=0,
        description="Modes closer than this, in Hz, are taken as one whose amplitude varies.",
    )
    split_gain: float = Field(
        8.0, gt=1, description="A mode next to another must cut the misfit there by this factor."
    )
    max_damping_pct: float = Field(
        30.0,
        gt=0,
        lt=100,
        description="A swing that dies or grows faster than this damping ratio, in percent, is a "
        "transient.",
    )

    @property
    def cutoff_hz(self) -> float:
        """Return the cutoff frequency of the high-pass filter."""
        return self.min_hz * 2 / 3

    @model_validator(mode="after")
    def _check_spans(self) -> Self:
        if not self.shortest_span_s <= self.spectrum_s < self.history_s:
            raise ValueError("need shortest_span_s <= spectrum_s < history_s")
        return self


class TrackingSettings(Section):
    """These settings say when a mode is reported, and when it keeps its id."""

    same_mode_hz: float = Field(
        0.05, gt=0, description="Estimates this close, in Hz, are of one mode."
    )
    farthest_match_hz: float = Field(
        0.15,
        gt=0,
        description="Estimates further apart than this, in Hz, are of two modes, however "
        "uncertain they are.",
    )
    max_std_pct: float = Field(
        5.0,
        gt=0,
        description="A mode is not reported if its damping ratio has a larger standard "
        "deviation, in percentage points.",
    )
    report_db: float = Field(
        7.0,
        description="A mode is reported once it is this many dB above the baseline spectrum, or "
        "has lasted, or is well defined. Load noise often stirs modes briefly.",
    )
    report_cycles: float = Field(
        20.0, ge=0, description="A mode has lasted after this many cycles."
    )
    report_std_per_s: float = Field(
        0.015,
        ge=0,
        description="A mode is well defined if the standard deviation of σ is under this, in 1/s.",
    )
    steady_pct: float = Field(
        0.5,
        ge=0,
        description="A mode with a lower damping ratio, in percent, is of kind 'sustained'.",
    )
    forget_s: float = Field(
        60.0, ge=0, description="A mode that is unseen for this many seconds gets a new id."
    )
    max_shape_entries: int = Field(
        1000,
        ge=1,
        description="A mode shape keeps this many of its strongest signals, to fit a Kafka record.",
    )


class AlarmSettings(Section):
    """These settings say when an oscillation raises an alarm, and when that clears."""

    alert_pct: float = Field(
        5.0, description="The damping ratio, in percent, under which a mode is an alert."
    )
    alarm_pct: float = Field(
        3.0, description="The damping ratio, in percent, under which a mode is an alarm."
    )
    critical_pct: float = Field(
        -0.2,
        description="The damping ratio, in percent, under which a mode is growing. It is just "
        "below 0, where a steady swing wavers.",
    )
    hysteresis_pct: float = Field(
        0.5, ge=0, description="The percentage points that are added to a level once it is crossed."
    )
    hold_s: float = Field(
        8.0,
        ge=0,
        description="The on-delay: how many seconds damping must stay low before an alarm is "
        "raised.",
    )
    hold_cycles: float = Field(
        4.0, ge=0, description="The on-delay in cycles of the mode. The longer of the two counts."
    )
    floors: float = Field(
        3.0,
        gt=0,
        description="The amplitude that raises an alarm, in detection thresholds. Half of it "
        "keeps one open.",
    )
    unusual_db: float = Field(
        14.0,
        gt=0,
        description="A swing less than this many dB above the baseline spectrum may be a "
        "well-damped mode stirred by load noise. It must also stay steady for a "
        "time.",
    )
    usual_cycles: float = Field(
        20.0,
        ge=0,
        description="That time in cycles, at or under the baseline. It falls to 0 at unusual_db.",
    )
    shadow_hz: float = Field(
        0.25, ge=0, description="A weaker mode this near another, in Hz, may be its sideband."
    )
    shadow_holds: float = Field(
        2.5, ge=1, description="The on-delay of such a mode is this many times longer."
    )
    escalate_s: float = Field(
        3.0, ge=0, description="How many seconds a worse level must last before the severity rises."
    )
    clear_s: float = Field(
        10.0, ge=0, description="The seconds of good data needed to clear or lower an alarm."
    )
    harmonics: int = Field(
        15, ge=1, description="Harmonics up to this order belong to their fundamental's alarm."
    )

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if not self.critical_pct <= self.alarm_pct <= self.alert_pct:
            raise ValueError("need critical_pct <= alarm_pct <= alert_pct")
        return self


class AmbientSettings(Section):
    """The mode meter measures damping from background noise."""

    span_s: float = Field(
        1200.0, ge=240, description="The seconds of data that each estimate rests on."
    )
    least_s: float = Field(
        280.0, ge=60, description="With fewer seconds of good data, the meter reports nothing."
    )
    every_s: int = Field(10, ge=2, le=60, description="The seconds between estimates.")
    signals: int = Field(
        20,
        ge=0,
        le=64,
        description="How many signals are taken from all over a network. 0 switches the meter off.",
    )
    max_hz: float = Field(
        1.6,
        gt=0,
        le=1.6,
        description="The highest frequency, in Hz. Signals are decimated to 5 samples a second.",
    )
    max_damping_pct: float = Field(
        20.0, gt=0, description="A peak with a higher damping ratio, in percent, is not a mode."
    )
    line_per_s: float = Field(
        0.012,
        ge=0,
        description="A pole with a smaller σ, in 1/s, is a steady forced line, and is left out.",
    )
    event_ratio: float = Field(
        10.0, gt=1, description="Data with this many times the usual power is left out."
    )
    sureness: float = Field(
        2.5,
        ge=0,
        description="An alert needs damping this many standard deviations under its level.",
    )
    hold_s: float = Field(
        120.0, ge=0, description="The alert's on-delay, in seconds. It takes as long to clear."
    )
    floors: float = Field(
        2.0,
        ge=0,
        description="The amplitude that an alert needs, in detection thresholds: real grids are "
        "full of tiny spectral lines.",
    )


class SourceSettings(Section):
    """These settings say when an alarm names a source or a cause."""

    steadiness: float = Field(
        0.7,
        ge=0,
        le=1,
        description="The share of a line's dissipating energy flow that must go one way.",
    )
    least_share: float = Field(
        0.05,
        ge=0,
        description="The least flow, as a share of the apparent energy: the most that swings of "
        "that size could carry. Less is within what phase errors of a few degrees "
        "give.",
    )
    persistence_s: int = Field(
        5,
        ge=1,
        description="How many seconds a new source or cause must hold before it is published.",
    )
    constant_cycles: float = Field(
        10.0,
        gt=0,
        description="An amplitude that is steady for this many cycles is a sign of forcing.",
    )


class BandSettings(Section):
    """The RMS-energy bands are 0.01-0.15 Hz, 0.15-1 Hz, 1-5 Hz, and 5 Hz to half the frame rate."""

    every_s: int = Field(10, ge=1, description="The seconds between records of each PMU's levels.")
    thresholds: dict[str, tuple[Level, Level, Level, Level]] = Field(
        {},
        description="The RMS level that raises an alert in each band, by unit, such as MW = [20, "
        "10, 5, 0]. 0 is none.",
    )
