"""Write settings as a commented TOML file, from the settings model itself."""

import textwrap
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

import tomli_w
from pydantic.fields import FieldInfo

from modewatch.console.printing.terminal import plain
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.section import Section, is_advanced, is_retired

# These sections come first, because people change them most.
_FIRST = (
    "alarms",
    "floors",
    "grid",
    "signals",
    "limits",
    "known_modes",
    "exceptions",
    "bands",
    "responses",
    "input",
    "gateway",
    "dashboard",
    "webhook",
    "recorder",
    "kafka",
    "topics",
    "live",
    "graph",
    "sites",
    "links",
    "exchange",
    "dataflow",
    "estimate",
    "ambient",
)
# A brief file shows these settings even where they have their defaults.
_OFTEN_CHANGED = {
    "graph": ("pmus",),
    "kafka": ("bootstrap",),
    "live": ("grace_s",),
    "alarms": ("alert_pct", "alarm_pct", "floors", "limit_floors"),
    "floors": ("frequency_hz", "power_mw", "voltage_pct"),
    "gateway": ("devices",),
    "dashboard": ("title",),
    "known_modes": ("name", "frequency_hz"),
}

_WIDTH = 100
_UNSET = "..."
_PREAMBLE = (
    "# Settings for modewatch. Use them with --config FILE.",
    f'# Defaults are commented out: remove the # to change one. "{_UNSET}" marks an unset setting.',
)
_MORE = "# These are the settings that people often change. `modewatch init --all` lists every one."
_ADVANCED = "# Advanced: the rest of this section tunes the method, and seldom needs a change."


def settings_text(settings: Settings, *, brief: bool = False) -> str:
    """Return TOML that loads as `settings`, and describes every setting that is in use or set.

    If `brief`, leave out the settings that people seldom change and that have their defaults.
    """
    values = settings.model_dump()
    lines = [*_PREAMBLE, *([_MORE] if brief else []), "", f"version = {values.pop('version')}"]
    for name, field in list_sections().items():
        lines += _write_tables(name, field, values[name], brief)
    return "\n".join(lines) + "\n"


def list_sections() -> dict[str, FieldInfo]:
    """Return the sections of a settings file, with those that people change most first."""
    fields = Settings.model_fields
    return {name: fields[name] for name in (*_FIRST, *fields) if find_section(fields[name])}


def find_section(field: FieldInfo) -> type[Section] | None:
    """Return the model of a field that holds a section or a list of them, else None."""
    kinds = (field.annotation, *get_args(field.annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None)


def describe_section(field: FieldInfo) -> str:
    """Say on one line what a section is for."""
    return " ".join(f"{find_section(field).__doc__} {field.description or ''}".split())


def describe_setting(field: FieldInfo) -> str:
    """Say on one line what a setting means, and list its choices if it has any."""
    choices = ", ".join(map(str, _list_choices(field.annotation)))
    meaning = " ".join(str(field.description).split())
    return f"{meaning} One of: {choices}." if choices else meaning


def format_value(value: object) -> str:
    """Write a value as TOML on one line, so that one # comments it out."""
    match value:
        case None:
            return _UNSET
        case dict():
            pairs = (f"{format_value(key)} = {format_value(item)}" for key, item in value.items())
            return "{" + ", ".join(pairs) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(format_value, value)) + "]"
        case float() if value.is_integer() and abs(value) < 1e15:
            value = int(value)
    return tomli_w.dumps({"key": value}).removeprefix("key = ").removesuffix("\n")


def _write_tables(path: str, field: FieldInfo, value: Any, brief: bool) -> Iterator[str]:
    """Write a section, or a list of them. An empty list shows one, commented out."""
    model = find_section(field)
    assert model
    inner = {name: f for name, f in model.model_fields.items() if find_section(f)}
    own = {name: f for name, f in model.model_fields.items() if name not in inner}
    single = isinstance(value, dict)
    for index, values in enumerate([value] if single else value or [{}]):
        shown = {
            name: setting
            for name, setting in own.items()
            if _differs(name, setting, values)
            or (name in _OFTEN_CHANGED.get(path, ()) if brief else not is_retired(setting))
        }
        if shown:
            yield ""
            if index == 0:
                yield from write_comment(describe_section(field))
            yield f"[{path}]" if single else f"{'' if values else '#'}[[{path}]]"
        ordinary = [name for name in shown if not is_advanced(shown[name])]
        tuning = [name for name in shown if is_advanced(shown[name])]
        for name in (*ordinary, *tuning):
            if tuning and name == tuning[0]:
                yield _ADVANCED
            if index == 0:
                yield from write_comment(describe_setting(shown[name]))
            yield from _write_setting(name, shown[name], values)
        for name, setting in inner.items():
            yield from _write_tables(f"{path}.{name}", setting, values.get(name), brief)


def _write_setting(name: str, field: FieldInfo, values: dict[str, Any]) -> list[str]:
    if not _differs(name, field, values):
        return [f"#{name} = {_format_default(field)}"]
    line = f"{name} = {format_value(values[name])}"
    if len(line) > _WIDTH and isinstance(values[name], list | tuple):
        return [f"{name} = [", *(f"  {format_value(item)}," for item in values[name]), "]"]
    return [line]


def _differs(name: str, field: FieldInfo, values: dict[str, Any]) -> bool:
    return name in values and format_value(values[name]) != _format_default(field)


def _format_default(field: FieldInfo) -> str:
    return _UNSET if field.is_required() else format_value(field.default)


def _list_choices(kind: object) -> list[object]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for part in get_args(kind) for choice in _list_choices(part)]


def write_comment(text: str) -> list[str]:
    """No character of the text can end the comment, or make the file invalid."""
    return [f"# {line}" for line in textwrap.wrap(plain(text), _WIDTH - 2, break_on_hyphens=False)]
