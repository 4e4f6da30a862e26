"""Readings are added to a series' rows here, and the finer rows of old days are dropped."""

from itertools import accumulate
from sqlite3 import Connection

import numpy as np

from modewatch.connectors.history.layout import DAY_S, SERIES, STEPS_S, SeriesLayout, find_row_start
from modewatch.schemas.settings.history import HistorySettings

_COMBINERS = {"min": np.minimum, "max": np.maximum}


def add_readings(base: Connection, series: SeriesLayout, readings: np.ndarray) -> None:
    """Add readings [reading, (time, keys..., seconds, values...)]. An unknown value is NaN.

    One that is no later than the newest in its finest row is a repeat, and is left out.
    """
    count = len(series.keys)
    by_key_time_and_values = [count + 3, count + 2, 0, *range(1, count + 1)]  # the last comes first
    readings = readings[np.lexsort(readings.T[by_key_time_and_values])]
    readings = _drop_saved(base, series, readings[_mark_changes(readings[:, : count + 1])])
    if not len(readings):
        return
    times_s, keys, seconds, values = np.split(readings, [1, count + 1, count + 2], axis=1)
    for step_s in series.steps_s:
        places = _find_rows(times_s, keys, step_s)
        firsts = np.flatnonzero(_mark_changes(places))
        columns = [
            np.full(len(firsts), step_s),
            places[firsts],
            np.maximum.reduceat(times_s, firsts),
            np.add.reduceat(np.hstack([seconds, seconds * values]), firsts),
        ]
        for kind, name in series.extremes:
            columns.append(_COMBINERS[kind].reduceat(values[:, series.sums.index(name)], firsts))
        rows = np.column_stack(columns)
        rows = rows[np.argsort(rows[:, 1], kind="stable")]  # as the table is ordered
        base.executemany(_compose_upsert(series, rows.shape[1]), rows.tolist())


def thin(base: Connection, settings: HistorySettings) -> None:
    """Days are counted only if they have data, so that one wrong date cannot erase the rest."""
    kept_days = settings.minute_days, settings.quarter_hour_days, settings.hour_days
    base.execute("PRAGMA secure_delete = OFF")  # or each dropped page would be written again
    for step_s, days in zip(STEPS_S, accumulate(kept_days, max), strict=False):
        too_old = base.execute(
            "SELECT start FROM coverage WHERE step = ? ORDER BY start DESC LIMIT 1 OFFSET ?",
            (DAY_S, days),
        ).fetchone()
        if not too_old:
            return
        (before_s,) = base.execute(
            "SELECT max(?, coalesce((SELECT before FROM thinned WHERE step = ?), ?))",
            (too_old[0] + DAY_S, step_s, too_old[0]),
        ).fetchone()
        base.execute("REPLACE INTO thinned VALUES (?, ?)", (step_s, before_s))
        for series in SERIES:
            base.execute(
                f"DELETE FROM {series.table} WHERE step = ? AND start < ?", (step_s, before_s)
            )


def _find_rows(times_s: np.ndarray, keys: np.ndarray, step_s: int) -> np.ndarray:
    """Return each reading's `start` and keys."""
    return np.column_stack([find_row_start(times_s, step_s), keys])


def _mark_changes(rows: np.ndarray) -> np.ndarray:
    return np.append(True, (rows[1:] != rows[:-1]).any(axis=1))


def _drop_saved(base: Connection, series: SeriesLayout, readings: np.ndarray) -> np.ndarray:
    step_s, times_s = series.steps_s[0], readings[:, 0]
    places = _find_rows(times_s, readings[:, 1 : len(series.keys) + 1], step_s)
    query = (
        f"SELECT last, {', '.join(['start', *series.keys])} FROM {series.table}"
        " WHERE step = ? AND start = ?"
    )
    saved = {
        tuple(place): last_s
        for start_s in np.unique(places[:, 0]).tolist()
        for last_s, *place in base.execute(query, (step_s, start_s))
    }
    firsts = _mark_changes(places)
    lasts_s = np.array([saved.get(tuple(place), -np.inf) for place in places[firsts].tolist()])
    return readings[times_s > lasts_s[np.cumsum(firsts) - 1]]


def _compose_upsert(series: SeriesLayout, columns: int) -> str:
    """SQLite stores NaN as NULL, and a sum or extreme with an unknown part stays NULL."""
    changes = ["last = max(last, excluded.last)"]
    changes += [f"{name} = {name} + excluded.{name}" for name in ("seconds", *series.sums)]
    for (kind, _), name in zip(series.extremes, series.extreme_columns, strict=True):
        changes.append(f"{name} = {kind}({name}, excluded.{name})")
    return (
        f"INSERT INTO {series.table} VALUES ({', '.join('?' * columns)})"
        f" ON CONFLICT DO UPDATE SET {', '.join(changes)}"
    )
