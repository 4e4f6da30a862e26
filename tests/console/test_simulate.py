import json
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from modewatch.console.commands.simulate import simulate
from modewatch.schemas.errors import InputError


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    app.command()(simulate)
    return lambda flags="": CliRunner().invoke(app, flags, catch_exceptions=False).output


def test_it_needs_no_arguments_and_says_that_the_data_is_synthetic(run):
    output = run()
    assert "Synthetic" in output and "0.650 Hz   1.00% damping  from 30 s" in output
    truth = json.loads(Path("simulated.truth.json").read_text())
    assert (truth["version"], truth["synthetic"]) == (1, True)
    assert [mode["kind"] for mode in truth["modes"]] == 3 * ["ambient"] + ["ringdown"]
    assert np.loadtxt("simulated.csv", delimiter=",", skiprows=1).shape == (3600, 21)


def test_the_truth_describes_the_recording(run):
    run("--out a/b.csv --pmus 3 --rate 25 --nominal 50 --signals frequency --mode 1.5:0:0")
    (*_, mode) = json.loads(Path("a/b.truth.json").read_text())["modes"]
    times_s, *frequencies = np.loadtxt("a/b.csv", delimiter=",", skiprows=1).T
    assert np.mean(frequencies) == pytest.approx(50, abs=0.05)
    measured = 2 * np.mean(frequencies * np.exp(-2j * np.pi * 1.5 * times_s), axis=1)
    shape = [
        s["relative_amplitude"] * np.exp(1j * np.radians(s["phase_deg"])) for s in mode["shape"]
    ]
    assert measured == pytest.approx(mode["amplitude_hz"] * np.array(shape), abs=2e-4)


def test_phasor_columns_name_their_pmu_quantity_and_unit(run):
    run("--pmus 1 --signals phasors --mode none --ambient none --gaps 600")
    header, *rows = Path("simulated.csv").read_text().splitlines()
    assert header == (
        "Time [s],PMU-001 frequency [Hz],PMU-001 voltage magnitude [kV],"
        "PMU-001 voltage angle [deg],PMU-001 current magnitude [A],PMU-001 current angle [deg]"
    )
    assert any(row.endswith(",,,,,") for row in rows)
    assert json.loads(Path("simulated.truth.json").read_text())["modes"] == []


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mode 0.7", "--mode 0.7: expected HZ:DAMPING_PCT"),
        ("--mode 0,7:2", "--mode 0,7:2: expected"),
        ("--ambient 0.3:8:10", "--ambient 0.3:8:10: expected"),
        ("--mode 20:1", "half the rate"),
        ("--mode 1:1:50:40", "end after"),
        ("--load-step 900", "load step at 900 s"),
        ("--amplitude nan", "--amplitude"),
        ("--duration 1e9", "duration"),
        ("--out .", "ends in .csv"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(run, flags, cause):
    with pytest.raises(InputError, match=cause):
        run(flags)
    assert not list(Path().iterdir())


def test_an_unwritable_recording_leaves_no_truth_behind(run):
    Path("taken.csv").mkdir()
    with pytest.raises(InputError, match=r"^taken\.csv: "):
        run("--out taken.csv")
    assert [path.name for path in Path().iterdir()] == ["taken.csv"]
