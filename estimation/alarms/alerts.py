"""Alerts are raised on what is measured only every few seconds: ambient damping, and the bands."""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from modewatch.estimation.alarms.machine import Alarm, Assessment, Condition, step_alarm
from modewatch.estimation.alarms.messages import describe_ambient, describe_band, describe_rise
from modewatch.estimation.alarms.oscillations import draft_record
from modewatch.estimation.node.bands import EDGES_HZ
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import AlarmRecord, Notice
from modewatch.schemas.settings import Settings

AMBIENT: Condition = "ambient-damping"
BAND: Condition = "band-energy"
_BAND_HYSTERESIS = 0.8


class AlertReading(NamedTuple):
    """This is one measurement of something that may raise an alert."""

    condition: Condition
    record: AlarmRecord
    bad: bool
    good: bool  # between the two it changes nothing
    needed: int  # in a row, to raise or to clear
    ending: str = "faded"


def step_alerts(
    alerts: Iterable[Alarm], readings: Iterable[AlertReading], view: NetworkView, settings: Settings
) -> tuple[list[Alarm], list[AlarmRecord]]:
    """Take the readings. With no reading nothing changes, so losing the data clears nothing."""
    by_id, records = {alert.record.mode_id: alert for alert in alerts}, []
    for condition, draft, bad, good, needed, ending in readings:
        alert = replace(by_id.pop(draft.mode_id, Alarm(condition, draft)), record=draft)
        step = 1 / needed if (good if alert.published else bad) else -1.0
        alert, record = step_alarm(alert, Assessment(step, ending=ending), view, settings)
        if alert.published or alert.progress:
            by_id[draft.mode_id] = alert
        if record:
            records.append(record)
    return list(by_id.values()), records


def assess_ambient_modes(
    modes: Sequence[NetworkMode],
    alerts: Iterable[Alarm],
    alarmed_ids: Container[str],
    known_ids: Container[str],
    view: NetworkView,
    settings: Settings,
) -> list[AlertReading]:
    """Read each ambient mode's damping. One that is forgotten has faded.

    A mode with an oscillation alarm needs no alert too.
    """
    ambient, level_pct = settings.ambient, settings.alarms.alert_pct
    needed = max(round(ambient.hold_s / ambient.every_s), 1)
    readings = []
    for mode in modes:
        pct, hz = mode.estimate.damping_ratio_pct, mode.estimate.frequency_hz
        low = pct + ambient.sureness * mode.damping_ratio_std_pct < level_pct
        bad = low and mode.estimate.strength >= ambient.floors and mode.mode_id not in alarmed_ids
        good = pct > level_pct + settings.alarms.hysteresis_pct
        draft = draft_record(view, mode.mode_id, hz, pct, mode.pmus, describe_ambient(mode, good))
        readings.append(AlertReading(AMBIENT, draft, bad, good, needed, "damped"))
    for alert in alerts:
        if alert.condition == AMBIENT and alert.record.mode_id not in known_ids:
            hz = alert.record.frequency_hz
            text = f"The {hz:.2f} Hz mode no longer shows in the background noise."
            draft = replace(alert.record, pmus=(), message=text)
            readings.append(AlertReading(AMBIENT, draft, False, True, 1))
    return readings


def assess_bands(
    view: NetworkView, alerts: Iterable[Alarm], settings: Settings
) -> list[AlertReading]:
    """Read the highest level of each band that has a threshold.

    A band has no frequency or damping of its own: the record carries its lower edge, and 0.
    """
    thresholds, readings = settings.bands.thresholds, []
    known = {alert.record.mode_id: alert.published or alert.record for alert in alerts}
    for band, (low_hz, _) in enumerate(EDGES_HZ if view.bands else ()):
        name = f"{view.network}/band-{band + 1}"
        heard = all(map(view.has_data, known[name].pmus if name in known else ()))
        found = [
            (rms / limit, record.pmu, rms, level.unit)
            for record in (view.bands if thresholds else ())
            for level in record.levels
            if (limit := thresholds.get(level.unit, (0,) * 4)[band])
            and (rms := level.rms[band]) is not None
        ]
        if found:
            ratio, pmu, rms, unit = max(found)
            good = ratio < _BAND_HYSTERESIS and heard
            text = describe_band(EDGES_HZ[band], rms, unit, pmu, recovered=good)
            draft = draft_record(view, name, low_hz, 0.0, (pmu,), text)
            readings.append(AlertReading(BAND, draft, ratio > 1, good, 2))
        elif name in known and (heard or not any(row[band] for row in thresholds.values())):
            draft = replace(known[name], message="The band no longer has a threshold.")
            readings.append(AlertReading(BAND, draft, False, True, 1, "disabled"))
    return readings


def notice_rises(view: NetworkView, settings: Settings) -> list[Notice]:
    """Tell of each band whose level has risen to a size that matters, where no mode explains it."""
    notices = []
    for rise in view.rises:
        low_hz, high_hz = EDGES_HZ[rise.band]
        explained = any(
            low_hz / 1.5 <= mode.estimate.frequency_hz <= 1.5 * high_hz
            and mode.estimate.strength >= rise.strength / 2
            and mode.estimate.clarity_db > 0
            for mode in view.modes
        )
        if rise.strength >= settings.alarms.floors and not explained:
            message = describe_rise(EDGES_HZ[rise.band], rise)
            notices.append(Notice("band-energy", rise.signal.pmu, message))
    return notices
