"""A network saves its modes' ids, its alarms and its mode meter between windows."""

from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.alarms.machine import Alarm
from modewatch.estimation.alarms.swing import Swing
from modewatch.estimation.network.energy import LineEnergy
from modewatch.estimation.network.meter import Meter
from modewatch.estimation.network.tracking import Track
from modewatch.schemas.migrations import Read, migrates
from modewatch.schemas.records import AlarmRecord, Notice


class NetworkState(Struct, frozen=True, array_like=True):
    tracks: tuple[Track, ...] = ()
    alarms: tuple[Alarm, ...] = ()  # open or pending, alerts included
    meter: Meter | None = None
    watched_s: int = 0  # since the network was last blind
    rises: tuple[Notice, ...] = ()  # from the bands' last levels

    def list_open(self) -> list[AlarmRecord]:
        """Return the last record of each open alarm."""
        return [alarm.published for alarm in self.alarms if alarm.published]


@migrates(NetworkState, from_version=1)
def _keep_alarms_and_alerts_together(old: list, read: Read) -> list:
    """Version 1 counted its delays in seconds or readings. Each becomes a share of its default.

    The settings may have asked for a longer delay, so none is taken to have passed already.
    """
    tracks, (suspects, opened), meter, alerts = old

    def share(count: int, default: int) -> float:
        return min(count, default - 1) / default

    def read_record(stored: dict) -> AlarmRecord:
        """Its next records are drawn from this one, and are written in the present version."""
        return read(stored | {"version": 2}, AlarmRecord)

    def read_swing(evidence: list | None, strength: float, away_s: int, alarmed: bool) -> Swing:
        nothing: list = [(), 0, 0.0, None, 0, {}]
        lines, harmonic_s, cycles, ambient_pct, age_s, unsettled = evidence or nothing
        return Swing(
            onset_seen=False,
            age_s=age_s,
            away_s=away_s,
            alarmed=alarmed,
            cycles=cycles,
            strength=strength,
            peak_strength=strength,
            lines=read(lines, tuple[LineEnergy, ...]),
            unsettled=unsettled,
            ambient_pct=ambient_pct,
            harmonic_s=harmonic_s,
        )

    def draft(mode_id: str, hz: float) -> AlarmRecord:
        blank = dict.fromkeys(("network", "alarm_id", "reason", "message"), "")
        fields = {"time": 0.0, "state": "raised", "severity": "alert", "damping_ratio_pct": 0.0}
        named = {"mode_id": mode_id, "frequency_hz": hz, "pmus": (), "priority": "low"}
        return read_record(blank | fields | named)

    alarms = []
    for stored, _, strength, worse_s, better_s, away_s, blind, evidence, told, untold_s in opened:
        record, swing = read_record(stored), read_swing(evidence, strength, away_s, alarmed=True)
        # An explanation that was waiting to be published must still differ from the last one.
        last = replace(record, cause=told[0], sources=()) if untold_s and told else record
        changes_s = {"worse": worse_s, "better": better_s, "explanation": untold_s}
        progress = share(away_s, 10)
        alarms.append(Alarm("oscillation", record, last, progress, changes_s, blind, swing))
    for mode_id, hz, low_s, _, strength, away_s, evidence in suspects:
        if all(alarm.record.mode_id != mode_id for alarm in alarms):
            swing, progress = read_swing(evidence, strength, away_s, alarmed=False), share(low_s, 8)
            alarms.append(Alarm("oscillation", draft(mode_id, hz), None, progress, swing=swing))
    for mode_id, (condition, stored, run) in alerts.items():
        published = read_record(stored) if stored else None
        progress = share(run, 2 if condition == "band-energy" else 12)
        alarms.append(Alarm(condition, published or draft(mode_id, 0.0), published, progress))
    return [tracks, alarms, meter]
