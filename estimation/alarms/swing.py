"""A swing is one oscillation's history, from its first estimate until well after its last."""

import math

from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.network.energy import LineEnergy, accumulate_energy
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import Peak

# A swing that grows by this factor between two estimates has been kicked, and starts anew.
_KICK = 3.0
_ENVELOPE_POINTS = 64
_SUREST_PCT = 0.03
# A first estimate counts for at most this many cycles.
FIRST_CYCLES = 4.0
# The first frequencies are too rough to say which of the grid's modes it is.
_ROUGH_S = 8
# After a PMU's data comes back, its phases are wrong by tens of degrees for a few seconds.
_SETTLING_S = 8
# Whatever starts a swing also rings other modes, for about this many cycles.
TRANSIENT_CYCLES = 3.0
# The memory of the running averages.
AVERAGING_S = 15


class Swing(Struct, frozen=True, array_like=True):
    onset_seen: bool  # whether the grid had been watched for a while before it began
    age_s: int = 0  # the windows in which it had an estimate
    away_s: int = 0  # since the last of them
    longest_away_s: int = 0  # of the absences from which it came back after an alarm
    alarmed: bool = False  # whether it has had one
    cycles: float = 0.0
    first_excess_db: float = 0.0
    envelope: tuple[tuple[float, float], ...] = ()  # cycles, and the log of its strength
    now: Peak | None = None  # its present amplitude
    strength: float = 0.0
    peak_strength: float = 0.0
    lines: tuple[LineEnergy, ...] = ()
    unsettled: dict[str, int] = {}  # PMUs whose flows do not count, and for how much longer
    ambient_pct: float | None = None  # the damping of the grid's own mode there, beforehand
    fault_share: float = 0.0  # of recent estimates, those that a fault of measurement explains
    faulty_pmu: str = ""
    harmonic_s: int = 0  # the windows in which it had a strong harmonic
    detuning: float | None = None  # its mean distance from being a harmonic, in tolerances
    fundamental_hz: float = 0.0  # of the swing that this is measured against
    member_s: int = 0  # for how much longer it counts as a part of another swing's event
    growing_cycles: float = 0.0  # in a row
    information: float = 0.0  # the sum of its damping ratios' inverse variances
    mean_pct: float = 0.0  # its damping ratio, weighed by those
    first_pct: float = 0.0  # the lowest `upper_pct` of its first few cycles

    @property
    def has_harmonics(self) -> bool:
        """Say whether it has had a strong harmonic for longer than another mode would mimic one."""
        return self.harmonic_s >= max(_ROUGH_S, self.age_s / 3)


def extend_swing(swing: Swing, mode: NetworkMode, view: NetworkView) -> Swing:
    """Add one window's estimate to a swing."""
    estimate, signal = mode.estimate, mode.signals[0]
    if not swing.age_s or estimate.strength > _KICK * swing.strength:
        swing = replace(
            swing, cycles=0.0, envelope=(), first_excess_db=estimate.novelty_db, first_pct=0.0
        )
        if not swing.alarmed:
            swing = Swing(swing.onset_seen, first_excess_db=estimate.novelty_db)
    # A first estimate's span may reach back to before the onset.
    cycles = swing.cycles + estimate.frequency_hz * (1 + swing.away_s)
    cycles = cycles if swing.cycles else min(estimate.cycles or cycles, FIRST_CYCLES)

    envelope = swing.envelope
    spacing = max((cycles - envelope[0][0]) / _ENVELOPE_POINTS, 0.5) if envelope else 0.0
    if not envelope or cycles - envelope[-1][0] >= spacing:
        envelope = (*envelope, (cycles, math.log(estimate.strength)))
        envelope = envelope if len(envelope) <= 2 * _ENVELOPE_POINTS else envelope[::2]
    is_young = cycles - envelope[0][0] <= TRANSIENT_CYCLES

    unsettled = {pmu: left_s - 1 for pmu, left_s in swing.unsettled.items() if left_s > 1}
    unsettled |= {pmu: _SETTLING_S for pmu in view.health if not view.has_data(pmu)}
    flows = tuple(flow for flow in mode.flows if flow.pmu not in unsettled)
    amplitude = abs(complex(estimate.phasors[0]))
    information = max(mode.damping_ratio_std_pct, _SUREST_PCT) ** -2
    surprise_pct = estimate.damping_ratio_pct - swing.mean_pct
    faulty = bool(estimate.faulty_pmu) - swing.fault_share
    return replace(
        swing,
        age_s=swing.age_s + 1,
        away_s=0,
        longest_away_s=max(swing.longest_away_s, swing.away_s * swing.alarmed),
        cycles=cycles,
        growing_cycles=(swing.growing_cycles + estimate.frequency_hz) * (mode.upper_pct < 0),
        information=swing.information + information,
        mean_pct=swing.mean_pct + surprise_pct * information / (swing.information + information),
        first_pct=min(swing.first_pct, mode.upper_pct) if is_young else swing.first_pct,
        envelope=envelope,
        now=Peak(signal.pmu, signal.channel.name, amplitude, signal.channel.unit),
        strength=estimate.strength,
        peak_strength=max(swing.peak_strength, estimate.strength),
        lines=accumulate_energy(swing.lines, flows),
        unsettled=unsettled,
        ambient_pct=mode.ambient_pct if swing.age_s <= _ROUGH_S else swing.ambient_pct,
        fault_share=swing.fault_share + faulty / min(swing.age_s + 1, AVERAGING_S),
        faulty_pmu=estimate.faulty_pmu or swing.faulty_pmu,
    )
