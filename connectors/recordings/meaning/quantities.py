"""A column's values confirm or overrule what its name says that it measures."""

import re

import numpy as np

from modewatch.connectors.channels.names import ParsedHeader
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.meaning.units import infer_frequency_unit
from modewatch.connectors.recordings.openings import measure_opening, take_course
from modewatch.connectors.recordings.stages import Column, Series, label
from modewatch.schemas.settings.input import InputSettings

_NEAR_NOMINAL_HZ, _FARTHEST_HZ = 0.25, 3.0
_MOST_COUNT = 16  # a whole number that stays under this, and has no name, is no measurement
_MOST_DEVIATION_PU = 0.1


def check_quantities(columns: list[Column], settings: InputSettings, log: Log) -> None:
    _drop_statistics(columns)
    among_named = any(r.kind not in ("", "status") for _, r in columns)
    for one, r in columns:
        if not (r.kind or r.part or r.unit):
            _recognise(one, r, among_named, log)
        elif r.kind == "frequency":
            _check_frequency(one, r, settings)


def forget_name(one: Series, r: ParsedHeader) -> None:
    """Take a column for one of unknown meaning, since its values deny its name."""
    r.name, r.line, r.kind, r.part, r.phase, r.index = label(one.header), "", "", "", "", ""


def _drop_statistics(columns: list[Column]) -> None:
    """Keep only the mean of what a historian computes over each interval, if it is there."""

    def stream_of(r: ParsedHeader) -> tuple:
        return r.name, r.line, r.kind, r.part, r.phase, r.index

    means = {stream_of(r) for _, r in columns if r.statistic in ("mean", "")}
    for one, r in columns:
        if r.statistic == "count" and _is_whole(take_course(one.values)):
            r.kind = "a count"
        elif r.statistic == "other" and stream_of(r) in means:
            r.kind = "a statistic beside the mean"


def _recognise(one: Series, r: ParsedHeader, among_named: bool, log: Log) -> None:
    """Recognise a frequency, a count or a flag among the columns that have no telling name."""
    course, size = take_course(one.values), measure_opening(one.values)
    nominal_hz = 50 if size < 55 else 60
    off_hz = np.abs(course[np.isfinite(course) & (course != 0)] - nominal_hz)
    if abs(size - nominal_hz) < _NEAR_NOMINAL_HZ and _stays_near(off_hz):
        r.kind = "frequency"
        r.name = "" if re.fullmatch(r"(?i)values?|data", r.name) else r.name
        log.tally(
            "Columns with no stated meaning that stay near 50 or 60 were taken as frequency"
            " ({where}); input.columns can say otherwise.",
            label(one.header),
        )
    elif among_named and _is_count(course) and _is_count(one.values):
        r.kind = "a count or flag"


def _is_count(values: np.ndarray) -> bool:
    """A constant that is not 0 could be any measurement at rest."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return bool(0 <= low <= high < _MOST_COUNT and (low < high or not high)) and _is_whole(values)


def _stays_near(off_hz: np.ndarray) -> bool:
    return bool(off_hz.size) and np.quantile(off_hz, 0.98) < _FARTHEST_HZ


def _is_whole(values: np.ndarray) -> bool:
    return not (values[np.isfinite(values)] % 1).any()


def _check_frequency(one: Series, r: ParsedHeader, settings: InputSettings) -> None:
    size = np.nan_to_num(measure_opening(one.values))
    if (r.speed or r.unit == "pu") and size < _MOST_DEVIATION_PU:
        r.deviation, r.unit = True, r.unit or "pu"
    elif not (r.unit or r.deviation) and infer_frequency_unit(size) == "Hz":
        nominals_hz = 0, 50, 60, settings.nominal_hz
        if min(abs(size - nominal_hz) for nominal_hz in nominals_hz) > 2 * _FARTHEST_HZ:
            forget_name(one, r)
