"""Settings as a commented TOML file, written from the settings model itself."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.section import Section

_FIRST = ("graph", "kafka", "topics", "live", "alarms", "sites", "links")  # what most people change

_WIDTH = 100

_PREAMBLE = """\
# Settings for modewatch. Use them with --config FILE.
# Defaults are commented out: remove the # to change one. "..." marks a setting that is unset.
"""


def settings_text(settings: Settings) -> str:
    """TOML that loads as `settings`, and describes every setting."""
    values = settings.model_dump(mode="json")
    lines = [_PREAMBLE, f"version = {values.pop('version')}"]
    for name in dict.fromkeys([*_FIRST, *values]):
        lines += _tables(name, Settings.model_fields[name], values[name])
    return "\n".join(lines) + "\n"


def _tables(path: str, field: FieldInfo, value: Any) -> Iterator[str]:
    """A section, or a list of them. An empty list shows one, commented out."""
    model = _section_of(field)
    assert model
    single = isinstance(value, dict)
    for values in [value] if single else value or [{}]:
        yield ""
        yield from _comment(field.description or model.__doc__ or "")
        yield f"[{path}]" if single else f"{'' if values else '#'}[[{path}]]"
        inner = {name: f for name, f in model.model_fields.items() if _section_of(f)}
        for name, setting in model.model_fields.items():
            if name not in inner:
                yield from _setting(name, setting, values)
        for name, setting in inner.items():
            yield from _tables(f"{path}.{name}", setting, values.get(name))


def _setting(name: str, field: FieldInfo, values: dict[str, Any]) -> Iterator[str]:
    choices = ", ".join(map(str, _choices(field.annotation)))
    yield from _comment(f"{field.description or ''} {f'One of: {choices}.' if choices else ''}")
    default = "..." if field.is_required() else _toml(field.default)
    value = _toml(values[name]) if name in values else default
    if value == default:
        yield f"#{name} = {default}"
    elif len(f"{name} = {value}") > _WIDTH and isinstance(values[name], list):
        yield from [f"{name} = [", *(f"  {_toml(item)}," for item in values[name]), "]"]
    else:
        yield f"{name} = {value}"


def _section_of(field: FieldInfo) -> type[Section] | None:
    kinds = (field.annotation, *get_args(field.annotation))
    return next((k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None)


def _choices(kind: object) -> list[object]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [choice for part in get_args(kind) for choice in _choices(part)]


def _comment(text: str) -> list[str]:
    words = " ".join(text.split())
    return textwrap.wrap(words, _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _toml(value: object) -> str:
    match value:
        case None:
            return "..."
        case str():
            return '"' + "".join(map(_escaped, value)) + '"'
        case dict():
            return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(_toml, value)) + "]"
        case float() if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
    return json.dumps(value)


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08X}"
