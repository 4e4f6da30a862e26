"""A time may be spread over columns of years, months, days, hours, minutes and seconds."""

import re

import numpy as np

from modewatch.connectors.recordings.stages import Table, label
from modewatch.connectors.recordings.time.dates import Reject, Stamps

_NAMES = {
    "year": "year|yr|yyyy|yy?|jahr",
    "month": "month|mon?|monat",
    "day": "day|dd?|tag",
    "hour": "hours?|hr|hh?|stunde",
    "minute": "minutes?|min?",
    "second": "seconds?|sec|ss?|sekunde",
}
_LIMITS = {"year": (0, 2200), "month": (1, 13), "day": (1, 32)}
_LIMITS |= {"hour": (0, 25), "minute": (0, 60), "second": (0, 61)}
_DATE, _TIME = ("year", "month", "day"), ("hour", "minute", "second")


def find_calendar_columns(table: Table) -> dict[str, int]:
    """Return the place of each field of the time: of all six, the last three, or none."""
    found: dict[str, int] = {}
    for i, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        name = label(header).lower()
        if name == "mm":  # the month comes before the hour, and the minute after it
            name = "minute" if "hour" in found else "month"
        for field, pattern in _NAMES.items() if isinstance(column, np.ndarray) else ():
            if re.fullmatch(pattern, name):
                found.setdefault(field, i)
    if found.keys() >= {*_TIME}:
        return found if len(found) == len(_NAMES) else {field: found[field] for field in _TIME}
    return dict(zip(_NAMES, range(6), strict=True)) if _opens_with_a_calendar(table) else {}


def _opens_with_a_calendar(table: Table) -> bool:
    """Recognise the six by their values, as MATLAB's datevec writes them with no names."""
    starts = [column[:20] for column in table.columns[:6] if isinstance(column, np.ndarray)]
    if len(starts) < 6 or len(table.columns) == 6 or not (starts[0] >= 1970).all():
        return False
    whole = not (np.array(starts[:5]) % 1).any()
    return whole and all(_is_valid(*pair).all() for pair in zip(_NAMES, starts, strict=True))


def _is_valid(field: str, values: np.ndarray) -> np.ndarray:
    low, high = _LIMITS[field]
    return (values >= low) & (values < high)


def combine_calendar_columns(table: Table, places: dict[str, int], reject: Reject) -> Stamps:
    x = {field: np.asarray(table.columns[i]) for field, i in places.items()}
    seconds = 3600 * x["hour"] + 60 * x["minute"] + x["second"]
    if dated := "year" in x:
        year = x["year"] + np.where(x["year"] < 70, 2000, np.where(x["year"] < 100, 1900, 0))
        seconds += 86_400 * count_days(year, x["month"], x["day"])
    for field, values in x.items():
        wrong = ~_is_valid(field, values) & ~np.isnan(values)
        seconds[wrong] = np.nan
        for row in np.flatnonzero(wrong).tolist():
            reject(row, f"{values[row]:g} is no {field}")
    return Stamps(seconds, dated, False, 0 if dated else 86_400)


def count_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return the days since 1970, or NaN where a field is missing."""
    months = np.clip(np.nan_to_num((year - 1970) * 12 + month - 1), -1e6, 1e6).astype(np.int64)
    firsts = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.where(np.isnan(year + month), np.nan, firsts + day - 1)
