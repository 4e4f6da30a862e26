"""Alerts watch what is measured only every few seconds: ambient damping and RMS-energy bands."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.alarms.messages import describe_ambient, describe_band
from modewatch.estimation.node.bands import EDGES_HZ
from modewatch.schemas.estimates import NetworkMode, NetworkView
from modewatch.schemas.records import AlarmRecord
from modewatch.schemas.settings import Settings

AMBIENT, BAND = "ambient-damping", "band-energy"
_BAND_HYSTERESIS = 0.8


class AlertReading(NamedTuple):
    """A reading is one measurement of something that may raise an alert."""

    mode_id: str
    reason: str
    bad: bool
    good: bool  # between the two it changes nothing
    needed: int  # in a row, to raise or to clear
    frequency_hz: float
    damping_ratio_pct: float
    pmus: tuple[str, ...]
    message: str


class Alert(Struct, frozen=True, array_like=True):
    """An alert is open if it has a record. `run` counts consecutive readings against that state."""

    reason: str = ""
    record: AlarmRecord | None = None
    run: int = 0


def step_alerts(
    alerts: dict[str, Alert], readings: Iterable[AlertReading], view: NetworkView
) -> tuple[dict[str, Alert], list[AlarmRecord]]:
    """Raise and clear alerts by the readings, and return the new state and the records to publish.

    With no reading nothing changes, so losing the data clears nothing.
    """
    alerts, records = dict(alerts), []
    for reading in readings:
        alert = alerts.pop(reading.mode_id, Alert())
        run = alert.run + 1 if (reading.good if alert.record else reading.bad) else 0
        if run < reading.needed:
            if run or alert.record:
                alerts[reading.mode_id] = Alert(reading.reason, alert.record, run)
            continue
        record = AlarmRecord(
            time=view.time,
            network=view.network,
            alarm_id=f"{reading.mode_id}/{view.window + 1}/alert",
            mode_id=reading.mode_id,
            state="raised",
            reason=reading.reason,
            severity="alert",
            frequency_hz=reading.frequency_hz,
            damping_ratio_pct=reading.damping_ratio_pct,
            pmus=reading.pmus,
            message=reading.message,
        )
        if alert.record:
            ending = "damped" if reading.reason == AMBIENT and reading.pmus else "faded"
            record = replace(record, alarm_id=alert.record.alarm_id, state="cleared", reason=ending)
        else:
            alerts[reading.mode_id] = Alert(reading.reason, record)
        records.append(record)
    return alerts, records


def assess_ambient_modes(
    modes: Sequence[NetworkMode],
    alerts: dict[str, Alert],
    alarmed_ids: Iterable[str],
    known_ids: Iterable[str],
    settings: Settings,
) -> list[AlertReading]:
    """Return a reading of each ambient mode's damping.

    A mode with an oscillation alarm needs no alert too. A mode that is forgotten has faded.
    """
    ambient, level_pct, alarmed = settings.ambient, settings.alarms.alert_pct, set(alarmed_ids)
    needed = max(round(ambient.hold_s / ambient.every_s), 1)
    readings = []
    for mode in modes:
        pct, hz = mode.estimate.damping_ratio_pct, mode.estimate.frequency_hz
        low = pct + ambient.sureness * mode.damping_ratio_std_pct < level_pct
        bad = low and mode.estimate.strength >= ambient.floors and mode.mode_id not in alarmed
        good = pct > level_pct + settings.alarms.hysteresis_pct
        text = describe_ambient(mode, recovered=good)
        readings.append(
            AlertReading(mode.mode_id, AMBIENT, bad, good, needed, hz, pct, mode.pmus, text)
        )
    for mode_id in sorted(alerts.keys() - set(known_ids)):
        if alerts[mode_id].reason == AMBIENT:
            record = alerts[mode_id].record
            hz, pct = (record.frequency_hz, record.damping_ratio_pct) if record else (0.0, 0.0)
            text = f"The {hz:.2f} Hz mode no longer shows in the background noise."
            readings.append(AlertReading(mode_id, AMBIENT, False, True, 1, hz, pct, (), text))
    return readings


def assess_bands(
    view: NetworkView, alerts: dict[str, Alert], settings: Settings
) -> list[AlertReading]:
    """Return a reading of the highest level in each band that has a threshold.

    A band has no frequency or damping of its own, so the reading carries its lower edge and 0.
    """
    thresholds, readings = settings.bands.thresholds, []
    for band, (low_hz, _) in enumerate(EDGES_HZ if thresholds else ()):
        found = [
            (rms / limit, record.pmu, rms, level.unit)
            for record in view.bands
            for level in record.levels
            if (limit := thresholds.get(level.unit, (0,) * 4)[band])
            and (rms := level.rms[band]) is not None
        ]
        if not found:
            continue
        ratio, pmu, rms, unit = max(found)
        name = f"{view.network}/band-{band + 1}"
        record = alerts.get(name, Alert()).record
        good = ratio < _BAND_HYSTERESIS and all(map(view.has_data, record.pmus if record else ()))
        text = describe_band(EDGES_HZ[band], rms, unit, pmu, recovered=good)
        readings.append(AlertReading(name, BAND, ratio > 1, good, 2, low_hz, 0.0, (pmu,), text))
    return readings
