"""A folder that is replayed a piece at a time gives what it gives when it is read at once."""

import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
from archives import START_S, write_archive

from modewatch.connectors.archive import pieces
from modewatch.console import replaying
from modewatch.console.commands import replay as replay_command
from modewatch.console.commands.replay import replay
from modewatch.estimation.simulation import TYPICAL_AMBIENT, Event, Scenario, simulate
from modewatch.pipelines.archives import opening
from modewatch.pipelines.archives.partial_output import PartialOutput
from modewatch.pipelines.beam import archive as beam_archive
from modewatch.pipelines.beam.runners import EMBEDDED
from modewatch.schemas.errors import InputError

RECORDS = "modes.jsonl", "alarms.jsonl", "bands.jsonl"
EDGES_S = 0, 70, 130.5, 200, 260, 330, 400  # one cut falls within a window, and within the event
EVENT = Event(0.9, 0.0, start_s=110, end_s=150)
BLOCKS = simulate(Scenario(pmus=6, duration_s=400, ambient=TYPICAL_AMBIENT, events=(EVENT,)))
COMMAND = Path(sys.executable).with_name("modewatch"), "replay"
TWO_WORKERS = replace(EMBEDDED, options={**EMBEDDED.options, "parallelism": "2"})


def read_records(out):
    return [(out / name).read_bytes() for name in RECORDS]


def read_alarms(out):
    return [json.loads(line) for line in (out / "alarms.jsonl").read_text().splitlines()]


