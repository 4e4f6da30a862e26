"""The reports' templates are filled here. All text is escaped, unless a template marks it safe."""

from functools import cache
from pathlib import Path

import msgspec
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from modewatch.console import wording
from modewatch.console.charts import STATIC
from modewatch.console.report import exceptions
from modewatch.console.report.basis import ReportBasis
from modewatch.schemas.records import PRIORITIES

_HERE = Path(__file__).parent


def fill_template(name: str, contents: ReportBasis, /, **values: object) -> str:
    """Fill a page that extends base.html."""
    values |= {"contents": contents, "recording": contents.recording, "clock": contents.clock}
    return _templates().get_template(name).render(values)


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
        amplitude=wording.format_amplitude,
        script_json=_script_json,
    )
    environment.globals.update(
        exception_headings=exceptions.HEADINGS,
        notice_titles=wording.NOTICE_TITLES,
        priorities=PRIORITIES,
        static=lambda name: Markup((STATIC / name).read_text("utf-8")),
    )
    return environment
