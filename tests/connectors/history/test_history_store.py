"""What goes into the history comes out, at every step. All data is synthetic."""

import math
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mode_histories import DAY_S, MIDNIGHT_S, estimate, keep, levels, status
from msgspec.structs import astuple, replace

from modewatch.connectors.database import StorageError
from modewatch.connectors.history import layout
from modewatch.connectors.history.periods import Period, Thinning
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.recurrence import group_events
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.schemas.records import BandLevel, PmuStatus
from modewatch.schemas.settings import Settings

SHORT = {"minute_days": 1, "quarter_hour_days": 2, "hour_days": 3}


@pytest.mark.parametrize("step_s", layout.STEPS_S)
def test_each_step_agrees_with_pandas_however_records_are_split_and_repeated(step_s):
    rng = np.random.default_rng(0)
    times_s = MIDNIGHT_S + 10 * np.sort(rng.choice(17_000, 1500, replace=False)) + 10
    given = pd.DataFrame(rng.uniform(1, 9, (1500, 3)), times_s, ["pct", "mean", "rms"])
    writer = HistoryWriter(None, Settings())
    for first in range(0, 1500, 100):
        for time_s, pct, mean, rms in given.iloc[max(first - 30, 0) : first + 100].itertuples():
            writer.take(estimate(time_s, pct=pct))
            writer.take(levels(time_s, mean, rms))
        writer.save()
    history = HistoryReader(writer.database)
    period, groups = history.choose_period(), given.groupby((times_s - 1) // step_s)
    modes = history.read_modes(period, step_s)
    signal = history.read_signal(period, step_s, history.find_signal("a"))
    expected = groups.agg(
        pct=("pct", "mean"),
        lowest=("pct", "min"),
        seconds=("pct", lambda own: 10 * len(own)),
        mean=("mean", "mean"),
        rms=("rms", lambda own: math.sqrt((own**2).mean())),
        highest=("rms", "max"),
    )
    found = [
        (m.damping_ratio_pct, m.lowest_damping_ratio_pct, m.measured_s, *own)
        for m, s in zip(modes, signal, strict=True)
        for own in [(s.mean, s.rms_2, s.highest_rms_3)]
    ]
    np.testing.assert_allclose(found, expected)
    assert {row.rms_4 for row in signal} == {None}


def test_a_row_s_uncertainty_is_the_scatter_of_such_rows():
    """Each estimate here is the mean of the last 20 minutes of white noise."""
    rng, span = np.random.default_rng(1), 20
    errors = np.convolve(rng.normal(size=12_000 + span), np.ones(span) / span**0.5, "valid")[1:]
    records = (estimate(60 * n + 60, pct=8 + e, shape=()) for n, e in enumerate(errors.tolist()))
    history = keep(records, ambient={"every_s": 60})
    for step_s in 900, 3600:
        rows = history.read_modes(history.choose_period(), step_s)
        scatter = np.std([row.damping_ratio_pct for row in rows])
        assert rows[0].damping_ratio_std_pct == pytest.approx(scatter, rel=0.12)


def five_days(*more_s):
    times_s = [*range(MIDNIGHT_S + 600, MIDNIGHT_S + 5 * DAY_S + 1, 600), *more_s]
    return [record for time_s in times_s for record in (estimate(time_s), status(time_s))]


def test_older_days_have_coarser_rows_and_lose_nothing_from_their_sums():
    history = keep(five_days(), history=SHORT)
    rows = history.read_modes(period := history.choose_period(), 60)
    assert [row.step_s for row in rows] == [DAY_S] * 2 + [3600] * 24 + [900] * 96 + [60] * 144
    assert sum(row.measured_s for row in rows) == history.list_modes(period)[0].measured_s == 7200
    with history.database.use() as base:
        assert base.execute("SELECT count(*) FROM modes WHERE step = 60").fetchone() == (144,)


def test_a_wrong_date_costs_only_one_day_of_the_finer_rows():
    history = keep(five_days(MIDNIGHT_S + 4000 * DAY_S), history={"minute_days": 3})
    rows = history.read_modes(Period(MIDNIGHT_S, MIDNIGHT_S + 5 * DAY_S), 60)
    assert sum(row.step_s == 60 for row in rows) == 2 * 144


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 5 * DAY_S), st.integers(1, 5 * DAY_S))
def test_the_rows_of_a_sum_exist_and_cover_the_period_once(since_s, length_s):
    before_s = {60: 4 * DAY_S, 900: 3 * DAY_S, 3600: DAY_S}
    parts = Thinning(before_s).tile(Period(since_s, since_s + length_s), layout.STEPS_S)
    assert [part.end_s for part in parts[:-1]] == [part.first_s for part in parts[1:]]
    assert 0 <= since_s - parts[0].first_s < parts[0].step_s
    assert 0 <= parts[-1].end_s - since_s - length_s < parts[-1].step_s
    for step_s, first_s, end_s in parts:
        assert first_s % step_s == end_s % step_s == 0 and first_s >= before_s.get(step_s, 0)


