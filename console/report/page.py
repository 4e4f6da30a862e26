"""Put the sections, the look and the chart code into one page."""

import html
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.console.charts import plotly_js
from modewatch.console.report import (
    energy,
    notices,
    quality,
    shapes,
    signals,
    sources,
    span,
    spectra,
    timeline,
    trends,
)
from modewatch.console.report.contents import ReportContents, gather_contents
from modewatch.console.report.templating import fill_template
from modewatch.console.report.verdict import compose_headline
from modewatch.schemas.records import AlarmRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.estimation.span.records import SpanRecords
_TITLE = re.compile(r"<title>[^<·]* · ([^<]*) · modewatch</title>")
_HEAD_BYTES = 4096


class PageContext(NamedTuple):
    """A page that belongs to a long recording's report says so, and shares its chart library."""

    note: str
    report_url: str
    plotly_url: str


# In the order of the page. Each gives the values that templates/<name>.html sees as `section`.
_SECTIONS: dict[str, Callable[[ReportContents], Any]] = {
    "signals": signals.describe,
    "sources": sources.describe,
    "energy": energy.describe,
    "spectra": spectra.describe,
    "trends": trends.describe,
    "shapes": shapes.describe,
    "ambient": trends.describe_ambient,
    "timeline": timeline.describe,
    "exceptions": lambda contents: contents.exceptions,
    "notices": notices.describe,
    "quality": quality.describe,
}


def render_report(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
    settings: Settings,
    partial: bool = False,
) -> str:
    """Return the whole page, to be saved as UTF-8.

    Records may come in any order, and some may lack a shape. With neither alarms nor statuses the
    page presents an estimate, and passes no verdict on the grid. It is `partial` if it is about an
    event that went on after the recording.
    """
    contents = gather_contents(recording, modes, alarms, statuses, settings)
    return render_contents(contents, partial=partial)


def render_contents(
    contents: ReportContents, context: PageContext | None = None, partial: bool = False
) -> str:
    sections = {name: describe(contents) for name, describe in _SECTIONS.items()}
    return _page(contents, sections, context, partial)


def render_span_report(recording: Recording, found: "SpanRecords", settings: Settings) -> str:
    """Return the page for the estimate of one span."""
    contents = span.gather_span_contents(recording, found, settings)
    sections = {"span": span.describe(found, contents)}
    for name in ("shapes" if found.modes else "signals", "quality"):
        sections[name] = _SECTIONS[name](contents)
    return _page(contents, sections)


def _page(
    contents: ReportContents,
    sections: dict[str, Any],
    context: PageContext | None = None,
    partial: bool = False,
) -> str:
    return fill_template(
        "page.html",
        contents,
        context=context,
        partial=partial,
        headline=compose_headline(contents),
        sections=sections,
        plotly="" if context else plotly_js().read_text("utf-8"),
    )


def describe_replacement(path: Path, recording: RecordingOutline) -> str:
    """Return a sentence if `path` holds another recording's report, and otherwise nothing."""
    head = ""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES).decode(errors="replace")
    found = _TITLE.search(head)
    name = html.unescape(found[1]) if found else recording.name
    return "" if name == recording.name else f"This replaced the results for {name}."
