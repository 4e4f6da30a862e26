"""The page shows one entry for each mode, however many sites track it."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from typing import Any

from msgspec.structs import replace

from modewatch.connectors.status.latest import Latest, ModeTrend
from modewatch.console.dashboard.alarms import AlarmGroup
from modewatch.console.report.shapes import compass
from modewatch.console.wording import format_duration, format_percent, is_dated
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import ModeRecord, ShapeEntry
from modewatch.schemas.settings.monitor import AlarmSettings

_MOST_SHOWN = 24
_ARROWS = 40
_MOST_PAST, _WORTH_RECALLING = 2, 15  # modes that have gone, and the estimates that they had
_BREAK_S = 5  # in a trend, beyond the time between two estimates


@dataclass
class ShownMode:
    members: list[ModeTrend]  # one for each site; the first speaks for it
    current: bool
    alarmed: bool = False

    @property
    def record(self) -> ModeRecord:
        return self.members[0].record

    @property
    def ids(self) -> list[str]:
        return [member.record.mode_id for member in self.members]

    def zone(self, damping_ratio_pct: float, levels: AlarmSettings) -> str:
        """Return the colour zone of a damping ratio.

        Noise often looks undamped for a moment, so only a mode in alarm gets alarm colours.
        """
        if damping_ratio_pct >= levels.alert_pct:
            return "healthy"
        if not self.alarmed:
            return "low"
        if damping_ratio_pct >= levels.alarm_pct:
            return "alert"
        return "critical" if damping_ratio_pct < levels.critical_pct else "alarm"


def gather_modes(latest: Latest, events: list[AlarmGroup]) -> list[ShownMode]:
    """Return the current modes, worst first, and then the last few that have gone."""
    reach_hz, dashboard = latest.settings.tracking.reach_hz, latest.settings.dashboard
    recent = [
        trend
        for trend in latest.modes.values()
        if -dashboard.stale_s <= latest.age_s(trend.record) <= dashboard.trend_s
    ]
    dead = {site for site in {trend.record.site for trend in recent} if latest.fault_of(site)}
    recent.sort(key=lambda t: (t.past[0].time, t.record.mode_id))
    recent.sort(key=lambda t: (t.record.site in dead, not latest.is_current(t.record)))
    modes: list[ShownMode] = []
    for trend in recent:
        record, current = trend.record, latest.is_current(trend.record)
        for mode in modes:
            std_hz = math.hypot(mode.record.frequency_std_hz, record.frequency_std_hz)
            apart_hz = abs(mode.record.frequency_hz - record.frequency_hz)
            near = apart_hz <= reach_hz(record.frequency_hz, std_hz)
            if near and all(member.record.site != record.site for member in mode.members):
                if mode.record.time - record.time <= 2 * _BREAK_S:
                    mode.members.append(trend)
                break
        else:
            modes.append(ShownMode([trend], current))
    alarms = [group.lead.told for group in events if group.open]
    for mode, alarm in product(modes, alarms):
        networks = (member.record.network for member in mode.members)
        near = abs(alarm.frequency_hz - mode.record.frequency_hz) <= reach_hz(
            alarm.frequency_hz, math.inf
        )
        mode.alarmed |= alarm.mode_id in mode.ids or (near and alarm.network in networks)
    now = [mode for mode in modes if mode.current]
    now.sort(key=lambda mode: (not mode.alarmed, mode.record.damping_ratio_pct))
    gone = [m for m in modes if not m.current and len(m.members[0].past) >= _WORTH_RECALLING]
    gone.sort(key=lambda mode: -mode.record.time)
    return now[:_MOST_SHOWN] + gone[:_MOST_PAST]


def choose(
    modes: list[ShownMode], wanted: str | None, events: list[AlarmGroup]
) -> ShownMode | None:
    """Choose the mode asked for, or else the worst open alarm's, or else the first."""
    alarmed = (episode.told.mode_id for group in events for episode in group.open)
    found = (mode for mode_id in (wanted, *alarmed) for mode in modes if mode_id in mode.ids)
    return next(found, modes[0] if modes else None)