def headline(capsys):
    return capsys.readouterr().out.partition("\n\nWrote")[0].rpartition("\n\n")[2]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder, and its records from one reading, through the Beam monitor."""
    folder, out = (tmp_path_factory.mktemp(name) for name in ("grid", "out"))
    write_archive(BLOCKS, folder, EDGES_S)
    replay([folder], out)
    assert [alarm["state"] for alarm in read_alarms(out)].count("raised") == 1
    return folder, read_records(out)


@pytest.fixture
def folder(whole, tmp_path, monkeypatch):
    """A copy, in which each file is large enough to be a piece."""
    monkeypatch.setattr(replaying, "_ARCHIVE_BYTES", 0)
    monkeypatch.setattr(opening, "_MOST_WHOLE_VALUES", 0)
    monkeypatch.setattr(pieces, "PIECE_VALUES", 1)
    return Path(shutil.copytree(whole[0], tmp_path / "grid"))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize("workers", [1, 2])
def test_pieces_give_the_same_records_and_one_event(whole, folder, out, workers, capsys):
    replay([folder], out, parallelism=workers)
    assert "Scanning with the monitor's plain functions" in capsys.readouterr().out
    assert read_records(out) == whole[1]
    others = {path.name for path in out.iterdir()} - set(RECORDS)
    assert others == {"report.html", "events.csv", "modes.csv", "history.sqlite", "event-pages"}
    assert len((out / "events.csv").read_text().splitlines()) == 2


def test_the_files_are_taken_in_order_of_time_whatever_their_names(whole, folder, out):
    for number, path in enumerate(sorted(folder.iterdir())):
        path.rename(folder / f"grid-{9 - number}.parquet")
    replay([folder], out, parallelism=1)
    assert read_records(out) == whole[1]


def test_files_that_overlap_give_each_frame_once(whole, folder, out):
    write_archive(BLOCKS, folder, (100, 230), stem="grid-again")
    replay([folder], out, parallelism=1)
    assert read_records(out) == whole[1]


def test_a_url_is_read_like_a_path(whole, folder, out, tmp_path):
    scratch = tmp_path / "scratch"
    replay([Path(folder.as_uri())], out, parallelism=1, scratch=Path(scratch.as_uri()))
    assert read_records(out) == whole[1]
    assert not scratch.exists()  # only Beam needs one


def test_a_short_span_of_an_archive_gets_the_ordinary_report(whole, folder, out, monkeypatch):
    replay([folder], out, parallelism=1)
    monkeypatch.setattr(opening, "_MOST_WHOLE_VALUES", 10**9)
    replay([folder], out, start="00:01:20", end="190", parallelism=1)
    others = {path.name for path in out.iterdir()} - set(RECORDS)
    assert others == {"report.html", "events.csv", "modes.csv", "history.sqlite"}
    assert "Samples missing" in (out / "report.html").read_text()
    assert 110 < read_alarms(out)[0]["time"] - START_S < 130


def test_a_pmu_that_comes_late_is_in_the_fleet_from_the_start(folder, tmp_path, monkeypatch):
    write_archive(BLOCKS[:5], folder, EDGES_S[:3])
    replay([folder], tmp_path / "pieces", parallelism=1)
    monkeypatch.setattr(replaying, "_ARCHIVE_BYTES", 10**9)
    replay([folder], tmp_path / "whole")
    assert read_records(tmp_path / "pieces") == read_records(tmp_path / "whole")


@pytest.mark.parametrize("size", [0, 1000])
@pytest.mark.parametrize("at_once", [False, True])
def test_a_damaged_file_is_named_and_can_be_skipped(
    folder, out, capsys, monkeypatch, size, at_once
):
    monkeypatch.setattr(replaying, "_ARCHIVE_BYTES", 10**9 * at_once)
    *quiet, last = sorted(folder.iterdir())[3:]
    last.write_bytes(last.read_bytes()[:size])
    with pytest.raises(InputError, match=r"grid-0005\.parquet.*input\.bad_files=skip"):
        replay([*quiet, last], out, parallelism=1)
    assert not (out / "report.html").exists()

    replay([*quiet, last], out, overrides=["input.bad_files=skip"], parallelism=1)
    assert headline(capsys).startswith("Partly unknown: no alarm was raised")
    assert "grid-0005.parquet" in (out / "report.html").read_text()


def test_a_file_that_is_missing_reads_as_not_watched(folder, out, capsys):
    paths = sorted(folder.iterdir())
    replay([paths[3], paths[5]], out, parallelism=1)
    said = headline(capsys)
    assert (
        said.startswith("Partly unknown")
        and " 7" in said
        and "s of 200 s could not be judged" in said
    )


def test_years_between_files_are_not_stepped_through(folder, out, capsys):
    write_archive(BLOCKS, folder, (0, 30), start_s=START_S - 900 * 86_400, stem="grid-stray")
    replay([folder], out, parallelism=1)
    assert "Nothing was recorded for 900.0 days" in capsys.readouterr().out
    assert "Nothing was recorded for 899 days" in (out / "report.html").read_text()


@pytest.fixture
def interrupt(folder, out, monkeypatch, capsys):
    """Stop a run in its third piece, when records have been written beyond the saved state."""
    write, written = PartialOutput.write, []

    def write_and_stop(output, segment):
        write(output, segment)
        written.append(segment.windows)
        if len(written) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(PartialOutput, "write", write_and_stop)
    with pytest.raises(KeyboardInterrupt):
        replay([folder], out, parallelism=1)
    assert "The same command goes on from here" in capsys.readouterr().out
    return written


def test_an_interrupted_run_goes_on_with_its_alarm_open(whole, folder, out, interrupt, capsys):
    replay([folder], out, parallelism=1)
    assert "Going on from 2024-03-04 00:02:11 UTC" in capsys.readouterr().out
    assert interrupt[3].start == START_S + 131
    assert read_records(out) == whole[1]
    assert not list(out.glob("unfinished-*"))


def test_a_later_file_may_change_meanwhile(whole, folder, out, interrupt, capsys):
    (folder / "grid-0005.parquet").unlink()
    write_archive(BLOCKS, folder, (330, 360, 400), stem="grid-mended")
    replay([folder], out, parallelism=1)
    assert "Going on" in capsys.readouterr().out
    assert read_records(out) == whole[1]


@pytest.mark.parametrize("change", ["setting", "file", "records", "progress"])
def test_a_run_starts_again_if_its_past_has_changed(whole, folder, out, interrupt, capsys, change):
    (output,) = out.glob("unfinished-*")
    if change == "file":
        (folder / "grid-0000.parquet").touch()
    elif change != "setting":
        (output / {"records": "bands.jsonl", "progress": "progress"}[change]).write_bytes(b"\2")
    overrides = ["recorder.after_s=5"] if change == "setting" else None
    replay([folder], out, overrides=overrides, parallelism=1)
    assert "Going on" not in capsys.readouterr().out
    assert read_records(out) == whole[1]


@pytest.mark.long
def test_a_killed_command_leaves_no_worker_and_goes_on(tmp_path, out):
    (block,) = simulate(Scenario(pmus=1, rate_hz=10, duration_s=3600, events=(EVENT,)))
    for hour in range(10):
        write_archive([block], tmp_path / "grid", (0, 3600), "csv", START_S + 3600 * hour, hour)
    command = [*COMMAND, (tmp_path / "grid").as_uri(), "--set=ambient.signals=0", "--parallelism=2"]
    with subprocess.Popen([*command, "--out", out], stdout=subprocess.PIPE) as first:
        while not list(out.glob("*/progress")):
            assert first.poll() is None
            time.sleep(0.02)
        first.send_signal(signal.SIGKILL)
        first.communicate(timeout=30)  # the workers hold the pipe for as long as they live
    again = subprocess.run([*command, "--out", out], capture_output=True, text=True)
    assert again.returncode == 0 and "Going on from" in again.stdout, again.stderr
    assert [alarm["state"] for alarm in read_alarms(out)].count("raised") == 10
    times = [json.loads(line)["time"] for line in (out / "bands.jsonl").read_text().splitlines()]
    assert times == sorted(set(times)) and times[-1] == START_S + 36_000


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ({"runner": "spark"}, "use one of embedded, prism, flink, dataflow"),
        ({"option": ["a=b"]}, "are for --runner prism, flink or dataflow"),
        ({"runner": "dataflow"}, "needs the settings dataflow.project"),
        ({"runner": "flink", "option": ["streaming"]}, "would never end"),
        ({"rate": 30}, "--rate rebuilds one clock"),
    ],
)
def test_what_cannot_work_is_refused(folder, out, flags, told):
    with pytest.raises(InputError, match=told):
        replay([Path(folder.as_uri())], out, **flags)
    assert not out.exists()


def test_an_archive_is_scanned_without_beam(whole, out):
    script = (
        "import sys; from modewatch.console.cli import main; from modewatch.pipelines import replay"
        "\nreplay.LONGEST_EVENT_S = 0\ntry: main()\nfinally: print('apache_beam' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "replay", whole[0], "--out", out]
    assert subprocess.run(command, capture_output=True, text=True).stdout.endswith("False\n")
    assert read_records(out) == whole[1]


@pytest.fixture
def on_embedded_cluster(monkeypatch):
    """The embedded runner stands in for Flink, so that a cluster's jobs run with no Java."""
    monkeypatch.setattr(replay_command, "_choose_cluster", lambda *_: TWO_WORKERS)
    return {"runner": "flink"}


