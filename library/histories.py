"""These functions give a history's tables, and make studies of it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa
from msgspec.structs import asdict

from modewatch.analyses import Time, unwrap_time
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.tables import (
    HistoryQuery,
    Step,
    TableName,
    parse_period,
    read_table,
)
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.pipelines import studies
from modewatch.pipelines.archives.history import fill_history, open_history
from modewatch.pipelines.archives.output import StatusRun
from modewatch.results import ReplayResult, tabulate
from modewatch.schemas.errors import InputError

HistorySource: TypeAlias = str | PathLike[str] | ReplayResult


@dataclass(frozen=True, repr=False)
class StudyResult:
    """The line is damping_ratio_pct = intercept_pct + slope · the signal's mean.

    `slope_low` and `slope_high` are the ends of the slope's 95% confidence interval.
    """

    mode: str
    signal: str
    unit: str
    intercept_pct: float
    slope: float
    slope_low: float
    slope_high: float
    conclusion: str
    points: pa.Table

    def __repr__(self) -> str:
        return self.conclusion


def history(
    source: HistorySource,
    *,
    mode: str | float | None = None,
    since: Time = None,
    until: Time = None,
    table: TableName | None = None,
    signal: str | None = None,
    step: Step | None = None,
) -> pa.Table:
    """Return a table of a history, by default each ambient mode's estimates over time.

    Args:
        source: A replay's output folder, a monitor's state folder, or the result of `replay`.
        mode: Only this mode, given by its name or its frequency in Hz.
        since: When the period begins, as seconds on the data's clock or as a date, by default UTC.
        until: When it ends.
        table: Which table. "signals" sums up each signal, unless `signal` names one.
        signal: One signal to follow over time, such as "Ash P".
        step: The time that a row stands for. The default suits the period.
    """
    query = HistoryQuery(table, str(mode) if mode else None, signal, *_unwrap((since, until)), step)
    with _open(source) as opened:
        row_type, rows = read_table(opened, query)
    return tabulate(rows, row_type)


def study_damping(
    source: HistorySource, mode: str | float, signal: str, *, since: Time = None, until: Time = None
) -> StudyResult:
    """Fit a mode's damping against a signal's mean. The arguments are those of `history`."""
    with _open(source) as opened:
        period = parse_period(opened, *_unwrap((since, until)))
        study = studies.study_damping(opened, str(mode), signal, period)
    return StudyResult(**asdict(study) | {"points": tabulate(study.points, studies.StudyPoint)})


def compare_periods(
    source: HistorySource,
    first: tuple[Time, Time],
    second: tuple[Time, Time],
    *,
    mode: str | float | None = None,
) -> pa.Table:
    """Say for each mode whether its damping differs between two periods, each (since, until)."""
    with _open(source) as opened:
        before, after = (parse_period(opened, *_unwrap(ends)) for ends in (first, second))
        found = studies.compare_periods(opened, before, after, str(mode) if mode else None)
    return tabulate(found, studies.PeriodComparison)


def _unwrap(ends: tuple[Time, Time]) -> tuple[float | str | None, float | str | None]:
    try:
        since, until = (None if end is None else unwrap_time(end) for end in ends)
    except (TypeError, ValueError):
        raise InputError(f"{ends!r} is no period; give its two ends as seconds or dates") from None
    return since, until


@contextmanager
def _open(source: HistorySource) -> Iterator[HistoryReader]:
    if isinstance(source, ReplayResult):
        writer = HistoryWriter(None, source.settings)
        runs = (StatusRun(status.time, 1, status, {}) for status in source.statuses)
        fill_history(writer, [*source.modes, *source.bands], runs, source.alarms)
        opened = HistoryReader(writer.database)
    elif isinstance(source, str | PathLike):
        opened = open_history(Path(source).expanduser())
    else:
        raise InputError(
            f"expected a folder or the result of modewatch.replay, not {type(source).__name__}"
        )
    with closing(opened):
        yield opened
