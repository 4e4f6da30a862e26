"""Each window, a network's modes are matched to its oscillation alarms, and each is assessed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from modewatch.estimation.alarms.cause import judge_cause
from modewatch.estimation.alarms.machine import Alarm, Assessment, step_alarm
from modewatch.estimation.alarms.membership import (
    Membership,
    Parent,
    awaits_fundamental,
    find_membership,
)
from modewatch.estimation.alarms.messages import describe_fault
from modewatch.estimation.alarms.sequential import weigh_cycle, weigh_window
from modewatch.estimation.alarms.swing import Swing, extend_swing
from modewatch.estimation.network.energy import rank_sources
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import PRIORITIES, AlarmRecord, Notice, Priority, Severity, rank
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.monitor import AlarmSettings

# The off-delay is at least this many cycles, and twice any absence that the swing came back from.
_OFF_CYCLES = 2
# A swing that stays away for longer than this is forgotten, and a later one is another event.
_REMEMBERED_S = 120
# Under the first share of its peak, a swing is gone unless it stands above the baseline. Under the
# second it is gone in any case: a filter takes a while to let go of one that has stopped at once.
_SUNK, _STOPPED = 0.4, 0.03
_PRIORITY_CYCLES, _PRIORITY_HYSTERESIS = 10, 0.7
_FAULT_SHARE = 0.3
# A swing keeps only this much of the on-delay that it earned while another event or a fault of
# measurement explained it.
_EXPLAINED_PROGRESS = 0.5
_UNPROVEN = "it has not stood out from the noise for long enough"


class Standing(NamedTuple):
    """This is what the alarms made of one mode, for its record."""

    notable: bool  # it has an alarm, is near one, or belongs to one
    unproven: bool  # it seems to grow and is not notable: a fit makes such modes of noise or a step
    harmonic_of_hz: float | None
    why_no_alarm: str


class Outcome(NamedTuple):
    alarms: list[Alarm]
    records: list[AlarmRecord]
    standings: dict[str, Standing]  # by the mode's id
    notices: list[Notice]


def step_oscillations(
    alarms: Sequence[Alarm], view: NetworkView, onset_seen: bool, settings: Settings
) -> Outcome:
    """Take one window. With `onset_seen`, a swing that is new now was truly not there before."""
    outcome = Outcome([], [], {}, [])
    pairs = _match(alarms, view, onset_seen, settings)
    parents = _list_parents(pairs, settings)
    drives = [
        a
        for a in alarms
        if a.swing and a.swing.has_harmonics and (a.published or a.progress >= 0.5)
    ]
    with_harmonics: set[int] = set()
    for alarm, mode in pairs:
        membership = None
        if alarm.published:
            alarm, assessment = _assess_open(alarm, mode, view, settings)
        else:
            rung = any(drive.record.frequency_hz < alarm.record.frequency_hz for drive in drives)
            alarm, assessment, membership = _assess_pending(
                alarm, mode, view, parents, rung, settings
            )
        alarm, record = step_alarm(alarm, assessment, view, settings)
        swing = alarm.swing
        assert swing
        if record:
            outcome.records.append(record)
        if record and record.state == "raised":
            alarm = replace(alarm, swing=replace(swing, alarmed=True))
            parents.append(Parent(record.frequency_hz, swing.peak_strength, mode, True))
        if mode:
            outcome.standings[mode.mode_id] = _sum_up(alarm, mode, assessment, membership, settings)
        if (
            mode
            and membership
            and membership.is_strong_harmonic(mode)
            and mode.upper_pct < settings.alarms.alarm_pct
        ):
            with_harmonics.add(id(membership.parent.mode))
        if alarm.progress >= 1 and _is_fault(swing) and not alarm.published:
            pmu, hz = swing.faulty_pmu, alarm.record.frequency_hz
            outcome.notices.append(Notice("measurement-fault", pmu, describe_fault(pmu, hz)))
        outcome.alarms.append(alarm)

    kept = []
    for alarm, (_, mode) in zip(outcome.alarms, pairs, strict=True):
        swing = alarm.swing
        assert swing
        if mode and id(mode) in with_harmonics:
            alarm = replace(alarm, swing=replace(swing, harmonic_s=swing.harmonic_s + 1))
        unusual = mode and mode.estimate.novelty_db >= settings.tracking.report_db
        remembered = swing.alarmed and swing.away_s < _REMEMBERED_S
        if alarm.published or alarm.progress or unusual or remembered:
            kept.append(alarm)
    return outcome._replace(alarms=kept)


def _match(
    alarms: Sequence[Alarm], view: NetworkView, onset_seen: bool, settings: Settings
) -> list[tuple[Alarm, NetworkMode | None]]:
    """Pair alarms with modes, in order of frequency. A mode that is left gets a pending alarm.

    A swing may wander as far as an uncertain estimate can be off. Open alarms choose first, and
    each prefers a mode that is strong and near.
    """
    # A filter coasts for a few windows after its data ends, and then knows nothing new.
    modes = [m for m in view.modes if m.corroborated and any(map(view.has_data, m.pmus))]
    choices = []
    for i, alarm in enumerate(alarms):
        hz = alarm.record.frequency_hz
        near_hz, far_hz = settings.tracking.reach_hz(hz), settings.tracking.reach_hz(hz, math.inf)
        for j, mode in enumerate(modes):
            if (apart_hz := abs(mode.estimate.frequency_hz - hz)) <= far_hz:
                appeal = mode.estimate.strength / (1 + (apart_hz / near_hz) ** 2)
                senior = bool(alarm.published), bool(alarm.swing and alarm.swing.alarmed)
                choices.append((*senior, appeal * (1 + alarm.progress * (not senior[0])), i, j))
    chosen: dict[int, int] = {}
    for *_, i, j in sorted(choices, reverse=True):
        if i not in chosen and j not in chosen.values():
            chosen[i] = j
    pairs = [(a, modes[chosen[i]] if i in chosen else None) for i, a in enumerate(alarms)]
    for j, mode in enumerate(modes):
        if j not in chosen.values():
            draft = draft_record(view, mode.mode_id, mode.estimate.frequency_hz, 0.0, mode.pmus)
            pairs.append((Alarm("oscillation", draft, swing=Swing(onset_seen)), mode))
    return sorted(pairs, key=lambda pair: pair[0].record.frequency_hz)


def draft_record(
    view: NetworkView, mode_id: str, hz: float, pct: float, pmus: tuple[str, ...], message: str = ""
) -> AlarmRecord:
    """Start the record of a pending alarm, at the lowest severity and priority."""
    return AlarmRecord(
        time=view.time,
        network=view.network,
        alarm_id="",
        mode_id=mode_id,
        state="raised",
        reason="",
        severity="alert",
        priority="low",
        frequency_hz=hz,
        damping_ratio_pct=pct,
        pmus=pmus,
        message=message,
    )


def _list_parents(
    pairs: list[tuple[Alarm, NetworkMode | None]], settings: Settings
) -> list[Parent]:
    parents = []
    for alarm, mode in pairs:
        assert alarm.swing
        if alarm.published:
            hz = mode.estimate.frequency_hz if mode else alarm.record.frequency_hz
            strength = max(alarm.swing.peak_strength, mode.estimate.strength if mode else 0.0)
            parents.append(Parent(hz, strength, mode, True))
        elif mode and mode.estimate.strength >= settings.alarms.floors:
            likely = mode.estimate.novelty_db >= settings.detection.unlearnt_db
            if (likely or alarm.progress >= 0.5) and not _is_fault(alarm.swing):
                estimate = mode.estimate
                parents.append(Parent(estimate.frequency_hz, estimate.strength, mode, False))
    return parents


def _assess_pending(
    alarm: Alarm,
    mode: NetworkMode | None,
    view: NetworkView,
    parents: list[Parent],
    driven: bool,
    settings: Settings,
) -> tuple[Alarm, Assessment, Membership | None]:
    """While an alarm's drive has edges, it explains the excess of every mode that they ring."""
    assert alarm.swing
    alarms, hz = settings.alarms, mode.estimate.frequency_hz if mode else alarm.record.frequency_hz
    step = weigh_window(mode, hz, alarm.progress, alarms, new=not driven)
    if not mode or (alarm.swing.alarmed and not _is_present(alarm.swing, mode, settings)):
        return _note_absence(alarm), Assessment(min(step, 0.0), "it has gone"), None

    swing, membership = find_membership(
        extend_swing(alarm.swing, mode, view), mode, parents, settings
    )
    withheld = ""
    if swing.member_s or (_is_fault(alarm.swing) and not _is_fault(swing)):
        step = min(step, _EXPLAINED_PROGRESS - alarm.progress)
    if membership:
        withheld = f"it is a {membership.kind} of the {membership.parent.hz:.3g} Hz oscillation"
    elif swing.member_s:
        withheld = "it has just been a part of another oscillation"
    elif _is_fault(swing):
        withheld = f"it looks like a fault of measurement at {swing.faulty_pmu}"
    elif mode.upper_pct >= alarms.alert_pct:
        withheld = "its damping is too uncertain"
    elif mode.estimate.strength < alarms.floors:
        withheld = "it is too small"
    elif swing.cycles < alarms.hold_cycles or swing.age_s <= alarms.hold_s:
        withheld = "it has not lasted"
    elif awaits_fundamental(swing, mode, parents, settings):
        withheld = "it may be a harmonic of a swing that has yet to show"
    alarm = replace(alarm, swing=swing)
    if withheld or alarm.progress + step < 1:
        record = replace(alarm.record, frequency_hz=hz)
        return replace(alarm, record=record), Assessment(step, withheld or _UNPROVEN), membership
    # The peak counts from the raising.
    swing = replace(swing, peak_strength=swing.strength)
    return (
        _describe(replace(alarm, swing=swing), mode, view.network, settings),
        Assessment(step),
        None,
    )


