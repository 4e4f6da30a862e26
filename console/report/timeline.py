"""This section shows the verdict of every second, and the course of each alarm."""

import math
from itertools import groupby
from typing import Any

import numpy as np

from modewatch.connectors.events.event import GridEvent
from modewatch.console.report.contents import ReportContents
from modewatch.console.report.statuses import HEALTHY, UNKNOWN, UNRECORDED_PRIORITY
from modewatch.schemas.records import PRIORITIES

_EVENTS = 12
_STEPS = 8  # listed for one alarm
_STRETCHES = 600  # along one bar: each is at least a pixel wide
_LEVELS = ("healthy", "assessing", "unknown", *PRIORITIES)  # from best to worst


def describe(contents: ReportContents) -> dict[str, Any]:
    events = contents.pick_worst(_EVENTS)
    rows = [{"label": "Verdict", "spans": _spans(_levels(contents))}]
    for event in events:
        facts = contents.facts_of(event)
        label = f"{facts.number} · {'band' if event.kind == 'band' else facts.frequency}"
        rows.append({"label": label, "spans": _spans(_priorities([event], contents))})
    return {
        "events": events,
        "courses": [_list_steps(event) for event in events],
        "unlisted": len(contents.events) - len(events),
        "chart": {"rows": rows},
    }


def _list_steps(event: GridEvent) -> dict[str, Any]:
    """List an alarm's course, and cut a long one to its start, its highest priority and its end."""
    steps = records = event.lead.records
    if len(records) > _STEPS:
        highest = max(records, key=lambda record: PRIORITIES.index(record.priority))
        chosen = [*records[: _STEPS - 2], highest, event.last]
        steps = [record for record in records if record in chosen]
    return {"event": event, "steps": steps, "skipped": len(records) - len(steps)}


def _levels(contents: ReportContents) -> np.ndarray:
    """Return each window's index in _LEVELS."""
    verdicts, priorities = contents.verdicts, _priorities(contents.events, contents)
    assessing = contents.tally.mark_assessing(contents.recording.windows)
    conditions = {
        UNRECORDED_PRIORITY: verdicts > UNKNOWN,
        "unknown": verdicts != HEALTHY,
        "assessing": assessing,
    }
    levels = np.select(list(conditions.values()), list(map(_LEVELS.index, conditions)))
    return np.where((verdicts > UNKNOWN) & (priorities >= 0), priorities, levels)


def _priorities(events: list[GridEvent], contents: ReportContents) -> np.ndarray:
    """Return the index in _LEVELS of each window's highest priority, or -1 where none was open."""
    ranks, origin_s = np.full(len(contents.verdicts), -1), contents.clock.start_s
    for event in events:
        for windows, priority in contents.list_priorities(event):
            own = ranks[windows.start - origin_s : windows.stop - origin_s]
            np.maximum(own, _LEVELS.index(priority), out=own)
    return ranks


def _spans(ranks: np.ndarray) -> list[dict[str, Any]]:
    """Return runs of one verdict. Of windows merged to bound their number, the worst stands."""
    length = math.ceil(len(ranks) / _STRETCHES)
    spans, start = [], 0
    for rank, run in groupby(np.maximum.reduceat(ranks, np.arange(0, len(ranks), length))):
        end = min(start + length * len(list(run)), len(ranks))
        if rank >= 0:
            spans.append({"level": _LEVELS[rank], "start": start, "end": end})
        start = end
    return spans
