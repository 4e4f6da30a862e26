"""A writer's schema may come from anyone, so it is checked and made plain before it is used."""

import json
from collections.abc import Iterable
from typing import Any

import fastavro
from fastavro.types import Schema

from modewatch.schemas.errors import InputError

_USUAL = "timestamp-micros"
_TICKS_PER_S = {"timestamp-millis": 1e3, "timestamp-micros": 1e6, "timestamp-nanos": 1e9}
_MOST_LEVELS = 32


def parse_plain(text: str) -> Schema:
    """Parse a schema without its logical types, and refuse one that is not safe to read with.

    As plain longs, times skip fastavro's datetimes, which end at the years 1 and 9999.
    """
    schema = fastavro.parse_schema(json.loads(text, object_hook=_drop_logical_type))
    _measure(schema, {})
    return schema


def find_timestamps(text: str) -> list[str]:
    """Return the names of the fields that are timestamps."""
    fields = json.loads(text)["fields"]
    return [field["name"] for field in fields if _list_units(field) & _TICKS_PER_S.keys()]


def count_ticks(text: str, times: Iterable[str]) -> dict[str, float]:
    """Return the ticks in a second of each of those fields. A plain number is in microseconds."""
    stated = {field["name"]: _list_units(field) for field in json.loads(text)["fields"]}
    ticks = {}
    for name in times:
        units = sorted({unit or _USUAL for unit in stated.get(name) or [None]})
        if len(units) > 1 or units[0] not in _TICKS_PER_S:
            raise InputError(f"its field {name!r} may not be a {' or '.join(units)}")
        ticks[name] = _TICKS_PER_S[units[0]]
    return ticks


def _list_units(field: dict) -> set[str | None]:
    """Return the logical type of each thing that the field can hold, apart from null."""
    branches = field["type"] if isinstance(field["type"], list) else [field["type"]]
    return {
        branch.get("logicalType") if isinstance(branch, dict) else None
        for branch in branches
        if branch not in ("null", {"type": "null"})
    }


def _drop_logical_type(node: dict) -> dict:
    return {name: value for name, value in node.items() if name != "logicalType"}


def _measure(node: Any, named: dict[str, int | None]) -> int:
    """Return how many levels a type has, or 0 if its values take no bytes.

    fastavro would overflow the process's stack on a type that is very deep or holds itself, and
    never end an array of items that take no bytes. `named` has None for a type that is still open.
    """
    match node:
        case "null":
            return 0
        case str():
            if (levels := named.get(node, 1)) is None:
                raise InputError(f"its type {node} holds itself")
            return levels
        case list():
            levels = 1 + max((_measure(branch, named) for branch in node), default=0)
        case {"type": "fixed", "name": name, "size": size}:
            levels = named[name] = int(size > 0)
        case {"type": "array", "items": part} | {"type": "map", "values": part}:
            levels = _enclose([part], named)
        case {"type": "record" | "error", "name": name, "fields": fields}:
            named[name] = None
            levels = named[name] = _enclose([field["type"] for field in fields], named)
        case _:
            levels = _measure(node["type"], named)
    if levels > _MOST_LEVELS:
        raise InputError(f"its types are nested over {_MOST_LEVELS} deep")
    return levels


def _enclose(parts: list, named: dict[str, int | None]) -> int:
    if not (levels := max((_measure(part, named) for part in parts), default=0)):
        raise InputError("it has an array, map or record that holds nothing")
    return levels + 1