def _assess_open(
    alarm: Alarm, mode: NetworkMode | None, view: NetworkView, settings: Settings
) -> tuple[Alarm, Assessment]:
    assert alarm.swing
    record, alarms, peak_strength = alarm.record, settings.alarms, alarm.swing.peak_strength
    away_s = min(alarm.swing.longest_away_s, _REMEMBERED_S / 2)
    step = 1 / max(alarms.clear_s, _OFF_CYCLES / record.frequency_hz, 2 * away_s, 1)
    present = mode is not None and _is_present(alarm.swing, mode, settings)
    if (
        mode
        and present
        and mode.estimate.damping_ratio_pct < alarms.alert_pct + alarms.hysteresis_pct
    ):
        alarm = replace(alarm, swing=extend_swing(alarm.swing, mode, view))
        # Noise passes for a small swing now and then, so that sets the off-delay back only so far.
        back = 1.0 if mode.estimate.strength >= _SUNK * peak_strength else 3 * step
        return _describe(alarm, mode, view.network, settings), Assessment(-back)

    # Its absence means something only if the place where it was strongest is being watched.
    heard = [pmu for pmu in record.pmus if view.has_data(pmu)]
    if 2 * len(heard) <= len(record.pmus) or record.pmus[0] not in heard:
        return replace(alarm, progress=0.0), Assessment(0.0, blind=True)
    watched = not view.watched or view.watched.min_hz <= record.frequency_hz / 0.9
    alarm, step = _note_absence(alarm), step * (view.is_judged(record.pmus[0]) and watched)
    if mode and present:
        record = replace(record, damping_ratio_pct=mode.estimate.damping_ratio_pct)
        return replace(alarm, record=record), Assessment(step, ending="damped")
    return alarm, Assessment(step)


