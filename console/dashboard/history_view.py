"""The History view asks here for a period's timeline, and for the lines of the tab that is open."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import asdict

from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.history.layout import DAY_S, HOUR_S
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import EventBrief, ModeRow, ModeSummary
from modewatch.connectors.history.tables import parse_period
from modewatch.console.charts import make_clock, zones
from modewatch.console.dashboard.history_marks import Lapse, list_lapses, mark_events, trace_rows
from modewatch.schemas.errors import InputError
from modewatch.schemas.limits import resolve_limits
from modewatch.schemas.settings import Settings

Asked = Callable[[str], str | None]  # gives a parameter of the request

_PRESETS_S = {
    "hour": HOUR_S,
    "day": DAY_S,
    "week": 7 * DAY_S,
    "month": 30 * DAY_S,
    "year": 365 * DAY_S,
    "all": None,
}
_MOST_POINTS = 1500  # of a line, so that a day is drawn by the minute
_MOST_COVERAGE_ROWS = 10_500  # so that a year's lapses are placed to the hour
_UNSAVED_S = 15  # a working monitor's newest seconds have yet to reach the history
_EVENT_REACH = 0.06  # an event is marked on the modes within this share of its frequency
_MODE_COLUMNS = (
    "damping_ratio_pct",
    "damping_ratio_std_pct",
    "lowest_damping_ratio_pct",
    "frequency_hz",
    "frequency_std_hz",
    "amplitude",
)
_SIGNAL_COLUMNS = "mean", *(f"{kind}_{n}" for kind in ("rms", "highest_rms") for n in range(1, 5))


def describe_history(
    history: HistoryReader, asked: Asked, settings: Settings, wall_s: float
) -> dict[str, Any]:
    """An empty history has no clock."""
    if not (extent := history.find_extent()):
        return {"clock": None}
    dated = is_dated(extent.until_s)
    # On a clock of dates the present is the wall's, so that a stopped monitor leaves a lapse.
    now_s = round(wall_s) if dated and wall_s > extent.until_s + _UNSAVED_S else extent.until_s
    period = _choose_period(history, asked, settings, extent._replace(until_s=now_s))
    coverage = history.read_coverage(period, history.choose_step(period, _MOST_COVERAGE_ROWS))
    period = Period(coverage[0].start, coverage[-1].end)  # as whole rows cover it
    unwatched, events = list_lapses(coverage, "unwatched_s"), history.list_events(period)
    view: dict[str, Any] = {
        "clock": make_clock(*period) | {"dated": dated},
        "now": now_s,
        "extent": extent,
        "unwatched": unwatched,
        "partly": list_lapses(coverage, "partly_watched_s"),
        "events": mark_events(events, period),
        "counts": Counter(event.priority for event in events),
    }
    lines, tab = _Lines(history, period, unwatched), asked("tab") or "damping"
    if tab in ("damping", "mode", "studies"):
        view |= _describe_modes(lines, events, settings, tab, asked("mode"))
    if tab in ("signals", "studies"):
        view["signals"] = list(map(str, history.list_signal_names()))
    if tab == "signals":
        view["signal"] = lines.trace_signal(asked("signal"))
    return view


def _choose_period(
    history: HistoryReader, asked: Asked, settings: Settings, whole: Period
) -> Period:
    """`whole` runs from the start of the history to the present."""
    first_s, now_s = whole
    if asked("from") or asked("to"):
        ends = asked("from"), asked("to") or now_s
        since_s, until_s = parse_period(history, *ends, settings.input.time_zone)
    elif (preset := asked("period") or "day") in _PRESETS_S:
        length_s = _PRESETS_S[preset]
        since_s, until_s = now_s - length_s if length_s else first_s, now_s
    else:
        raise InputError(f"the period must be one of {', '.join(_PRESETS_S)}, not {preset!r}")
    period = Period(max(since_s, min(first_s, 0)), min(until_s, now_s))
    if period.length_s <= 0:
        raise InputError("that period lies before the clock began, or has yet to begin")
    return period


class _Lines:
    """This reads a period's rows at the step that suits a chart, and makes lines of them."""

    def __init__(self, history: HistoryReader, period: Period, unwatched: list[Lapse]) -> None:
        self.history, self.period, self._unwatched = history, period, unwatched
        self._step_s = history.choose_step(period, _MOST_POINTS)

    def read_modes(self, names: Sequence[str]) -> dict[str, list[ModeRow]]:
        rows: dict[str, list[ModeRow]] = defaultdict(list)
        for row in self.history.read_modes(self.period, self._step_s, names) if names else ():
            rows[row.mode].append(row)
        return rows

    def trace_mode(self, rows: list[ModeRow]) -> dict[str, Any]:
        return trace_rows(rows, _MODE_COLUMNS, self.period, self._unwatched)

    def trace_signal(self, wanted: str | None) -> dict[str, Any] | None:
        names = (name for name in self.history.list_signal_names() if str(name) == wanted)
        if not (name := next(names, None)):
            return None
        rows = self.history.read_signal(self.period, self._step_s, name)
        trace = trace_rows(rows, _SIGNAL_COLUMNS, self.period, self._unwatched)
        return {"unit": name.unit, "trace": trace}


def _describe_modes(
    lines: _Lines, events: list[EventBrief], settings: Settings, tab: str, wanted: str | None
) -> dict[str, Any]:
    """The chosen mode is by default the least damped of those that last, a weak one first."""
    summaries = lines.history.list_modes(lines.period)
    levels = {own.mode: resolve_limits(settings, hz=own.frequency_hz) for own in summaries}
    dipped = [s for s in summaries if s.lowest_damping_ratio_pct < levels[s.mode].alert_pct]
    rows = lines.read_modes([own.mode for own in dipped])
    alerts = [event for event in events if event.kind == "ambient"]
    weak = {
        own.mode
        for own in dipped
        if _was_weak(rows[own.mode], levels[own.mode].alert_pct) or _list_near(alerts, own)
    }
    prominent = [own for own in summaries if own.lasting or own.mode in weak]
    if prominent and not wanted:
        wanted = min(
            prominent, key=lambda s: (not s.lasting, s.mode not in weak, s.damping_ratio_pct)
        ).mode
    drawn = {"damping": [own.mode for own in prominent], "mode": [wanted or ""]}.get(tab, [])
    rows |= lines.read_modes([name for name in drawn if name not in rows])

    def describe(summary: ModeSummary) -> dict[str, Any]:
        name = summary.mode
        mode = asdict(summary) | {"levels": zones(levels[name]), "weak": name in weak}
        if name in drawn:
            mode["trace"] = lines.trace_mode(rows[name])
            mode["events"] = mark_events(_list_near(events, summary), lines.period)
        return mode

    return {"modes": list(map(describe, summaries)), "chosen": wanted}


def _list_near(events: list[EventBrief], mode: ModeSummary) -> list[EventBrief]:
    reach_hz = _EVENT_REACH * mode.frequency_hz
    return [event for event in events if abs(event.frequency_hz - mode.frequency_hz) <= reach_hz]


def _was_weak(rows: list[ModeRow], alert_pct: float) -> bool:
    """A row's lowest estimate counts, since a day's mean would hide a bad quarter of an hour."""
    return any(r.lowest_damping_ratio_pct + 2 * r.damping_ratio_std_pct < alert_pct for r in rows)
