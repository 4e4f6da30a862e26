"""Write the manual's page of settings from the settings model. Run this module to print it."""

import re
import sys
from collections.abc import Iterator

from pydantic.fields import FieldInfo

from modewatch.console.printing.settings_text import (
    describe_section,
    describe_setting,
    find_section,
    format_value,
)
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.section import Section, is_retired

COMMAND = "python -m modewatch.console.printing.settings_reference > docs/reference/settings.md"

_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_INTRODUCTION = f"""\
# Settings

<!-- Do not edit this page. Change schemas/settings/, and then run:
{COMMAND}
-->

No setting is required. Give a TOML file with `--config FILE`, or one setting with
`--set SECTION.KEY=VALUE`. A misspelt setting is refused. `modewatch init` prints a file to start
from, with the settings that people often change, or with all of them if you add `--all`. The
[glossary](glossary.md) explains the terms.

```toml
version = 1  # of the file's layout

[alarms]
alert_pct = 6

[[known_modes]]  # double brackets mark a table that may be repeated
name = "North-South A"
frequency_hz = 0.25
```
"""
_RETIRED = """\
## Retired settings

A file that gives one of these still loads, with a note. They have no effect.
"""


def write_settings_reference() -> str:
    """Return the page as Markdown."""
    return "\n".join(
        [_INTRODUCTION, *_write_sections(Settings), _RETIRED, *_write_retired(Settings), ""]
    )


def _write_sections(parent: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in parent.model_fields.items():
        if model := find_section(field):
            path = prefix + name
            yield f"## `[{path}]`\n" if field.annotation is model else f"## `[[{path}]]`\n"
            yield f"{describe_section(field)}\n"
            yield "| setting | default | range | meaning |\n| --- | --- | --- | --- |"
            for key, setting in model.model_fields.items():
                if not (find_section(setting) or is_retired(setting)):
                    yield _write_row(key, setting)
            yield ""
            yield from _write_sections(model, f"{path}.")


def _write_retired(parent: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in parent.model_fields.items():
        if model := find_section(field):
            yield from _write_retired(model, f"{prefix}{name}.")
        elif is_retired(field):
            yield f"- `{prefix}{name}`. {field.description}"


def _write_row(name: str, field: FieldInfo) -> str:
    if field.is_required():
        default = "required"
    else:
        default = "unset" if field.default is None else f"`{format_value(field.default)}`"
    bounds = ", ".join(
        f"{sign} {format_value(getattr(constraint, bound))}"
        for constraint in field.metadata
        for bound, sign in _BOUNDS.items()
        if hasattr(constraint, bound)
    )
    # Markdown would take the name of a table for a link.
    meaning = re.sub(r"\[+\w+\]+", r"`\g<0>`", describe_setting(field))
    return f"| `{name}` | {default} | {bounds} | {meaning} |"


if __name__ == "__main__":
    sys.stdout.buffer.write(write_settings_reference().encode())