def _is_present(swing: Swing, mode: NetworkMode, settings: Settings) -> bool:
    """Say whether a mode is still the swing that was alarmed, and not the noise that is left."""
    estimate = mode.estimate
    unusual = estimate.novelty_db >= settings.tracking.report_db
    least = swing.peak_strength * (_STOPPED if unusual else _SUNK)
    large = estimate.strength >= max(settings.alarms.floors / 2, least)
    return large and weigh_cycle(estimate) > 0


def _note_absence(alarm: Alarm) -> Alarm:
    assert alarm.swing
    return replace(alarm, swing=replace(alarm.swing, away_s=alarm.swing.away_s + 1))


def _is_fault(swing: Swing) -> bool:
    return swing.fault_share >= _FAULT_SHARE


def _describe(alarm: Alarm, mode: NetworkMode, network: str, settings: Settings) -> Alarm:
    """Bring an alarm's record up to date with its swing."""
    swing = alarm.swing
    assert swing
    last, estimate = alarm.published, mode.estimate
    largest = swing.strength >= swing.peak_strength or not alarm.record.peak
    record = replace(
        alarm.record,
        network=network,
        mode_id=mode.mode_id,
        severity=_grade_severity(mode, last.severity if last else "alert", settings.alarms),
        priority=_grade_priority(mode, last.priority if last else "low", settings.alarms),
        frequency_hz=estimate.frequency_hz,
        alias_hz=mode.alias_hz,
        damping_ratio_pct=estimate.damping_ratio_pct,
        pmus=mode.pmus,
        peak=swing.now if largest else alarm.record.peak,
        sources=rank_sources(swing.lines, settings),
    )
    cause, evidence = judge_cause(swing, record, settings)
    return replace(alarm, record=replace(record, cause=cause, evidence=evidence))


