"""Oscillation alarms are raised, updated and cleared in event time.

A poorly damped mode is first a *pending alarm*. If it stays so for the on-delay, is large enough,
and is not part of an event that has an alarm already, it becomes an open alarm. Only good data
clears it.
"""

from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.alarms.evidence import (
    Evidence,
    explain_alarm,
    gather_evidence,
    has_new_explanation,
    is_harmonic,
    summarise_explanation,
)
from modewatch.estimation.alarms.messages import describe_alarm, describe_swing
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import AlarmRecord, AlarmState, Severity, rank
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.monitor import AlarmSettings

# A suspect survives this many windows without an estimate, as when a filter starts again.
_GRACE_S = 2
# Modes this close, or this share of their frequency, are one event.
_SAME_EVENT_HZ = 0.06
_SAME_EVENT_SHARE = 0.03
# A swing is steady while it stays above this share of its peak, and news when it grows this much.
_STEADY_SHARE = 0.6
_NEWS_GROWTH = 3.0


class PendingAlarm(Struct, frozen=True, array_like=True):
    mode_id: str
    frequency_hz: float
    low_s: int = 0  # windows with low damping
    steady_s: int = 0  # of those, since it last shrank
    peak_strength: float = 0.0
    missed_s: int = 0
    evidence: Evidence | None = None


class Alarm(Struct, frozen=True, array_like=True):
    record: AlarmRecord  # as it would be written now
    swing: str  # where it is strongest, in words
    told_strength: float  # when last written
    worse_s: int = 0
    better_s: int = 0
    absent_s: int = 0
    blind: bool = False
    evidence: Evidence = Evidence()
    told: tuple[str, ...] = ()  # the cause and first source, when last written
    untold_s: int = 0  # for how long they have differed from that


class NetworkAlarms(Struct, frozen=True, array_like=True):
    suspects: tuple[PendingAlarm, ...] = ()
    alarms: tuple[Alarm, ...] = ()


def step_alarms(
    book: NetworkAlarms, view: NetworkView, every: Settings
) -> tuple[NetworkAlarms, list[AlarmRecord]]:
    settings = every.alarms
    records: list[AlarmRecord] = []
    alarms: list[Alarm] = []
    for alarm in book.alarms:
        alarm, reason = _follow(alarm, view, every)
        if reason:
            alarm = replace(alarm, told=summarise_explanation(alarm.record), untold_s=0)
            state: AlarmState = "cleared" if reason in ("damped", "faded") else "updated"
            records.append(_make_record(alarm, view, state, reason))
        if not reason or state == "updated":
            alarms.append(alarm)

    suspects = _update_pending_alarms(book.suspects, view, every)
    for mode in view.modes:  # from the lowest frequency, so fundamentals come first
        suspect = suspects.get(mode.mode_id)
        if not suspect or suspect.missed_s or not _is_due(suspect, mode, view, settings):
            continue
        if any(_is_same_event(mode, alarm.record) for alarm in alarms):
            continue
        # A suspect of some size is about to have its own alarm, which will cover its harmonics.
        fundamentals = [alarm.record.frequency_hz for alarm in alarms] + [
            other.frequency_hz
            for other in suspects.values()
            if other.peak_strength >= max(settings.floors, mode.estimate.strength / 3)
        ]
        if any(is_harmonic(mode, hz, settings.harmonics) for hz in fundamentals):
            continue
        alarms.append(_open_alarm(mode, view, suspect.evidence or Evidence(), every))
        records.append(
            _make_record(alarms[-1], view, "raised", _name_reason(alarms[-1].record.severity))
        )
    return NetworkAlarms(tuple(suspects.values()), tuple(alarms)), records


def _update_pending_alarms(
    before: tuple[PendingAlarm, ...], view: NetworkView, settings: Settings
) -> dict[str, PendingAlarm]:
    known = {suspect.mode_id: suspect for suspect in before}
    suspects = {
        suspect.mode_id: replace(suspect, missed_s=suspect.missed_s + 1)
        for suspect in before
        if suspect.missed_s < _GRACE_S
    }
    for mode in view.modes:
        if _grade_severity(mode, settings.alarms):
            hz, strength = mode.estimate.frequency_hz, mode.estimate.strength
            last = known.get(mode.mode_id, PendingAlarm(mode.mode_id, hz))
            steady = strength >= _STEADY_SHARE * last.peak_strength
            steady_s, peak = (last.steady_s, last.peak_strength) if steady else (0, 0.0)
            suspects[mode.mode_id] = PendingAlarm(
                *(mode.mode_id, hz, last.low_s + 1, steady_s + 1, max(peak, strength)),
                evidence=gather_evidence(last.evidence, mode, view, settings),
            )
    return suspects


def _grade_severity(mode: NetworkMode, settings: AlarmSettings) -> Severity | None:
    """Return the worst severity whose level the damping is under by a standard deviation."""
    damping_pct = mode.estimate.damping_ratio_pct + mode.damping_ratio_std_pct
    for severity in ("critical", "alarm", "alert"):
        if damping_pct < _level_pct(severity, settings):
            return severity
    return None


def _level_pct(severity: Severity, settings: AlarmSettings) -> float:
    return getattr(settings, f"{severity}_pct")


def _is_due(
    suspect: PendingAlarm, mode: NetworkMode, view: NetworkView, settings: AlarmSettings
) -> bool:
    estimate, hz = mode.estimate, mode.estimate.frequency_hz
    hold_s = max(settings.hold_s, settings.hold_cycles / hz)
    beside = (
        m.estimate for m in view.modes if abs(m.estimate.frequency_hz - hz) < settings.shadow_hz
    )
    if any(other.strength > 2 * estimate.strength for other in beside):
        hold_s *= settings.shadow_holds
    ordinary = min(max(1 - estimate.novelty_db / settings.unusual_db, 0), 1)
    steady = suspect.steady_s >= ordinary * settings.usual_cycles / hz
    large = estimate.strength >= settings.floors
    return suspect.low_s >= hold_s and steady and large and mode.corroborated


