"""A table in memory is read here as a Parquet file is. Its rows count from 0, as in Python."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from modewatch.connectors.recordings.formats.columns import (
    add_column,
    check_shape,
    order_columns,
    parse_column_name,
)
from modewatch.connectors.recordings.formats.memory_arrays import add_clock, list_array_columns
from modewatch.connectors.recordings.formats.memory_frames import list_frame_columns
from modewatch.connectors.recordings.formats.memory_headers import restore_headers
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import (
    MemoryOrigin,
    NamedColumn,
    Origin,
    Series,
    Table,
    label,
)
from modewatch.connectors.recordings.tables.layouts import table_series
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings


class MemoryTable(NamedTuple):
    origin: MemoryOrigin
    data: Any  # anything that `is_table` accepts
    names: Sequence[str] | None = None  # of an array's channels


def is_table(data: object) -> bool:
    """Tell whether this is an array or a table, without importing any library to find out."""
    return (
        isinstance(data, np.ndarray)
        or _belongs_to(data, "pandas", "DataFrame", "Series")
        or _belongs_to(data, "polars", "DataFrame", "LazyFrame", "Series")
        or hasattr(data, "__arrow_c_stream__")
    )


def read_table(source: MemoryTable, settings: InputSettings, room: int, log: Log) -> list[Series]:
    """Return the table's series, which share no numbers with it."""
    origin = source.origin
    columns = _list_columns(source, settings, room, log)
    columns, first_row = restore_headers(columns, origin, settings, log)
    table = Table(origin, [], [], first_row)
    for header, column in columns:
        add_column(table, header, column, settings, log)
    if not table.columns:
        raise InputError(f"{origin}: no columns with one value in each row")
    if isinstance(source.data, np.ndarray) or all(label(h).isdigit() for h in table.headers):
        add_clock(table, settings)
    return table_series(table, settings, log)


def _list_columns(
    source: MemoryTable, settings: InputSettings, room: int, log: Log
) -> list[NamedColumn]:
    origin, data, names = source
    if isinstance(data, np.ndarray):
        return list_array_columns(data, names, origin, settings, room, log)
    if _belongs_to(data, "pandas", "Series"):
        data = data.to_frame() if data.name is not None else data.to_frame("value")
    if _belongs_to(data, "pandas", "DataFrame"):
        check_shape(origin, len(data), len(data.columns), room, settings)
        return list_frame_columns(data, origin, settings, log)
    table = _convert_to_arrow(data, origin).flatten()
    check_shape(origin, table.num_rows, table.num_columns, room, settings)
    stored = table.column_names
    return [(parse_column_name(stored[i]), table.column(i)) for i in order_columns(stored)]


def _convert_to_arrow(data: Any, origin: Origin) -> pa.Table:
    if _belongs_to(data, "polars", "LazyFrame"):
        data = data.collect()
    if _belongs_to(data, "polars", "Series"):
        data = data.to_frame(data.name or "value")
    if _belongs_to(data, "polars", "DataFrame"):
        return data.to_arrow()
    try:
        return pa.RecordBatchReader.from_stream(data).read_all()
    except pa.ArrowException as error:
        raise InputError(f"{origin}: not a table of named columns: {error}") from None


def _belongs_to(data: object, library: str, *classes: str) -> bool:
    """Test for a class of a library. If that was never imported, nothing can be of its classes."""
    module = sys.modules.get(library)
    return any(isinstance(data, getattr(module, name, ())) for name in classes)
