"""Alarms are grouped as an operator sees them: one oscillation, however many sites raised it."""

import math
from dataclasses import dataclass
from typing import Any

from modewatch.connectors.status.episodes import Episode
from modewatch.connectors.status.latest import Latest
from modewatch.console.wording import format_duration, format_moment, format_swing
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import PRIORITIES, AlarmRecord, Priority, rank

_RECENT = 50  # alarms that have ended


@dataclass
class AlarmGroup:
    episodes: list[Episode]
    open: list[Episode]
    lead: Episode  # the one that speaks for it

    @property
    def priority(self) -> Priority:
        told = (episode.told.priority for episode in self.open or self.episodes)
        return max(told, key=PRIORITIES.index)


def alarm_records(latest: Latest) -> list[AlarmRecord]:
    """Return the last record of each open alarm, then of those lately cleared.

    The newest comes first in both.
    """
    cleared = [episode.cleared for episode in latest.alarms.ended() if episode.cleared]
    return [*(e.told for e in latest.alarms.open()[::-1]), *cleared[-_RECENT:][::-1]]


def group_alarms(latest: Latest) -> list[AlarmGroup]:
    """Group the alarms, the open by priority and then severity, and the others newest first."""
    still_open = {id(episode): episode for episode in latest.alarms.open()}
    reach_hz = latest.settings.tracking.reach_hz

    def together(a: Episode, b: Episode) -> bool:
        lasts = [id(x) in still_open or x.last.time >= y.start_s for x, y in ((a, b), (b, a))]
        low_hz, high_hz = sorted((a.told.frequency_hz, b.told.frequency_hz))
        near = high_hz - low_hz <= reach_hz(high_hz, math.inf)
        return near and all(lasts) and a.told.site != b.told.site

    groups: list[list[Episode]] = []
    for episode in [*still_open.values(), *latest.alarms.ended()[-_RECENT:][::-1]]:
        if group := next((g for g in groups if any(together(episode, e) for e in g)), None):
            group.append(episode)
        else:
            groups.append([episode])

    def standing(episode: Episode) -> tuple[int, bool, int]:
        """Rank an episode for leading its group.

        A site ranks only its own lines as sources, and what lies beyond them may be another site.
        So the one that has the source leads, or else the one where the swing was largest.
        """
        told = episode.told
        trend = latest.modes.get((told.site, told.mode_id))
        largest_s = sum(mode.origin == told.site for mode in trend.past) if trend else 0
        has_source = any(source.side == "at" for source in told.sources[:1])
        return rank(told.severity) * (id(episode) in still_open), has_source, largest_s

    found = []
    for group in groups:
        opened = [episode for episode in group if id(episode) in still_open]
        found.append(AlarmGroup(group, opened, max(opened or group, key=standing)))

    def urgency(group: AlarmGroup) -> tuple[int, ...]:
        return (
            (PRIORITIES.index(group.priority), rank(group.lead.told.severity)) if group.open else ()
        )

    return sorted(found, key=urgency, reverse=True)


def describe_alarms(latest: Latest, found: list[AlarmGroup]) -> list[dict[str, Any]]:
    unrecorded = [
        {
            "level": status.verdict,
            "open": True,
            "title": alarm_id,
            "when": "",
            "message": "The monitor lists this alarm as open, but its record has not been found.",
            "notes": [status.site] if status.site else [],
        }
        for status, alarm_id in latest.alarms.unrecorded()
    ]
    return [*unrecorded, *map(_describe, found)][: 2 * _RECENT]


def _describe(group: AlarmGroup) -> dict[str, Any]:
    told, start_s = group.lead.told, min(episode.start_s for episode in group.episodes)
    when = f"since {format_moment(start_s)}"
    if not group.open:
        end_s = max(episode.last.time for episode in group.episodes)
        when = f"{format_moment(start_s)}, for {format_duration(end_s - start_s)}"
    notes = [f"{group.priority.capitalize()} priority"]
    if peak := (group.lead.last.peak or told.peak):
        notes.append(f"Peak {format_swing(peak.amplitude, peak.unit)} at {peak.pmu}")
    if told.alias_hz:
        notes.append(f"May be an alias of {format_frequency(told.alias_hz)}")
    if told.sources:
        first = told.sources[0]
        place = first.pmu if first.side == "at" else f"beyond {first.pmu} ({first.channel})"
        notes.append(f"Likely source: {place}")
    if told.cause != "unknown":
        notes.append(f"Looks {told.cause}")
    sites = sorted({e.told.site for e in group.open or group.episodes if e.told.site})
    if sites and told.site == told.network:
        notes.append(f"Sites: {', '.join(sites)}" if len(sites) <= 4 else f"{len(sites)} sites")
    elif told.network != "grid":
        notes.append(f"Network: {told.network}")
    worst = max((episode.worst for episode in group.episodes), key=rank)
    cleared = group.lead.cleared
    ending = cleared.message if cleared else "The monitor no longer lists it, and did not clear it."
    return {
        "level": told.severity if group.open else worst,
        "open": bool(group.open),
        "title": format_frequency(told.frequency_hz),
        "when": when,
        "message": told.message if group.open else ending,
        "notes": notes,
    }
