"""Evidence builds up on where an oscillation comes from, and on whether it is forced."""

from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.network.energy import LineEnergy, accumulate_energy, rank_sources
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import AlarmRecord, Cause, Source
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import substation_of

# Lines along one path carry nearly the same energy, so a lead smaller than this is no news.
_STILL_LIKELY = 0.8
# After a PMU's data comes back, its phases are wrong by tens of degrees for a few seconds.
_SETTLING_S = 8


class Evidence(Struct, frozen=True, array_like=True):
    tallies: tuple[LineEnergy, ...] = ()
    harmonic_s: int = 0  # windows in which a harmonic was seen
    constant_cycles: float = 0.0  # in a row with no damping, or the whole run once it is long
    ambient_pct: float | None = None  # the damping of the grid's own mode there, beforehand
    age_s: int = 0
    unsettled: dict[str, int] = {}  # PMUs whose flows do not count, and for how much longer


def is_harmonic(mode: NetworkMode, fundamental_hz: float, highest: int) -> bool:
    hz = mode.estimate.frequency_hz
    order = round(hz / fundamental_hz)
    reach_hz = min(0.01 * hz + 3 * mode.frequency_std_hz, fundamental_hz / 8)
    return 2 <= order <= highest and abs(hz - order * fundamental_hz) <= reach_hz


def gather_evidence(
    evidence: Evidence | None, mode: NetworkMode, view: NetworkView, settings: Settings
) -> Evidence:
    """Return the evidence with one more window of the mode added."""
    evidence = evidence or Evidence()
    # The swing's first frequencies are too rough to say which of the grid's modes it is.
    early = evidence.age_s <= settings.alarms.hold_s
    ambient_pct = mode.ambient_pct if early else evidence.ambient_pct
    hz, cycles = mode.estimate.frequency_hz, evidence.constant_cycles
    harmonic = any(is_harmonic(other, hz, settings.alarms.harmonics) for other in view.modes)
    if abs(mode.estimate.damping_ratio_pct) <= settings.tracking.steady_pct:
        cycles += hz
    elif cycles < settings.sources.constant_cycles:
        cycles = 0.0
    unsettled = {pmu: left_s - 1 for pmu, left_s in evidence.unsettled.items() if left_s > 1}
    unsettled |= {pmu: _SETTLING_S for pmu in view.health if not view.has_data(pmu)}
    tallies = accumulate_energy(
        evidence.tallies, tuple(f for f in mode.flows if f.pmu not in unsettled)
    )
    harmonic_s, age_s = evidence.harmonic_s + harmonic, evidence.age_s + 1
    return Evidence(tallies, harmonic_s, cycles, ambient_pct, age_s, unsettled)


def explain_alarm(record: AlarmRecord, evidence: Evidence, settings: Settings) -> AlarmRecord:
    cause, signs = _infer_cause(evidence, settings)
    sources = rank_sources(evidence.tallies, settings)
    return replace(record, sources=sources, cause=cause, evidence=signs)


def summarise_explanation(record: AlarmRecord) -> tuple[str, ...]:
    """Return the alarm's cause, and its first source if it has one."""
    return record.cause, *map(_name_place, record.sources[:1])


def has_new_explanation(record: AlarmRecord, told: tuple[str, ...]) -> bool:
    likely = [s for s in record.sources if s.share >= _STILL_LIKELY * record.sources[0].share]
    return told not in [
        summarise_explanation(record),
        *((record.cause, _name_place(s)) for s in likely),
    ]


def _name_place(source: Source) -> str:
    if source.side == "at":
        return f"at {substation_of(source.pmu)}"
    return f"beyond {source.pmu} {source.channel}"


def _infer_cause(evidence: Evidence, settings: Settings) -> tuple[Cause, str]:
    """Return whether the oscillation is forced, natural or unknown, and the signs in words.

    A limit cycle is steady and has harmonics too, so one sign alone does not make it forced.
    """
    signs = []
    if evidence.constant_cycles >= settings.sources.constant_cycles:
        signs.append("it has kept its size")
    if evidence.harmonic_s >= settings.alarms.hold_s:
        signs.append("it has harmonics")
    if (pct := evidence.ambient_pct) is not None:
        before = f"the grid's own mode there had {pct:.1f}% damping before"
        if pct < settings.alarms.alert_pct:
            if len(signs) < 2:
                return "natural", before
            return "unknown", f"{' and '.join(signs)}, but {before}"
        signs.append(before)
    if len(signs) >= 2:
        return "forced", ", and ".join(signs)
    if signs:
        return "unknown", f"the only sign is that {signs[0]}"
    return "unknown", "there is no sign either way"
