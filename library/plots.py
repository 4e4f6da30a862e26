"""Results are drawn here as plotly figures, from the series and in the colours of the report."""

import re
import textwrap
from functools import cache
from html import escape
from typing import Any

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from modewatch.console.charts import STATIC
from modewatch.console.report import signals, timeline, trends
from modewatch.console.report.contents import ReportContents
from modewatch.console.report.span import pick_strongest_signals
from modewatch.console.wording import Clock
from modewatch.estimation.span.records import SpanRecords

_TITLE_WIDTH = 110  # characters
_PANEL_HEIGHT = 190  # pixels
_DAMPING_NAMES = {"alert": "poor", "alarm": "very poor"}
_PRIORITY_COLOURS = {"low": "alert", "medium": "alarm", "high": "critical"}


def plot_replay(contents: ReportContents, title: str) -> Figure:
    """Draw a signal, the modes' frequency and damping, and each second's verdict, against time."""
    clock = contents.clock
    panels = signals.describe(contents)["panels"][:1]
    heading = "".join(_escape(f"{panel['pmu']}, {panel['channel'].name}") for panel in panels)
    figure = _make_figure([heading, "", "", ""], [1, 1, 1, 0.15], title, clock)
    for panel in panels:
        _add_line(figure, 1, panel["whole"]["measured"], clock, "measured", 1, showlegend=False)
        figure.update_yaxes(title_text=_escape(panel["whole"]["unit"]), row=1)
        if (onset_s := panel["whole"].get("onset", 0)) > 0:
            drawn = np.array(panel["whole"]["measured"]["y"], float)
            mark = {"t": [onset_s] * 2, "y": [np.fmin.reduce(drawn), np.fmax.reduce(drawn)]}
            _add_line(figure, 1, mark, clock, "muted", 1, name="onset", line_dash="dash")

    charts = {
        "": trends.describe(contents)["chart"],
        ", ambient": trends.describe_ambient(contents)["chart"],
    }
    for kind, chart in charts.items():
        symbol = "circle-open" if kind else "circle"
        for order, mode in enumerate(chart["modes"]):
            _add_mode(figure, mode, clock, mode["label"] + kind, f"mode-{order}", symbol)
        if chart["others"]["t"]:
            _add_mode(figure, chart["others"], clock, f"other modes{kind}", "measured", symbol)
    _add_levels(figure, contents)
    _add_verdicts(figure, timeline.describe(contents)["chart"]["rows"][0]["spans"], clock)
    figure.update_yaxes(title_text="Frequency, Hz", row=2)
    figure.update_yaxes(title_text="Damping, %", row=3)
    figure.update_xaxes(range=list(_place([0, clock.end_s - clock.start_s], clock)))
    return figure


def plot_estimate(found: SpanRecords, contents: ReportContents, title: str) -> Figure:
    """Draw the fit over each mode's strongest signal, or with no mode the first signal alone."""
    span, clock = found.selection, contents.clock
    t = span.start_s - clock.start_s + np.arange(span.y.shape[1]) / span.rate_hz
    shown = pick_strongest_signals(found) or [int(np.isfinite(span.y).sum(axis=1).argmax())]
    headings = [_escape(f"{span.signals[m].pmu}, {span.signals[m].channel.name}") for m in shown]
    figure = _make_figure(headings, [1] * len(shown), title, clock)
    for row, m in enumerate(shown, 1):
        lines = {"measured": (span.y[m], 4), "fitted": (found.estimate.fitted[m], 1.5)}
        for name, (values, width) in lines.items():
            if np.isfinite(values).any():
                legend = {"name": name, "legendgroup": name, "showlegend": row == 1}
                _add_line(figure, row, signals.line(t, values), clock, name, width, **legend)
        figure.update_yaxes(title_text=_escape(span.signals[m].channel.unit), row=row)
    figure.update_traces(opacity=0.55, selector={"name": "measured"})
    return figure


