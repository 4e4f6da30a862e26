"""Events that recur at one frequency and place are grouped here."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import median, mode

from modewatch.connectors.history.rows import EventBrief, Recurrence
from modewatch.schemas.records import PRIORITIES

_SAME_FREQUENCY = 0.05  # as a share of it


def group_events(events: Iterable[EventBrief]) -> list[Recurrence]:
    """Return the groups of two or more, the largest first.

    A source is not found every time, so events that were largest at one PMU are of one place too.
    """
    groups: list[list[EventBrief]] = []
    by_place: dict[tuple[str, str | None], list[list[EventBrief]]] = defaultdict(list)
    for event in sorted(events, key=lambda event: event.frequency_hz):
        places = [(event.kind, name) for name in (event.place, event.peak_pmu) if name]
        lowest_hz = event.frequency_hz / (1 + 2 * _SAME_FREQUENCY)
        latest = (group for place in places for group in by_place[place][-1:])
        if not (group := next((g for g in latest if g[0].frequency_hz >= lowest_hz), None)):
            groups.append(group := [])
            for place in places:
                by_place[place].append(group)
        group.append(event)
    return sorted((_sum_up(own) for own in groups if own[1:]), key=lambda group: -group.events)


def _sum_up(events: list[EventBrief]) -> Recurrence:
    unit = mode(event.peak_unit for event in events)
    peaks = (e.peak_amplitude for e in events if e.peak_unit == unit and e.peak_amplitude)
    return Recurrence(
        frequency_hz=median(event.frequency_hz for event in events),
        place=mode(event.place for event in events),
        kind=events[0].kind,
        events=len(events),
        first=min(event.start for event in events),
        last=max(event.start for event in events),
        priority=max((event.priority for event in events), key=PRIORITIES.index),
        peak_amplitude=max(peaks, default=None),
        peak_unit=unit,
    )