def _grade_severity(mode: NetworkMode, last: Severity, settings: AlarmSettings) -> Severity:
    """Return the worst level that the mode is under by a standard deviation, or is still near."""
    levels: dict[Severity, float] = {"critical": settings.critical_pct, "alarm": settings.alarm_pct}
    for severity, level_pct in levels.items():
        # Growth has no hysteresis: a swing that has levelled off is no longer growing.
        kept_pct = level_pct + settings.hysteresis_pct * (severity != "critical")
        still = rank(severity) <= rank(last) and mode.estimate.damping_ratio_pct <= kept_pct
        if mode.upper_pct < level_pct or still:
            return severity
    return "alert"


def _grade_priority(mode: NetworkMode, last: Priority, settings: AlarmSettings) -> Priority:
    growth = max(-mode.upper_pct / 100, 0.0) * math.tau * _PRIORITY_CYCLES
    size = mode.estimate.strength * math.exp(min(growth, math.log(3)))
    levels: dict[Priority, float] = {"high": settings.high_floors, "medium": settings.medium_floors}
    for priority, level in levels.items():
        held = PRIORITIES.index(priority) <= PRIORITIES.index(last)
        if size >= level * (_PRIORITY_HYSTERESIS if held else 1):
            return priority
    return "low"


def _sum_up(
    alarm: Alarm,
    mode: NetworkMode,
    assessment: Assessment,
    membership: Membership | None,
    settings: Settings,
) -> Standing:
    harmonic = membership.parent if membership and membership.kind == "harmonic" else None
    low = mode.estimate.damping_ratio_pct < settings.alarms.alert_pct
    unusual = mode.estimate.novelty_db >= settings.tracking.report_db
    near = assessment.step < 0 or not alarm.progress if alarm.published else alarm.progress >= 0.5
    notable = near or bool(harmonic and harmonic.is_open and unusual)
    return Standing(
        notable=notable,
        unproven=not notable and mode.upper_pct < settings.alarms.critical_pct,
        harmonic_of_hz=harmonic.hz if harmonic else None,
        why_no_alarm=assessment.withheld if low else "",
    )