@pytest.mark.parametrize("step_s", layout.STEPS_S)
def test_time_with_no_verdict_from_every_network_was_not_watched(step_s):
    seconds = [*range(1, 601), *range(8001, 8101)]
    records = [status(MIDNIGHT_S + 7200 + n, watched=3 if n > 8070 else 4) for n in seconds]
    records += [status(MIDNIGHT_S + 7200 + n, "unknown", network="far") for n in range(101, 151)]
    history, period = keep(records), Period(MIDNIGHT_S + 7200, MIDNIGHT_S + 17_200)
    rows = np.array(list(map(astuple, history.read_coverage(period, step_s))))
    assert rows[:, 2:].sum(axis=0).tolist() == [620, 30, 10_000 - 650]
    assert [*rows[:, 0], period.until_s] == [period.since_s, *rows[:, 1]]


def test_each_pmu_s_troubles_are_counted_but_not_through_the_monitor_s_absence():
    def quality(time_s, state):
        counts = {"configured": True, "late_frames": 0, "repeated_frames": 0}
        return PmuStatus(time=time_s, pmu="B", status=state, **counts)

    states = {1: "good", 11: "frozen", 21: "frozen", 25: "clock-fault", 28: "silent", 99: "good"}
    records = [quality(*pair) for pair in states.items()]
    records += [own(time_s) for time_s in range(10, 121, 10) for own in (levels, status)]
    records += [
        levels(time_s, 5.0 if time_s > 90 else None, pmu="B") for time_s in range(10, 121, 10)
    ]
    history = keep(records)
    assert list(map(astuple, history.list_quality(history.choose_period()))) == [
        ("B", 25, 0, 14, 0, 3),
        ("A", 100, 0, 0, 0, 0),
    ]


def test_impossible_numbers_from_a_topic_spoil_no_row():
    nan, odd = math.nan, replace(levels(20), levels=(BandLevel("P", "MW", (1.0,), 1.0),))
    bad = [estimate(20, pct=nan), estimate(20, hz=0.0), estimate(1e300), levels(nan), odd]
    bad += [levels(30, nan, math.inf), estimate(30, shape=(nan, 3.0, 2.0, 1.0))]
    history = keep([estimate(10), levels(10), *bad])
    (mode,) = history.list_modes(period := history.choose_period())
    assert (mode.damping_ratio_pct, mode.measured_s, mode.amplitude) == (8.0, 20, 3.5)
    assert [(row.mean, row.rms_1) for row in history.list_signals(period)] == [(100.0, 1.0)]


def test_events_are_grouped_by_kind_frequency_and_place():
    def event(start_s, hz, place, peak_pmu="Ash", kind="oscillation", priority="low"):
        fields = "forced", place, peak_pmu, start_s, "MW"
        return EventBrief(str(start_s), start_s, start_s + 9, kind, hz, priority, *fields)

    pump = [event(1, 1.9, "Elm"), event(2, 1.95, "Elm", priority="high"), event(3, 1.86, "Ash")]
    others = [
        event(4, 1.9, "Oak", "Oak"),
        event(5, 0.3, "Elm"),
        event(6, 1.9, "Elm", kind="ambient"),
    ]
    assert list(map(astuple, group_events([*others, *pump]))) == [
        (1.9, "Elm", "oscillation", 3, 1, 3, "high", 3, "MW")
    ]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("PRAGMA user_version = 2", "its version is 2"),
        ("PRAGMA application_id = 1", "not a history"),
    ],
)
def test_another_version_or_program_s_file_is_refused_and_left_alone(tmp_path, statement, expected):
    keep([estimate(10)], path := tmp_path / "history.sqlite").close()
    sqlite3.connect(path).execute(statement).connection.close()
    before = path.read_bytes()
    with pytest.raises(StorageError, match=expected):
        HistoryWriter(path, Settings())
    assert path.read_bytes() == before


WRITING = """
import sys
from itertools import count
from pathlib import Path
from mode_histories import HistoryWriter, Settings, estimate, levels
writer = HistoryWriter(Path(sys.argv[1]), Settings())
with writer.database.use() as base:
    base.execute("PRAGMA cache_size = 1")  # so that a save changes the file before it is complete
for time_s in count(10, 10):
    for record in estimate(time_s), *(levels(time_s, pmu=str(n)) for n in range(300)):
        writer.take(record)
    writer.save()
    print(time_s, flush=True)
"""


def test_a_kill_in_the_middle_of_a_save_loses_only_that_save(tmp_path):
    path, tests = tmp_path / "history.sqlite", Path(__file__).parents[2]
    journal, interrupted = tmp_path / "history.sqlite-journal", False
    while not interrupted:  # each run begins with records that the last one saved
        command = [sys.executable, "-c", WRITING, path]
        with subprocess.Popen(command, cwd=tests, stdout=subprocess.PIPE) as writing:
            saved_s = max(int(writing.stdout.readline()) for _ in range(20))
            while not journal.exists():
                time.sleep(0.0002)
            time.sleep(0.001)
            writing.kill()
        interrupted = journal.exists()
    history = HistoryReader(layout.open_database(path))
    with history.database.use() as base:
        assert base.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    (mode,) = history.list_modes(period := history.choose_period())
    assert mode.measured_s == mode.last >= saved_s
    assert [row.measured_s for row in history.list_signals(period)] == [mode.last] * 300
