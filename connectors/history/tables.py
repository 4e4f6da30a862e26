"""The command, the route and the function named `history` all get their tables here."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from msgspec import Struct

from modewatch.connectors.clock_times import Timeline, is_dated, parse_time
from modewatch.connectors.history import rows
from modewatch.connectors.history.layout import STEPS_S
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.recurrence import group_events
from modewatch.schemas.errors import InputError

TableName = Literal[
    "modes", "summary", "shapes", "signals", "coverage", "quality", "events", "recurring"
]
Step = Literal["minute", "quarter", "hour", "day"]
TABLE_NAMES: tuple[TableName, ...] = get_args(TableName)
_STEPS_S: dict[str, int] = dict(zip(get_args(Step), STEPS_S, strict=True))
_LATEST_S = 1e12


class HistoryQuery(NamedTuple):
    """This is what a user asks of the history, in the user's words."""

    table: str | None = None  # by default the modes, or the signals if one is named
    mode: str | None = None
    signal: str | None = None
    since: str | float | None = None
    until: str | float | None = None
    step: str | None = None


class HistoryTable(NamedTuple):
    row_type: type[Struct]
    rows: Sequence[Struct]


def read_table(
    history: HistoryReader, query: HistoryQuery, time_zone: str | None = None
) -> HistoryTable:
    period = parse_period(history, query.since, query.until, time_zone)
    if query.step and query.step not in _STEPS_S:
        raise InputError(f"the step must be one of {', '.join(_STEPS_S)}, not {query.step!r}")
    step_s = _STEPS_S[query.step] if query.step else history.choose_step(period)
    modes = history.list_namesakes(history.find_mode(query.mode), period) if query.mode else None
    match query.table or ("signals" if query.signal else "modes"):
        case "modes":
            return HistoryTable(rows.ModeRow, history.read_modes(period, step_s, modes))
        case "summary":
            found = [own for own in history.list_modes(period) if not modes or own.mode in modes]
            return HistoryTable(rows.ModeSummary, found)
        case "shapes":
            modes = modes or [own.mode for own in history.list_modes(period) if own.lasting]
            return HistoryTable(rows.MeanShapeRow, history.read_shapes(period, modes))
        case "signals" if query.signal:
            signal = history.find_signal(query.signal)
            return HistoryTable(rows.SignalRow, history.read_signal(period, step_s, signal))
        case "signals":
            return HistoryTable(rows.SignalRow, history.list_signals(period))
        case "coverage":
            return HistoryTable(rows.CoverageRow, history.read_coverage(period, step_s))
        case "quality":
            return HistoryTable(rows.QualityRow, history.list_quality(period))
        case "events":
            return HistoryTable(rows.EventBrief, history.list_events(period))
        case "recurring":
            return HistoryTable(rows.Recurrence, group_events(history.list_events(period)))
    raise InputError(f"the table must be one of {', '.join(TABLE_NAMES)}, not {query.table!r}")


def parse_period(
    history: HistoryReader,
    since: str | float | None,
    until: str | float | None,
    time_zone: str | None = None,
) -> Period:
    """Take seconds on the data's clock, or dates. An end that is not given is the history's."""
    first_s, last_s = history.find_extent() or (0, 0)
    dated = not last_s or is_dated(last_s)
    timeline = Timeline("the history", range(int(first_s), int(last_s)), dated, time_zone)
    ends_s = [
        None if end in (None, "") else parse_time(str(end), timeline) for end in (since, until)
    ]
    return history.choose_period(*(end and min(max(end, -_LATEST_S), _LATEST_S) for end in ends_s))
