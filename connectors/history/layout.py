"""This is the layout of the history's database. docs/history.md explains it to users.

A series has a row for each minute, quarter of an hour, hour and day, in UTC, that holds sums over
its readings. Every row can therefore be added to, and finer rows add up to the coarser ones.
"""

from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from modewatch.connectors.database import Database, DatabaseFormat

Times = TypeVar("Times", float, np.ndarray)

HISTORY_FILE = "history.sqlite"  # in a replay's output, or under --state
VERSION = 1
STEPS_S = MINUTE_S, QUARTER_S, HOUR_S, DAY_S = 60, 900, 3600, 86_400
BANDS = "band_1", "band_2", "band_3", "band_4"
TROUBLES = "gappy", "frozen", "silent", "clock_fault"


class SeriesLayout(NamedTuple):
    """A row has `step`, `start`, the keys, `last`, `seconds`, and then the sums and the extremes.

    `last` is the time of its newest reading. A reading stands for some `seconds`, by which each of
    its values is multiplied in the sums.
    """

    table: str
    keys: tuple[str, ...]
    sums: tuple[str, ...]
    extremes: tuple[tuple[str, str], ...] = ()  # min or max, and the value of which it is taken
    steps_s: tuple[int, ...] = STEPS_S

    @property
    def extreme_columns(self) -> list[str]:
        return [f"{kind}_{value}" for kind, value in self.extremes]

    def define_table(self) -> str:
        key = ["step", "start", *self.keys]
        values = ["last", "seconds", *self.sums, *self.extreme_columns]
        columns = [f"{name} INTEGER" for name in key] + [f"{name} REAL" for name in values]
        return (
            f"CREATE TABLE {self.table} ({', '.join(columns)}, PRIMARY KEY ({', '.join(key)}))"
            " WITHOUT ROWID;"
        )


# Of several readings with one time and key, that with the least values is kept.
MODES = SeriesLayout(
    "modes",
    ("mode",),
    ("damping", "damping_std", "frequency", "frequency_std", "amplitude", "span", "unseparated"),
    (("min", "damping"),),
)
SHAPES = SeriesLayout("shapes", ("mode", "signal"), ("real", "imaginary"), steps_s=(HOUR_S, DAY_S))
# A band's value is its mean square.
SIGNALS = SeriesLayout(
    "signals", ("signal",), ("mean", *BANDS), tuple(("max", band) for band in BANDS)
)
QUALITY = SeriesLayout(
    "quality", ("signal",), TROUBLES
)  # of a name with no channel, while in trouble
COVERAGE = SeriesLayout("coverage", (), ("watched", "wholly_watched"))
SERIES = MODES, SHAPES, SIGNALS, QUALITY, COVERAGE

_OTHER_TABLES = """
CREATE TABLE names (signal INTEGER PRIMARY KEY, pmu TEXT, channel TEXT, unit TEXT);
CREATE TABLE identities (
    mode INTEGER PRIMARY KEY, name TEXT, unit TEXT, frequency REAL, shape TEXT, known_name TEXT,
    estimates INTEGER, damping_std REAL, weight REAL, last REAL, network TEXT
);
CREATE TABLE events (
    alarm_id TEXT PRIMARY KEY, start REAL, end REAL, kind TEXT, frequency REAL, priority TEXT,
    cause TEXT, place TEXT, peak_pmu TEXT, peak_amplitude REAL, peak_unit TEXT
);
CREATE INDEX by_start ON events (start);
CREATE TABLE thinned (step INTEGER PRIMARY KEY, before INTEGER);
"""
_TABLES = "".join(series.define_table() for series in SERIES) + _OTHER_TABLES
_WAIT_S = 10.0  # for another connection, which may be reading a year or dropping a day


def find_row_start(time_s: Times, step_s: int) -> Times:
    """Return the start of a time's row. A time is the end of the second that it stands for."""
    return (time_s - 1) // step_s * step_s


def open_database(path: Path | None) -> Database:
    return Database(path, DatabaseFormat("history", b"mwHI", VERSION, _TABLES), _WAIT_S)
