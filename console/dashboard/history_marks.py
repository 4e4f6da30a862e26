"""The history's rows become lines, lapses and marks here, few enough for a chart to draw."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from msgspec import Struct

from modewatch.connectors.history.layout import find_row_start
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.rows import CoverageRow, EventBrief, ModeRow, SignalRow

_PLACES = 300  # across a chart. Events of one priority in one place share a mark.


class Lapse(Struct, frozen=True):
    """For so many `seconds` between these times, the grid was not watched, or only partly."""

    start: float
    end: float
    seconds: float

    @property
    def is_unbroken(self) -> bool:
        return self.seconds >= self.end - self.start


class EventMark(Struct, frozen=True):
    first: EventBrief
    count: int
    end: float  # of the last to end, or of the period if one is open


def list_lapses(coverage: Iterable[CoverageRow], column: str) -> list[Lapse]:
    """Join neighbouring rows that are all lapse, and those that have some."""
    rows = (Lapse(row.start, row.end, getattr(row, column)) for row in coverage)
    runs = groupby(rows, key=lambda row: (row.seconds > 0, row.is_unbroken))
    lapses = [list(run) for (has_some, _), run in runs if has_some]
    return [Lapse(run[0].start, run[-1].end, sum(row.seconds for row in run)) for run in lapses]


def mark_events(events: Iterable[EventBrief], period: Period) -> list[EventMark]:
    groups: dict[tuple[str, int], list[EventBrief]] = defaultdict(list)
    for event in events:
        place = int(_PLACES * (event.start - period.since_s) / period.length_s)
        groups[event.priority, place].append(event)
    return [
        EventMark(own[0], len(own), max(period.until_s if e.end is None else e.end for e in own))
        for own in groups.values()
    ]


def trace_rows(
    rows: Sequence[ModeRow] | Sequence[SignalRow],
    columns: Sequence[str],
    period: Period,
    unwatched: Iterable[Lapse],
) -> dict[str, Any]:
    """Return `t`, the middle of each row's time, and those columns, with None at each gap.

    There is a gap where a row is missing, and where a time that was not watched begins.
    """
    lapses_s = [lapse.start for lapse in unwatched if lapse.is_unbroken]
    points: list[Sequence[float | None]] = []
    next_start_s, lapses_before = 0.0, 0
    for row in rows:
        start_s = find_row_start(row.time, row.step_s)
        middle_s = max(row.time - row.measured_s / 2, start_s)
        middle_s = min(max(middle_s, period.since_s), period.until_s)
        lapses = bisect_left(lapses_s, middle_s)
        if points and (start_s > next_start_s or lapses > lapses_before):
            points.append([None] * (1 + len(columns)))
        points.append([middle_s, *(getattr(row, name) for name in columns)])
        next_start_s, lapses_before = start_s + row.step_s, lapses
    trace = {name: [point[k] for point in points] for k, name in enumerate(["t", *columns])}
    return trace | {"steps_s": sorted({row.step_s for row in rows})}