def _make_figure(headings: list[str], heights: list[float], title: str, clock: Clock) -> Figure:
    rows, lines = len(headings), textwrap.wrap(title, _TITLE_WIDTH)
    figure = make_subplots(
        rows,
        shared_xaxes=True,
        subplot_titles=headings,
        row_heights=heights,
        vertical_spacing=(0.2 if all(headings) else 0.12) / rows,
    )
    top = 50 + 18 * len(lines)
    text = "<br>".join(map(_escape, lines))
    height = top + 60 + round(_PANEL_HEIGHT * sum(heights))
    figure.update_layout(
        template="plotly_white",
        title={"text": text, "font_size": 13, "y": 1 - 20 / height, "yanchor": "top"},
        height=height,
        margin={"t": top, "b": 60},
    )
    figure.update_annotations(font_size=12)
    figure.update_xaxes(title_text=f"Time, {clock.axis[1] if clock.dated else 's'}", row=rows)
    return figure


def _add_line(
    figure: Figure,
    row: int,
    series: dict[str, Any],
    clock: Clock,
    colour: str,
    width: float,
    **options: Any,
) -> None:
    line = {"color": _read_colours()[colour], "width": width}
    x = _place(series["t"], clock)
    figure.add_scatter(x=x, y=series["y"], mode="lines", line=line, row=row, col=1, **options)


def _add_mode(
    figure: Figure, mode: dict[str, Any], clock: Clock, name: str, colour: str, symbol: str
) -> None:
    for row, quantity in (2, "frequency"), (3, "damping"):
        figure.add_scatter(
            x=_place(mode["t"], clock),
            y=mode[quantity],
            mode="markers",
            marker={"color": _read_colours()[colour], "size": 5, "symbol": symbol},
            name=_escape(name),
            legendgroup=name,
            showlegend=row == 2,
            row=row,
            col=1,
        )


def _add_levels(figure: Figure, contents: ReportContents) -> None:
    """Draw the general damping levels, and those of each named mode that was seen with its own."""
    clock, owners = contents.clock, {contents.levels_at(None): ""}
    for track in *contents.tracks, *contents.ambient:
        owners.setdefault(contents.levels_at(track.typical.frequency_hz), f"{track.label}: ")
    for levels, owner in owners.items():
        for level, pct in ("alert", levels.alert_pct), ("alarm", levels.alarm_pct):
            limit = {"t": [0, clock.end_s - clock.start_s], "y": [pct, pct]}
            name = f"{_escape(owner)}{_DAMPING_NAMES[level]} under {pct:g}%"
            dash = "dash" if owner else "dot"
            _add_line(figure, 3, limit, clock, level, 1, name=name, line_dash=dash)


def _add_verdicts(figure: Figure, spans: list[dict[str, Any]], clock: Clock) -> None:
    for level in dict.fromkeys(span["level"] for span in spans):
        ends = [(span["start"], span["end"]) for span in spans if span["level"] == level]
        series = {
            "t": [t for start, end in ends for t in (start, end, end)],
            "y": ["Verdict", "Verdict", None] * len(ends),
        }
        colour = _PRIORITY_COLOURS.get(level, level)
        name = f"{level} priority" if level in _PRIORITY_COLOURS else level
        _add_line(figure, 4, series, clock, colour, 16, name=name)


def _place(offsets_s: list[float], clock: Clock) -> np.ndarray:
    """Return the places on the time axis for seconds since the recording's first window."""
    times_s = clock.start_s + np.array(offsets_s, float)
    if not clock.dated:
        return times_s
    return np.round((times_s + clock.axis[0]) * 1e3).astype("datetime64[ms]")


def _escape(text: str) -> str:
    """Escape a label, since plotly reads labels as a subset of HTML, links included."""
    return escape(text, quote=False)


@cache
def _read_colours() -> dict[str, str]:
    style = (STATIC / "modewatch.css").read_text("utf-8")
    return dict(re.findall(r"--([\w-]+): (#\w{6});", style))
