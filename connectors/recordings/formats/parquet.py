"""A Parquet file as a Table."""

import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import types

from modewatch.connectors.channels.names import Header
from modewatch.connectors.recordings.arrays import categories, first_texts, floats, seconds
from modewatch.connectors.recordings.cells import parse_number
from modewatch.connectors.recordings.formats.unpacking import open_seekable
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import (
    Cells,
    NoTableError,
    Origin,
    Table,
    check_width,
    label,
    too_many_values,
)
from modewatch.connectors.recordings.tables.dialect import column_kind, decimal_marks
from modewatch.connectors.recordings.tables.layouts import KEY_NAME
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

_INDEX = re.compile(r"__index_level_\d+__")  # pandas' unnamed index, which it stores last
_SAMPLED_ROWS = 48


def read_parquet(path: Path, settings: InputSettings, room: int, log: Log) -> Table:
    import pyarrow.parquet as pq

    origin = Origin(path, row="row")
    table = Table(origin, [], [], 1)
    with open_seekable(path) as file:
        try:
            parquet = pq.ParquetFile(file)
            rows, width = parquet.metadata.num_rows, parquet.metadata.num_columns
            check_width(origin, width)
            if rows * width > room:
                raise too_many_values(f"{path}: {rows:,} rows of {width:,} columns", settings)
            if not rows * width:
                raise NoTableError(f"{path}: the file has no rows")
            names = dict.fromkeys(parquet.schema_arrow.names)
            for name in sorted(names, key=lambda name: not _INDEX.fullmatch(name)):
                part = parquet.read([name]).flatten()  # one at a time, lest all be held twice
                for full_name, column in zip(part.column_names, part.columns, strict=True):
                    _add(table, _header(full_name), column, settings, log)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause = " ".join(str(error).split())[:100]
            raise InputError(f"{path}: the Parquet file is damaged or cut short: {cause}") from None
    if not table.columns or any(len(column) != rows for column in table.columns):
        raise InputError(f"{path}: no columns with one value in each row")
    _add_partitions(table, rows)
    pa.default_memory_pool().release_unused()
    return table


def _header(name: str) -> Header:
    """pandas writes a header of several rows as the text of a tuple."""
    if re.fullmatch(r"\(('[^']*'(, )?){2,}\)", name):
        return tuple(re.findall(r"'([^']*)'", name))
    return ("index" if _INDEX.fullmatch(name) else " ".join(name.split()),)


def _add(
    table: Table, header: Header, column: pa.ChunkedArray, settings: InputSettings, log: Log
) -> None:
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    cells: Cells
    if types.is_timestamp(kind):
        cells = column
    elif types.is_duration(kind):
        cells = seconds(column)
    elif any(
        t(kind) for t in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    ):
        cells = floats(column)
    else:
        try:
            texts = column.cast(pa.large_string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            log.column(table.origin, header, "dropped", remark="neither numbers nor text")
            return
        cells = _numbers_or_text(texts, table.origin, header, settings, log)
    table.headers.append(header)
    table.columns.append(cells)


def _numbers_or_text(
    column: pa.ChunkedArray, origin: Origin, header: Header, settings: InputSettings, log: Log
) -> Cells:
    """Values are stored as text where a historian puts words such as "Bad" among them."""
    sample = tuple(first_texts(column, _SAMPLED_ROWS))
    kind = column_kind(sample) if sample else "missing"
    place = f"{origin}: column {label(header)!r}"
    (mark,) = decimal_marks([sample], [kind], "", settings, place)
    if mark is None:
        return column
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return floats(column)
    texts, codes = categories(column)
    numbers = [parse_number(text, mark) for text in texts]
    for row in np.flatnonzero(np.array([number is None for number in numbers])[codes]):
        cause = f"{texts[codes[row]][:40]!r} in column {label(header)!r} is not a number"
        log.reject(origin, int(row) + 1, cause, settings.bad_rows == "skip")
    return np.array(numbers, np.float64)[codes]


def _add_partitions(table: Table, rows: int) -> None:
    """A partitioned data set keeps some columns in the names of its folders: pmu=Elm/."""
    for folder in table.origin.file.absolute().parents:
        name, equals, value = unquote(folder.name).partition("=")
        if not equals:
            return
        if name and KEY_NAME.fullmatch(name) and (name,) not in table.headers:
            text = (f"{name} {value}" if value.isdigit() else value).encode()
            offsets = pa.py_buffer(np.arange(rows + 1, dtype=np.int64) * len(text))
            column = pa.LargeStringArray.from_buffers(rows, offsets, pa.py_buffer(text * rows))
            table.headers.append((name,))
            table.columns.append(pa.chunked_array([column]))
