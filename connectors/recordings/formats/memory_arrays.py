"""A numpy array is taken apart here into named columns."""

from collections.abc import Sequence

import numpy as np

from modewatch.connectors.recordings.formats.columns import check_shape
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import NamedColumn, Origin, Table
from modewatch.connectors.recordings.time.stamps import is_time_name
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

# If even the shorter axis would last this long, it too could be time.
_PLAUSIBLE_SPAN_S = 10


def list_array_columns(
    array: np.ndarray,
    names: Sequence[str] | None,
    origin: Origin,
    settings: InputSettings,
    room: int,
    log: Log,
) -> list[NamedColumn]:
    """Return a copy of each channel, under its name or else its index."""
    if array.dtype.names and array.ndim == 1:
        check_shape(origin, len(array), len(array.dtype.names), room, settings)
        channels = [array[field] for field in array.dtype.names]
        names = array.dtype.names if names is None else names
    elif array.ndim in (1, 2):
        by_channel = _orient(np.atleast_2d(array), names, origin, settings, log)
        check_shape(origin, by_channel.shape[1], len(by_channel), room, settings)
        channels = [by_channel[i] for i in range(len(by_channel))]
    else:
        raise InputError(f"{origin}: expected samples by channels, but the shape is {array.shape}")
    if names is None:
        names = [f"channel {i}" for i in range(len(channels))]
    if len(names) != len(channels):
        raise InputError(f"{origin}: {len(names)} names fit no axis of the shape {array.shape}")
    return [
        ((str(name),), _copy_numbers(channel, origin))
        for name, channel in zip(names, channels, strict=True)
    ]


def add_clock(table: Table, settings: InputSettings) -> None:
    """Give bare numbers a column of times, lest a channel that only rises be taken for one."""
    rate_hz, first = settings.rate_hz, table.columns[0]
    if not rate_hz or settings.time_column or any(map(is_time_name, table.headers)):
        return
    if not all(isinstance(column, np.ndarray) for column in table.columns):
        return
    steps = np.diff(first[:200]) * rate_hz
    if len(steps) and (steps > 0).all() and abs(steps.mean() - 1) < 0.05:
        return  # the first column is that clock
    table.headers.insert(0, ("time",))
    table.columns.insert(0, np.arange(len(first)) / rate_hz)


def _orient(
    array: np.ndarray,
    names: Sequence[str] | None,
    origin: Origin,
    settings: InputSettings,
    log: Log,
) -> np.ndarray:
    """Return [channel, sample]. The names say which axis is which; else the longer is time."""
    rows, columns = array.shape
    if names is not None:
        return array.T if len(names) == columns else array
    if min(rows, columns) >= _PLAUSIBLE_SPAN_S * (settings.rate_hz or np.inf):
        log.warn(
            f"The shape {array.shape} of {origin.name} was read as {max(rows, columns):,} samples"
            f" of {min(rows, columns):,} channels; give their names to settle which axis is time."
        )
    return array.T if rows >= columns else array


def _copy_numbers(channel: np.ndarray, origin: Origin) -> np.ndarray:
    if channel.dtype.kind == "c":
        raise InputError(f"{origin}: complex numbers; give each phasor as a magnitude and an angle")
    if channel.dtype.kind in "fiuO":
        try:
            return np.array(np.ma.filled(channel.astype(np.float64), np.nan)).ravel()
        except (TypeError, ValueError):
            pass
    raise InputError(
        f"{origin}: an array must hold only numbers, and this one holds {channel.dtype}; put dates"
        " and text in a DataFrame or an Arrow table"
    )