def test_a_cluster_s_jobs_give_the_same_records(
    whole, folder, out, on_embedded_cluster, monkeypatch, capsys
):
    monkeypatch.setattr(beam_archive, "_JOB_SEGMENTS", 2)
    replay([folder], out, **on_embedded_cluster)
    assert "in Beam jobs on embedded" in capsys.readouterr().out
    assert read_records(out) == whole[1]


def test_on_flink_an_archive_gives_the_same_records(whole, folder, flink, out, capsys):
    replay([folder], out, runner="flink", job_endpoint=flink.endpoint, parallelism=2)
    assert "in Beam jobs on flink" in capsys.readouterr().out
    assert read_records(out) == whole[1]


def assert_event_is_the_same(whole, out, runner, endpoint):
    flags = "--runner", runner, "--job-endpoint", endpoint, "--parallelism=2", "--out", out
    done = subprocess.run([*COMMAND, whole[0], *flags], capture_output=True, text=True)
    assert f"Beam monitor, on the {runner} runner" in done.stdout, done.stderr
    assert read_records(out) == whole[1]


def test_on_flink_an_event_gives_the_same_records(whole, flink, out):
    assert_event_is_the_same(whole, out, "flink", flink.endpoint)


def test_on_prism_an_event_gives_the_same_records(whole, prism, out):
    assert_event_is_the_same(whole, out, "prism", prism.endpoint)
