"""Arrow columns are converted to numpy by routes on which pyarrow does not import pandas.

That import costs half a second and 50 MB.
"""

from typing import TypeAlias

import numpy as np
import pyarrow as pa

from modewatch.connectors.recordings.cells import tidy

Column: TypeAlias = pa.Array | pa.ChunkedArray


def floats(column: Column) -> np.ndarray:
    """Return the numbers as a new float64 array, with NaN for null."""
    column = column.cast(pa.float64(), safe=False)
    parts = [np.empty(0)]
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        if not len(chunk):
            continue
        validity, data = chunk.buffers()
        rows = slice(chunk.offset, chunk.offset + len(chunk))
        values = np.frombuffer(data, np.float64, rows.stop)[rows]
        if chunk.null_count:
            valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
            values = np.where(valid, values, np.nan)
        parts.append(values)
    return np.concatenate(parts)


def categories(column: Column) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts in order of appearance, and each row's index among them.

    Null counts as the empty string.
    """
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
    encoded = column.dictionary_encode(null_encoding="encode")
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    texts = [tidy(text or "") for text in encoded.dictionary.to_pylist()]
    distinct = {text: i for i, text in enumerate(dict.fromkeys(texts))}
    recode = np.array([distinct[text] for text in texts], np.int32)
    return list(distinct), recode[np.from_dlpack(encoded.indices).astype(np.int32, copy=False)]


def first_texts(column: Column, count: int = 20) -> list[str]:
    start = (column.drop_null() if column[:count].null_count else column)[:count]
    if pa.types.is_timestamp(start.type):
        start = start.cast(pa.timestamp(start.type.unit)).cast(pa.string())
    return [text.strip() for text in start.to_pylist() if text.strip()]


def seconds(column: Column) -> np.ndarray:
    """Return timestamps as Unix time, or durations as their length in seconds."""
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit]
    return floats(column.cast(pa.int64())) / per_second
