"""Whatever a caller hands over as data is sorted here into paths and tables."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from modewatch.connectors.recordings.formats.memory_tables import MemoryTable, is_table
from modewatch.connectors.recordings.stages import MemoryOrigin
from modewatch.schemas.errors import InputError


def sort_sources(
    data: Any, name: str | None, names: Iterable[str] | None
) -> tuple[list[Path], list[MemoryTable]]:
    """Return the paths and the tables. A table is called `name`, and numbered if one of several."""
    items = list(data) if _is_several(data) else [data]
    paths = [_expand_home(Path(item)) for item in items if _is_path(item)]
    tables = [item for item in items if not _is_path(item)]
    for table in tables:
        if not is_table(table):
            raise InputError(_explain_refusal(table, data))
    arrays = sum(isinstance(table, np.ndarray) for table in tables)
    if arrays and len(items) > 1:
        raise InputError("an array must come alone; join several with numpy.column_stack")
    if names is not None and not arrays:
        raise InputError("names are for an array's channels; files and tables have their own")
    listed: Sequence[str] | None = None
    if names is not None:
        listed = [names] if isinstance(names, str) else list(names)
    name = name or ("array" if arrays else "table")
    titles = [name] if len(tables) == 1 else [f"{name} {i}" for i in range(len(tables))]
    return paths, [
        MemoryTable(MemoryOrigin(Path(), title, "row"), table, listed)
        for title, table in zip(titles, tables, strict=True)
    ]


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_several(data: Any) -> bool:
    if _is_path(data) or isinstance(data, bytes) or hasattr(data, "read"):
        return False
    if not (is_table(data) or isinstance(data, Mapping)):
        return isinstance(data, Iterable)
    # A Series, an array or a dict may also be a list of files.
    if not isinstance(data, Mapping) and len(getattr(data, "shape", ())) != 1:
        return False
    first: Any = next(iter(data), None)
    return _is_path(first) and bool(str(first)) and os.path.exists(first)  # noqa: PTH110


def _expand_home(path: Path) -> Path:
    """Expand a leading ~, which no shell has done for a path written in Python."""
    return path if os.path.exists(path) else Path(os.path.expanduser(path))  # noqa: PTH110, PTH111


def _explain_refusal(item: object, data: object) -> str:
    given = type(item).__name__
    if item is not data:
        given = f"{type(data).__name__} of {given}"
    advice = ""
    if isinstance(item, Mapping):
        advice = "; make a DataFrame or an Arrow table of it"
    elif isinstance(item, int | float | list | tuple) and item is not data:
        advice = "; make a numpy array of the numbers"
    return (
        f"cannot read data of type {given}: expected a path, a pandas or Polars frame, an Arrow"
        f" table, a numpy array, or a list of paths or tables{advice}"
    )
