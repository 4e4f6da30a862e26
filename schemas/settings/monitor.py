"""Settings of the monitor, from the graph to the alarms. Each has its unit and its reason."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from modewatch.schemas.settings.section import Section

Level = Annotated[float, Field(ge=0)]


class GraphSettings(Section):
    pmus: tuple[str, ...] = Field(
        (), description="The fleet. Replay takes it from the recording; live jobs need it here."
    )
    concentrators: dict[str, tuple[str, ...]] = Field(
        {}, description="Nodes of several PMUs: a name, and PMU names or glob patterns."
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
    """The smallest swing, zero to peak, that starts a filter. Each is also the unit in which
    swings of different quantities are compared."""

    frequency_hz: float = Field(0.0005, gt=0, description="About the resolution of a PMU.")
    power_mw: float = Field(1.0, gt=0, description="For MW and Mvar alike.")
    voltage_pct: float = Field(0.05, gt=0, description="Of the voltage's present size.")
    current_pct: float = Field(0.5, gt=0, description="Of a current that gives no power.")
    other_pct: float = Field(0.001, gt=0, description="Of a signal of unknown meaning.")


class KnownMode(Section):
    name: str
    frequency_hz: float = Field(gt=0)
    tolerance_hz: float = Field(0.05, gt=0, description="How far it moves with the grid's state.")


class DetectionSettings(Section):
    min_hz: float = Field(0.15, ge=0.03, le=5, description="Slower swings are not reported.")
    max_rate_share: float = Field(
        0.45, gt=0, lt=0.5, description="The highest frequency, as a share of the frame rate."
    )
    only_known_modes: bool = Field(False, description="Report only the table's modes.")
    spike_steps: float = Field(
        8.0, gt=1, description="A sample this many typical steps from the median of 7 is dropped."
    )
    frozen_s: float = Field(3.0, gt=0, description="A PMU whose values stand this long is frozen.")
    spectrum_s: float = Field(
        12.0, ge=6, le=120, description="The spectrum's length: about two of the slowest cycles."
    )
    history_s: float = Field(
        20.0, ge=6, le=240, description="Data kept for starts. 20 s part modes 0.1 Hz apart."
    )
    shortest_span_s: float = Field(
        4.0, ge=2, description="Data needed after a disturbance before a filter starts."
    )
    background_s: float = Field(120.0, ge=10, description="The memory of the usual spectrum.")
    young_s: float = Field(60.0, ge=0, description="Until then, the usual spectrum is not trusted.")
    ambient_db: float = Field(
        22.0, description="While young: how far above noise an ambient mode is taken to stand."
    )
    ambient_floors: float = Field(
        6.0,
        gt=0,
        description="While young: the size, in [floors] units, that it is taken to reach.",
    )
    unlearnt_db: float = Field(
        12.0, description="A mode this far above what is usual is kept out of the usual spectrum."
    )
    trigger_db: float = Field(16.0, gt=0, description="A peak this far above noise is a mode.")
    hysteresis_db: float = Field(
        6.0, ge=0, description="A mode is let go this far under the trigger and the floors."
    )
    known_mode_db: float = Field(4.0, ge=0, description="A known mode triggers this much sooner.")
    dynamic_range_db: float = Field(
        34.0, gt=0, description="Peaks this far under a tracked mode are its own imperfections."
    )
    max_modes: int = Field(5, ge=1, le=12, description="Modes in one node's filter.")
    memory_s: float = Field(6.0, ge=1, description="The filter's fading memory.")
    jump_ratio: float = Field(
        9.0, gt=1, description="Innovations this much more powerful mark a new disturbance."
    )
    resolution_hz: float = Field(
        0.06, gt=0, description="Closer modes are taken as one whose size varies."
    )
    split_gain: float = Field(
        8.0, gt=1, description="A mode next to another must cut the misfit there by this factor."
    )
    max_damping_pct: float = Field(
        30.0, gt=0, lt=100, description="Anything that dies or grows faster is a transient."
    )

    @property
    def cutoff_hz(self) -> float:
        """Of the high-pass."""
        return self.min_hz * 2 / 3

    @model_validator(mode="after")
    def _spans_fit(self) -> Self:
        if not self.shortest_span_s <= self.spectrum_s < self.history_s:
            raise ValueError("need shortest_span_s <= spectrum_s < history_s")
        return self


class TrackingSettings(Section):
    same_mode_hz: float = Field(0.05, gt=0, description="Estimates this close are of one mode.")
    farthest_match_hz: float = Field(
        0.15, gt=0, description="However uncertain, estimates further apart are of two."
    )
    max_std_pct: float = Field(
        5.0, gt=0, description="A damping ratio less certain than this is not reported."
    )
    report_db: float = Field(
        7.0,
        description="A mode is reported once it is this far above the usual level at its "
        "frequency, or has lasted, or is well defined. Load noise often stirs modes briefly.",
    )
    report_cycles: float = Field(20.0, ge=0, description="How long counts as having lasted.")
    report_std_per_s: float = Field(0.015, ge=0, description="How sure a σ is well defined.")
    steady_pct: float = Field(0.5, ge=0, description="A mode with less damping is 'sustained'.")
    forget_s: float = Field(60.0, ge=0, description="A mode unseen this long gets a new id.")
    max_shape_entries: int = Field(
        1000, ge=1, description="A shape keeps its strongest signals, to fit a Kafka record."
    )


class AlarmSettings(Section):
    alert_pct: float = Field(5.0, description="Damping ratio under which a mode is an alert.")
    alarm_pct: float = Field(3.0, description="Damping ratio under which a mode is an alarm.")
    critical_pct: float = Field(
        -0.2, description="Under this it is growing. Just below 0, where a steady swing wavers."
    )
    hysteresis_pct: float = Field(0.5, ge=0, description="Added to a level once it is crossed.")
    hold_s: float = Field(8.0, ge=0, description="How long damping must stay low before raising.")
    hold_cycles: float = Field(4.0, ge=0, description="The same in cycles; the longer counts.")
    floors: float = Field(
        3.0, gt=0, description="The size needed to raise, in [floors] units. Half keeps it open."
    )
    unusual_db: float = Field(
        14.0,
        gt=0,
        description="A swing that is not this far above the usual level at its frequency may be "
        "a well-damped mode stirred by load noise. It must also stay steady for a time.",
    )
    usual_cycles: float = Field(
        20.0, ge=0, description="That time, at the usual level or under; it falls to 0 above."
    )
    shadow_hz: float = Field(
        0.25, ge=0, description="A weaker mode this near another may be its sideband."
    )
    shadow_holds: float = Field(
        2.5, ge=1, description="Such a mode is held this many times longer."
    )
    escalate_s: float = Field(3.0, ge=0, description="How long before severity rises.")
    clear_s: float = Field(10.0, ge=0, description="Good data needed to clear or lower an alarm.")
    harmonics: int = Field(
        15, ge=1, description="Multiples up to this belong to their fundamental's alarm."
    )

    @model_validator(mode="after")
    def _levels_descend(self) -> Self:
        if not self.critical_pct <= self.alarm_pct <= self.alert_pct:
            raise ValueError("need critical_pct <= alarm_pct <= alert_pct")
        return self


class AmbientSettings(Section):
    """The mode meter, which measures damping from background noise."""

    span_s: float = Field(1200.0, ge=240, description="The data that each estimate rests on.")
    least_s: float = Field(280.0, ge=60, description="With less good data it says nothing.")
    every_s: int = Field(10, ge=2, le=60, description="How often it estimates.")
    signals: int = Field(
        20, ge=0, le=64, description="Taken from all over a network. 0 switches the meter off."
    )
    max_hz: float = Field(1.6, gt=0, le=1.6, description="Signals are decimated to 5 a second.")
    max_damping_pct: float = Field(20.0, gt=0, description="Flatter peaks are not modes.")
    line_per_s: float = Field(
        0.012, ge=0, description="A pole with a smaller σ is a steady forced line, and is left out."
    )
    event_ratio: float = Field(10.0, gt=1, description="Data this much more powerful is left out.")
    sureness: float = Field(
        2.5,
        ge=0,
        description="An alert needs damping this many standard deviations under its level.",
    )
    hold_s: float = Field(120.0, ge=0, description="For this long. It clears as slowly.")
    floors: float = Field(
        2.0,
        ge=0,
        description="And this size, in [floors] units: real grids are full of tiny lines.",
    )


class SourceSettings(Section):
    """When an alarm names a source, or a cause."""

    steadiness: float = Field(
        0.7, ge=0, le=1, description="The share of a line's energy flow that must go one way."
    )
    least_share: float = Field(
        0.05,
        ge=0,
        description="Of the largest flow that swings of that size could carry. Less is within what "
        "phase errors of a few degrees give.",
    )
    persistence_s: int = Field(
        5, ge=1, description="How long a new finding holds before it is told."
    )
    constant_cycles: float = Field(
        10.0, gt=0, description="Steady for this long is a sign of forcing."
    )


class BandSettings(Section):
    """The RMS-energy bands: 0.01-0.15, 0.15-1, 1-5 Hz, and 5 Hz to half the frame rate."""

    every_s: int = Field(10, ge=1, description="How often each PMU's levels are published.")
    thresholds: dict[str, tuple[Level, Level, Level, Level]] = Field(
        {}, description="By unit, such as MW = [20, 10, 5, 0]: the RMS that alerts. 0 is none."
    )
