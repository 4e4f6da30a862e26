"""A pandas frame is taken apart here into named Arrow columns. pandas itself is never imported."""

from typing import Any

import numpy as np
import pyarrow as pa

from modewatch.connectors.channels.names import Header
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import NamedColumn, Origin
from modewatch.connectors.recordings.time.stamps import is_time_name
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

_UNIX_TIME_FROM = 1e8  # smaller whole numbers in an unnamed index only number the rows


def list_frame_columns(
    frame: Any, origin: Origin, settings: InputSettings, log: Log
) -> list[NamedColumn]:
    """Return the levels of the index that say something, then the columns."""
    columns = [(_make_header(name), _convert(values, origin)) for name, values in frame.items()]
    timed = any(is_time_name(header) for header, _ in columns)
    levels = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        if header := _name_level(level, frame, timed, settings):
            levels.append((header, _convert(level, origin)))
        elif settings.rate_hz and frame.index.nlevels == 1 and _skips_rows(level):
            log.warn(
                f"The index of {origin.name} skips rows, but the clock was rebuilt as if none were"
                " missing; keep the rows of missing samples, with NaN."
            )
    return levels + columns


def _name_level(level: Any, frame: Any, timed: bool, settings: InputSettings) -> Header | None:
    """Return the header for a level of the index, or None if it only numbers the rows."""
    kind = level.dtype.kind
    if kind == "m" and not settings.time_column:
        return ("time [s]",)  # whatever unit its name gives, a duration is converted to seconds
    if level.name is not None:
        return _make_header(level.name)
    # With several header rows, read_csv leaves the index's heading on the levels of the columns.
    if is_time_name(corner := _make_header(tuple(frame.columns.names))):
        return corner
    if kind in "iu" and not level.max() > _UNIX_TIME_FROM:
        return None
    return ("time",) if kind in "fiu" and not timed else ("index",)


def _skips_rows(level: Any) -> bool:
    steps = np.diff(level.dropna().to_numpy(np.int64))
    return bool(len(steps) and 0 < steps.min() < steps.max())


def _make_header(name: object) -> Header:
    cells = name if isinstance(name, tuple) else (name,)
    return tuple(
        "" if cell is None or str(cell) in ("nan", "<NA>") else str(cell) for cell in cells
    )


def _convert(values: Any, origin: Origin) -> pa.ChunkedArray:
    if values.dtype.kind == "c":
        raise InputError(
            f"{origin}: column {values.name!r} holds complex numbers; give each phasor as a"
            " magnitude and an angle"
        )
    if values.dtype.name.startswith("period"):
        values = values.array.to_timestamp()
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # such as numbers with words among them
        cells = zip(values, values.isna(), strict=True)
        column = pa.array([None if gap else str(cell) for cell, gap in cells], pa.large_string())
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
