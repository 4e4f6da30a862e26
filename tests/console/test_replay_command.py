import csv
import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from archives import write_archive
from direct import monitor

from modewatch.connectors.recording import Recording
from modewatch.console.commands.demo import demo
from modewatch.console.commands.replay import replay
from modewatch.console.printing.summary import print_records
from modewatch.estimation.simulation import Event, Scenario, simulate
from modewatch.schemas.errors import InputError

BIN = Path(sys.executable).parent


def modewatch(*arguments):
    return subprocess.run([BIN / "modewatch", *arguments], capture_output=True, text=True)


def test_the_demo_finds_the_eigenvalue_quietly(tmp_path):
    done = modewatch("demo", "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "1.41 Hz oscillation" in done.stdout
    last = json.loads((tmp_path / "modes.jsonl").read_text().splitlines()[-1])
    assert last["frequency_hz"] == pytest.approx(1.4083, abs=0.001)
    assert last["damping_ratio_pct"] == pytest.approx(0.014, abs=0.02)
    assert {path.name for path in tmp_path.iterdir()} == {
        "events.csv",
        "modes.csv",
        "history.sqlite",
        "modes.jsonl",
        "alarms.jsonl",
        "bands.jsonl",
        "report.html",
    }


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def folder(tmp_path):
    """This holds a recording in two files, of which the user has named one modes.csv."""
    blocks = simulate(Scenario(pmus=2, duration_s=40, events=(Event(0.7, 0.0, start_s=10),)))
    _, second = write_archive(blocks, tmp_path, [0, 20, 40], "csv")
    second.rename(tmp_path / "modes.csv")
    return tmp_path


def test_the_flat_tables_hold_the_records_and_keep_names_as_text(folder):
    (folder / "named.toml").write_text('known_modes = [{name = "=1+1", frequency_hz = 0.7}]')
    replay([folder], out := folder / "out", folder / "named.toml")
    records = [json.loads(line) for line in (out / "modes.jsonl").read_text().splitlines()]
    rows, (event,) = read_rows(out / "modes.csv"), read_rows(out / "events.csv")
    assert len(rows) == len(records) > 20
    for row, record in zip(rows, records, strict=True):
        for field in "time", "frequency_hz", "damping_ratio_pct", "damping_ratio_std_pct":
            assert float(row[field]) == record[field]
        top = record["measured"] or record["shape"][0]
        assert (float(row["amplitude"]), row["pmu"]) == (top["amplitude"], top["pmu"])
    assert (rows[-1]["name"], rows[-1]["time_utc"]) == ("'=1+1", "2024-03-04T00:00:40Z")
    assert event["alarm_id"] == rows[-1]["alarm_id"] and (event["end"], event["page"]) == ("", "")


def test_output_beside_the_input_neither_replaces_it_nor_joins_it(folder, capsys):
    (folder / "events.csv").write_text("what,who\ntrip,me\n")
    own, results = {path: path.read_bytes() for path in folder.iterdir()}, []
    for paths in lambda: [folder], lambda: [folder], lambda: sorted(folder.glob("[gm]*.csv")):
        replay(paths(), folder)
        results.append(read_rows(folder / "modes-2.csv"))
        assert "events-2.csv, modes-2.csv and" in capsys.readouterr().out
    assert results[0] == results[1] == results[2] != []
    assert {path: path.read_bytes() for path in own} == own
    with pytest.raises(InputError, match="the output of a replay"):
        replay([folder / "modes-2.csv"], folder / "out")


def test_bad_input_gets_one_message(tmp_path):
    done = modewatch("replay", tmp_path / "absent.csv", "--out", tmp_path / "out")
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1
    assert "absent.csv" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_failed_run_leaves_earlier_output_whole(tmp_path, monkeypatch):
    earlier = {name: f"old {name}" for name in ("modes.jsonl", "alarms.jsonl", "report.html")}
    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("modewatch.console.publishing.render_contents", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        demo(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


@pytest.mark.long
def test_the_public_recordings(shared):
    env = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    score = [sys.executable, shared / "score", "--topic", "events"]
    done = subprocess.run(score, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_help_is_whole_and_the_version_is_the_packages():
    assert "..." not in modewatch("--help").stdout.partition("Commands:")[2]
    assert modewatch("--version").stdout == f"modewatch {version('modewatch')}\n"


def test_an_oscillation_of_a_few_seconds_is_marked_as_too_brief_to_judge(capsys):
    events = Event(1.5, 5.0, start_s=20), Event(0.7, 0.0, start_s=45)
    recording = Recording("synthetic", simulate(Scenario(pmus=3, duration_s=80, events=events)))
    run = monitor(recording.blocks)
    print_records(recording, run.modes, run.alarms, run.statuses)
    rows = {
        line.split()[0][:3]: line for line in capsys.readouterr().out.splitlines() if "±" in line
    }
    assert "*" in rows["1.5"] and "*" not in rows["0.7"]
