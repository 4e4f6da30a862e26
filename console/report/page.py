"""Put the sections, the look and the chart code into one page."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from modewatch.connectors.recording import Recording
from modewatch.console import wording
from modewatch.console.charts import STATIC, plotly_js
from modewatch.console.report import (
    ambient,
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
from modewatch.console.report.verdict import compose_headline
from modewatch.schemas.records import AlarmRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.estimation.span.records import SpanRecords

_HERE = Path(__file__).parent

# In the order of the page. Each gives the values that templates/<name>.html sees as `section`.
_SECTIONS = {
    "notices": notices.describe,
    "signals": signals.describe,
    "spectra": spectra.describe,
    "sources": sources.describe,
    "trends": trends.describe,
    "shapes": shapes.describe,
    "ambient": ambient.describe,
    "timeline": timeline.describe,
    "quality": quality.describe,
}


def render_report(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
    settings: Settings,
) -> str:
    """Return the whole page, to be saved as UTF-8.

    Records may come in any order, and some may lack a shape. With neither alarms nor statuses the
    page presents an estimate, and passes no verdict on the grid.
    """
    findings = gather_contents(recording, modes, alarms, statuses, settings)
    sections = {name: describe(findings, settings) for name, describe in _SECTIONS.items()}
    return _page(findings, sections, settings)


def render_span_report(recording: Recording, found: "SpanRecords", settings: Settings) -> str:
    """Return the page for the estimate of one span."""
    findings = span.gather_span_contents(recording, found)
    sections = {"span": span.describe(found, findings, settings)}
    for name in ("shapes" if found.modes else "signals", "quality"):
        sections[name] = _SECTIONS[name](findings, settings)
    return _page(findings, sections, settings)


def _page(findings: ReportContents, sections: dict[str, Any], settings: Settings) -> str:
    blocks = findings.recording.blocks
    page = _templates().get_template("page.html")
    return page.render(
        findings=findings,
        clock=findings.clock,
        headline=compose_headline(findings),
        levels=settings.alarms,
        channels=sum(len(block.channels) for block in blocks),
        rates_hz=sorted({block.rate_hz for block in blocks}),
        sections=sections,
        style=(STATIC / "modewatch.css").read_text("utf-8"),
        scripts=[path.read_text("utf-8") for path in (plotly_js(), STATIC / "charts.js")],
    )


def _script_json(value: object) -> Markup:
    """Return JSON that cannot end its <script> element. NaN becomes null, which breaks a line."""
    return Markup(msgspec.json.encode(value).decode().replace("<", "\\u003c"))


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        optimized=False,  # each template runs once, so compiling is the larger cost
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        amount=wording.format_amount,
        counted=wording.format_count,
        duration=wording.format_duration,
        figure=wording.format_number,
        percent=wording.format_percent,
        swing=wording.format_swing,
        script_json=_script_json,
    )
    return environment
