"""`history` and its functions in Python, on the replay of a synthetic recording."""

import csv
import io
import json
import shutil
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pytest
from archives import write_archive
from mode_histories import FALLING_HZ, MIDNIGHT_S, estimate, keep, record_day

import modewatch
from modewatch.connectors.history.tables import TABLE_NAMES
from modewatch.console.commands.history import history
from modewatch.console.commands.replay import replay
from modewatch.schemas.errors import InputError

SECONDS = 900


@pytest.fixture(scope="module")
def blocks():
    return record_day(np.random.default_rng(0), SECONDS)


@pytest.fixture(scope="module")
def out(tmp_path_factory, blocks):
    folder = tmp_path_factory.mktemp("history")
    write_archive(blocks, folder / "grid", range(0, SECONDS + 1, SECONDS))
    replay([folder / "grid"], folder / "out", parallelism=1)
    return folder / "out"


def printed(capsys, folder, **flags):
    capsys.readouterr()
    history(folder, **flags)
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_the_rows_are_the_means_of_the_replay_s_own_records(out, capsys):
    records = map(json.loads, (out / "modes.jsonl").read_text().splitlines())
    own = [r for r in records if r["kind"] == "ambient" and abs(r["frequency_hz"] - 0.4) < 0.02]
    rows = printed(capsys, out, mode=str(FALLING_HZ))
    assert len(rows) >= 9 and sum(float(row["measured_s"]) for row in rows) == 10 * len(own)
    for row in rows:
        end_s = float(row["time"])
        near = [r["damping_ratio_pct"] for r in own if (r["time"] - 1) // 60 == (end_s - 1) // 60]
        assert float(row["damping_ratio_pct"]) == pytest.approx(np.mean(near), rel=1e-5)
        assert datetime.fromisoformat(row["time_utc"]).timestamp() == end_s


def test_a_signal_s_mean_and_levels_are_those_of_its_samples(out, blocks, capsys):
    (tie,) = (row for row in printed(capsys, out, table="signals") if row["pmu"] == "Tie")
    assert float(tie["mean"]) == pytest.approx(blocks[0].values.mean(), abs=1)
    (other,) = (row for row in printed(capsys, out, table="signals") if row["pmu"] == "C")
    total = np.hypot.reduce([float(other[f"rms_{band}"]) for band in (1, 2, 3)])
    assert total == pytest.approx(blocks[2].values.std(), rel=0.1)


@pytest.mark.parametrize("table", TABLE_NAMES)
def test_python_gives_the_same_flat_tables(out, capsys, table):
    rows, given = printed(capsys, out, table=table), modewatch.history(out, table=table)
    assert len(rows) == len(given) and (rows or table in ("events", "recurring"))
    assert not any(pa.types.is_nested(field.type) for field in given.schema)
    for row, cells in zip(rows, given.to_pylist(), strict=True):
        for name, cell in cells.items():
            if isinstance(cell, float):
                assert float(row[name]) == pytest.approx(cell, rel=1e-5)


def test_the_output_of_an_earlier_release_and_a_result_have_a_history_too(out, blocks, tmp_path):
    for name in "modes.jsonl", "alarms.jsonl", "bands.jsonl":
        shutil.copy(out / name, tmp_path)
    assert modewatch.history(tmp_path) == modewatch.history(out)
    result = modewatch.replay(out.parent / "grid")
    assert modewatch.history(result) == modewatch.history(out)
    assert modewatch.history(result, table="coverage") == modewatch.history(out, table="coverage")
    compared = modewatch.compare_periods(result, (None, 1e9), (1e9, None), mode=FALLING_HZ)
    assert compared["differs"].to_pylist() == [None]


def test_a_replay_leaves_the_history_of_a_state_folder_alone(out, tmp_path, caplog):
    (tmp_path / "events.sqlite").touch()
    (tmp_path / "history.sqlite").write_text("months")
    replay([out.parent / "grid"], tmp_path, end="60", parallelism=1)
    assert (tmp_path / "history.sqlite").read_text() == "months" and "not kept" in caplog.text


def test_periods_are_given_as_dates_or_seconds_and_names_stay_text(tmp_path, capsys):
    times_s = range(MIDNIGHT_S - 1800, MIDNIGHT_S + 7201, 600)
    keep((estimate(t, name="=1+1") for t in times_s), tmp_path / "history.sqlite").close()
    for since, until in ("2024-10-04", "2024-10-04T03:00+02:00"), (f"{MIDNIGHT_S}", "01:00"):
        rows = printed(capsys, tmp_path, since=since, until=until)
        assert [int(row["time"]) - MIDNIGHT_S for row in rows] == [*range(600, 3601, 600)]
        assert {row["mode"] for row in rows} == {"'=1+1"}
    assert len(modewatch.history(tmp_path, since=datetime(2024, 10, 4, tzinfo=UTC))) == 12
    assert len(modewatch.history(tmp_path, step="hour")) == 3
    assert printed(capsys, tmp_path, since="2031-01-01") == []


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({"mode": "North"}, "no mode 'North'; it has '0"),
        ({"table": "alarms"}, "the table must be one of modes, "),
        ({"step": "week"}, "the step must be one of minute, "),
        ({"since": "yesterday"}, "'yesterday' is no time"),
        ({"since": "2024-02-30"}, "'2024-02-30' is no time"),
        ({"since": "9", "until": "8"}, "must begin before it ends"),
    ],
)
def test_a_slip_is_named(out, flags, expected):
    with pytest.raises(InputError, match=expected):
        history(out, **flags)


def test_a_folder_with_no_history_is_named_and_gets_no_file(tmp_path):
    for folder, expected in (tmp_path, "it has no history.sqlite"), (tmp_path / "x", "no such"):
        with pytest.raises(InputError, match=expected):
            history(folder)
    assert not any(tmp_path.iterdir())