def describe_mode(latest: Latest, mode: ShownMode) -> dict[str, Any]:
    record = mode.record
    stale = bool(latest.fault_of(record.site))
    note = record.kind if mode.current else f"{format_duration(latest.age_s(record))} ago"
    if record.harmonic_of_hz:
        note += f", harmonic of {format_frequency(record.harmonic_of_hz)}"
    if record.alias_hz:
        note += f", may be an alias of {format_frequency(record.alias_hz)}"
    level = mode.zone(record.damping_ratio_pct, latest.settings.alarms)
    return {
        "id": record.mode_id,
        "label": f"{record.name or ''} {format_frequency(record.frequency_hz)}".strip(),
        "reading": format_percent(record.damping_ratio_pct),
        "current": mode.current,
        "note": "stale" if stale else note,
        "level": level if mode.current and not stale else "unknown",
        "frequency": round(record.frequency_hz, 4),
        "damping": round(record.damping_ratio_pct, 2),
        "dampingStd": round(record.damping_ratio_std_pct, 2),
    }


def describe_chosen(latest: Latest, mode: ShownMode) -> dict[str, Any]:
    record, past, settings = mode.record, mode.members[0].past, latest.settings
    end_s = record.time + max(latest.age_s(record), 0)
    start_s = max(min(past[0].time, max(end_s - 60, 0)), end_s - settings.dashboard.trend_s)
    breaks = (
        b.time - a.time > _BREAK_S + settings.ambient.every_s * (b.kind == "ambient")
        for a, b in pairwise(past)
    )
    shape = _join_shapes(mode)
    return {
        "id": record.mode_id,
        "clock": {"start": start_s, "end": end_s + 1, "dated": is_dated(end_s)},
        "trend": {
            "label": "",
            "t": [m.time - start_s for m in past],
            "run": list(accumulate(breaks, initial=0)),
            "damping": [round(m.damping_ratio_pct, 2) for m in past],
            "dampingStd": [round(m.damping_ratio_std_pct, 2) for m in past],
            "frequency": [round(m.frequency_hz, 4) for m in past],
            "frequencyStd": [round(m.frequency_std_hz, 4) for m in past],
        },
        "shape": _draw_thinned_compass(shape) if shape else None,
    }


def _draw_thinned_compass(shape: list[ShapeEntry]) -> dict[str, Any]:
    """Draw the compass from the strongest signals and an even sample of the rest.

    That is quick to draw, and still shows every side of the swing.
    """
    ranked = sorted(shape, key=lambda entry: -entry.amplitude)
    every = math.ceil(len(ranked) / _ARROWS)
    kept = [nth for nth in range(len(ranked)) if nth < _ARROWS / 2 or nth % every == 0]
    drawn = compass([ranked[nth] for nth in kept], 0)
    for arrow in drawn["chart"]["arrows"]:
        arrow["rank"] = kept[arrow["rank"] - 1] + 1
    return drawn | {"signals": len(ranked)}


def _join_shapes(mode: ShownMode) -> list[ShapeEntry]:
    """Join every site's signals in the leading unit, with their phases referred to one time.

    A site that only hears of the mode names its origin as the channel, and knows no phase.
    """
    records = [member.record for member in mode.members]
    records = [r for r in records if r.shape and r.shape[0].channel != r.origin]
    if not records:
        return []
    ((unit, _),) = Counter(record.shape[0].unit for record in records).most_common(1)
    entries = []
    for record in records:
        own = [entry for entry in record.shape if entry.unit == unit]
        if turn_deg := 360 * record.frequency_hz * (mode.record.time - record.time):
            own = [replace(entry, phase_deg=entry.phase_deg + turn_deg) for entry in own]
        entries += own
    return entries
