"""Migrations bring state that an older format version saved to the present layout of its types.

A change that is more than appending a field with a default raises `packing.FORMAT_VERSION`, and
gives each type whose own fields changed a migration, in the module of that type:

    @migrates(Track, from_version=1)
    def _store_the_period(old: list, read: Read) -> list:
        mode_id, frequency_hz, *rest = old
        return [mode_id, 1 / frequency_hz, *rest]

It applies wherever the type nests. It takes the value as plain MessagePack (a list for an
array-like struct, a dict for any other, and numpy arrays as they were) and returns it as the next
version would have stored it. An outer type goes first, through all of its migrations, so the
structs inside are still as they were stored. Pass those on untouched, and their own migrations
follow. To look into one, call `read(part, ItsType)`, which returns it as a present instance.
Instances may stand anywhere in the result, and are not migrated again.

Structs are not looked for in the keys of a dict, nor in a union other than `X | None`.
"""

from collections.abc import Callable
from typing import Any, get_origin

from msgspec import Struct, inspect

Read = Callable[[Any, Any], Any]
Migration = Callable[[Any, Read], Any]

_MIGRATIONS: dict[tuple[type, int], Migration] = {}


def migrates(kind: type[Struct], from_version: int) -> Callable[[Migration], Migration]:
    """Register the function that takes a `kind` from that format version to the next."""

    def register(migration: Migration) -> Migration:
        if _MIGRATIONS.setdefault((kind, from_version), migration) is not migration:
            raise ValueError(f"{kind.__name__} already has a migration from version {from_version}")
        return migration

    return register


def migrate(value: Any, kind: inspect.Type, versions: range, read: Read) -> Any:
    """Apply the migrations from each of `versions` to a plain value, and to all that it holds.

    A value that does not fit `kind` is left for the decoder to refuse.
    """

    def descend(part: Any, its_kind: inspect.Type) -> Any:
        return migrate(part, its_kind, versions, read)

    def descend_in_order(parts: Any, kinds: list[inspect.Type]) -> list:
        return [*map(descend, parts, kinds), *parts[len(kinds) :]]

    if isinstance(kind, inspect.StructType):
        for version in versions:
            migration = _MIGRATIONS.get((get_origin(kind.cls) or kind.cls, version))
            if migration and not isinstance(value, Struct):
                value = migration(value, read)

    match kind, value:
        case inspect.UnionType(types=[only, inspect.NoneType()] | [inspect.NoneType(), only]), _:
            return None if value is None else descend(value, only)
        case inspect.StructType(fields=fields), dict():
            kinds = {field.encode_name: field.type for field in fields}
            return {name: descend(v, kinds[name]) for name, v in value.items() if name in kinds}
        case inspect.StructType(fields=fields) | inspect.NamedTupleType(fields=fields), [*parts]:
            return descend_in_order(parts, [field.type for field in fields])
        case inspect.TupleType(item_types=item_kinds), [*parts]:
            return descend_in_order(parts, list(item_kinds))
        case inspect.CollectionType(item_type=item_kind), [*parts]:
            return [descend(part, item_kind) for part in parts]
        case inspect.DictType(value_type=item_kind), dict():
            return {key: descend(part, item_kind) for key, part in value.items()}
    return value