def _is_same_event(mode: NetworkMode, record: AlarmRecord) -> bool:
    reach_hz = max(_SAME_EVENT_HZ, _SAME_EVENT_SHARE * record.frequency_hz)
    near = abs(mode.estimate.frequency_hz - record.frequency_hz) <= reach_hz
    return near or mode.mode_id == record.mode_id


def _name_reason(severity: Severity) -> str:
    return "growing" if severity == "critical" else "low-damping"


def _open_alarm(
    mode: NetworkMode, view: NetworkView, evidence: Evidence, settings: Settings
) -> Alarm:
    record = AlarmRecord(
        time=view.time,
        network=view.network,
        alarm_id=f"{mode.mode_id}/{view.window + 1}",
        mode_id=mode.mode_id,
        state="raised",
        reason="",
        severity=_grade_severity(mode, settings.alarms) or "alert",
        frequency_hz=mode.estimate.frequency_hz,
        damping_ratio_pct=mode.estimate.damping_ratio_pct,
        pmus=mode.pmus,
        message="",
    )
    record, swing = explain_alarm(record, evidence, settings), describe_swing(mode)
    return Alarm(
        record, swing, mode.estimate.strength, evidence=evidence, told=summarise_explanation(record)
    )


def _make_record(alarm: Alarm, view: NetworkView, state: AlarmState, reason: str) -> AlarmRecord:
    record = replace(alarm.record, time=view.time, state=state, reason=reason)
    return replace(
        record, message=describe_alarm(record, alarm.swing, bool(alarm.evidence.tallies))
    )


def _follow(alarm: Alarm, view: NetworkView, every: Settings) -> tuple[Alarm, str | None]:
    """Advance an open alarm by one window, and return it with the reason to publish it, if any."""
    record, settings = alarm.record, every.alarms
    # A filter coasts for a few windows after its data ends, and then knows nothing new.
    fed = (mode for mode in view.modes if any(view.has_data(s.pmu) for s in mode.signals))
    candidates = [mode for mode in fed if _is_same_event(mode, record)]
    mode = max(candidates, key=lambda mode: mode.estimate.strength, default=None)
    sizeable = mode is not None and mode.estimate.strength >= settings.floors / 2
    level_pct = settings.alert_pct + settings.hysteresis_pct
    if mode and sizeable and mode.estimate.damping_ratio_pct < level_pct:
        followed, reason = _reassess(alarm, mode, settings)
        followed = _update_explanation(
            followed, gather_evidence(alarm.evidence, mode, view, every), every
        )
        if followed.untold_s >= every.sources.persistence_s:
            reason = reason or "explained"
        return followed, reason or ("data-restored" if alarm.blind else None)

    # Its absence means something only if the place where it was strongest is being watched.
    heard = [pmu for pmu in record.pmus if view.has_data(pmu)]
    if 2 * len(heard) <= len(record.pmus) or record.pmus[0] not in heard:
        return replace(alarm, blind=True, absent_s=0), None if alarm.blind else "no-data"
    absent_s = alarm.absent_s + view.is_judged(record.pmus[0])
    followed = replace(alarm, blind=False, absent_s=absent_s)
    if absent_s < max(settings.clear_s, 1):
        return followed, "data-restored" if alarm.blind else None
    if mode and sizeable:
        record = replace(record, damping_ratio_pct=mode.estimate.damping_ratio_pct)
        return replace(followed, record=record), "damped"
    return followed, "faded"


def _reassess(alarm: Alarm, mode: NetworkMode, settings: AlarmSettings) -> tuple[Alarm, str | None]:
    """Update an alarm whose mode is still poorly damped, and give any reason to publish it."""
    estimate, severity = mode.estimate, alarm.record.severity
    now = _grade_severity(mode, settings) or "alert"
    # Growth has no hysteresis: a swing that has levelled off is no longer growing.
    margin_pct = 0.0 if severity == "critical" else settings.hysteresis_pct
    recovered = estimate.damping_ratio_pct > _level_pct(severity, settings) + margin_pct
    worse_s = alarm.worse_s + 1 if rank(now) > rank(severity) else 0
    better_s = alarm.better_s + 1 if recovered else 0

    reason = None
    if worse_s >= max(settings.escalate_s, 1):
        severity, reason = now, _name_reason(now)
    elif better_s >= max(settings.clear_s, 1):
        severity, reason = now, "improved"
    elif estimate.strength >= _NEWS_GROWTH * alarm.told_strength:
        reason = "larger"
    record = replace(
        alarm.record,
        severity=severity,
        frequency_hz=estimate.frequency_hz,
        damping_ratio_pct=estimate.damping_ratio_pct,
        pmus=mode.pmus,
    )
    alarm = replace(alarm, record=record, swing=describe_swing(mode), absent_s=0, blind=False)
    if reason:
        return replace(alarm, told_strength=estimate.strength, worse_s=0, better_s=0), reason
    return replace(alarm, worse_s=worse_s, better_s=better_s), None


def _update_explanation(alarm: Alarm, evidence: Evidence, settings: Settings) -> Alarm:
    record = explain_alarm(alarm.record, evidence, settings)
    untold_s = alarm.untold_s + 1 if has_new_explanation(record, alarm.told) else 0
    return replace(alarm, record=record, evidence=evidence, untold_s=untold_s)
