"""Synthetic ringdowns with known modes are compared, by the command and from Python."""

import json
import re

import numpy as np
import pyarrow as pa
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import modewatch
from modewatch.console.cli import build_app
from modewatch.schemas.shapes import compare_shapes

NAMES = ["Bus 1 P (MW)", "Bus 2 P (MW)", "Bus 3 P (MW)"]
EAST, WEST = np.array([1, -0.5, 0.25j]), np.array([0.3, 0.7, -1])
TIMES = np.arange(900) / 30


def ring(*modes, seed=0):
    """Each mode is a frequency, a damping ratio and a shape."""
    y = np.random.default_rng(seed).normal(300, 0.1, (3, len(TIMES)))
    for hz, pct, shape in modes:
        pole = 2 * np.pi * hz * (1j - pct / np.sqrt(1e4 - pct**2))
        y += 30 * np.outer(shape, np.exp(pole * TIMES)).real
    return y


def estimate(y, names=NAMES):
    return modewatch.estimate(y, rate_hz=30, names=names, start=0, end=30)


def test_the_modal_assurance_criterion():
    assert compare_shapes({1: 1, 2: 1j, 3: 9}, {1: 2j, 2: -2, 4: 5}) == pytest.approx(1)
    assert compare_shapes({1: 1, 2: 0}, {1: 1, 2: 1}) == pytest.approx(0.5)
    assert compare_shapes({1: 1, 2: 1j}, {1: 1, 2: -1j}) == 0
    assert compare_shapes({1: 1, 2: 1}, {1: 1, 3: 1}) is None
    assert compare_shapes({1: 0, 2: 0}, {1: 1, 2: 1}) is None


def test_modes_that_changed_places_are_paired_by_shape():
    a = estimate(ring((0.5, 4, EAST), (0.6, 3, WEST), (1.3, 2, EAST)))
    b = estimate(ring((0.58, 6, 2j * EAST), (0.51, 3, -WEST), seed=1))
    result = modewatch.compare(a, b)
    east, west = result.pairs
    assert (east.frequency_b_hz, west.frequency_b_hz) == pytest.approx((0.58, 0.51), abs=0.002)
    assert east.damping_difference_low_pct < 2 < east.damping_difference_high_pct
    assert east.frequency_difference_low_hz < 0.08 < east.frequency_difference_high_hz
    assert (east.damping_differs, west.damping_differs) == (True, False)
    assert east.mac > 0.99
    sides = [(r.amplitude_a, r.amplitude_b, abs(r.phase_b_deg) / 180) for r in east.shape]
    assert np.allclose(sides, [(1, 1, 0), (0.5, 0.5, 1), (0.25, 0.25, 0.5)], atol=0.02)

    (alone,) = result.unpaired_table.to_pylist()
    assert (alone["only_in"], round(alone["frequency_hz"], 2)) == ("a", 1.3)
    assert result.shape_table["pair"].to_pylist() == [0, 0, 0, 1, 1, 1]
    for table in (result.pair_table, result.shape_table, result.unpaired_table):
        assert not any(map(pa.types.is_nested, table.schema.types))
    assert "2 modes in both, 1 only in A" in repr(result)
    assert "Bus 3" in result._repr_html_()


def test_a_reversed_flow_and_a_distant_mode_are_no_match():
    a = estimate(ring((0.5, 4, EAST)))
    flipped = modewatch.compare(a, estimate(ring((0.5, 4, EAST * [1, -1, 1]))))
    assert flipped.pairs[0].mac == pytest.approx((0.8125 / 1.3125) ** 2, abs=0.01)
    assert "disagree" in flipped.notes[0]
    assert not modewatch.compare(a, estimate(ring((0.8, 4, EAST)))).pairs


def test_names_match_whatever_their_spelling_and_an_angle_stands_for_a_frequency():
    y = ring((0.5, 4, EAST)) - 300
    measured = estimate(60 + y / 1000, [f"Bus {k} frequency (Hz)" for k in (1, 2, 3)])
    angles = np.cumsum(y / 1000, axis=1) * 360 / 30
    simulated = estimate(angles, [f"BUS_0{k} voltage angle (deg)" for k in (1, 2, 3)])
    (pair,) = modewatch.compare(measured, simulated).pairs
    assert len(pair.shape) == 3 and pair.mac > 0.99

    unlike = modewatch.compare(measured, estimate(y + 300))
    assert unlike.pairs[0].mac is None and not len(unlike.shape_table)
    assert "cannot be compared" in unlike.notes[0]


def test_data_is_estimated_first():
    a, b = ring((0.5, 4, EAST)), ring((0.5, 2, EAST))
    (pair,) = modewatch.compare(a, b, rate_hz=30, names=NAMES).pairs
    assert pair.damping_difference_pct == pytest.approx(-2, abs=0.05)


@pytest.fixture
def run(tmp_path):
    others = ["Ash P (MW)", "Birch P (MW)", "Cedar P (MW)"]
    for name, start_s, pct, names in (("a.csv", 0, 4, NAMES), ("b.csv", 100, 2, others)):
        table = np.c_[start_s + TIMES, ring((0.5, pct, EAST)).T]
        np.savetxt(
            tmp_path / name, table, "%.4f", ",", header=",".join(["time", *names]), comments=""
        )

    def run(*flags):
        words = ["estimate", tmp_path / "a.csv", "--against", tmp_path / "b.csv", *flags]
        return CliRunner().invoke(build_app(), [*map(str, words)], catch_exceptions=False)

    return run


def test_the_command_takes_the_other_span_and_names(run):
    assert "cannot be compared" in run().stdout
    flags = ["--against-start", 105, "--same", "Bus 1=Ash", "--same", "Bus 2=Birch"]
    printed = run(*flags).stdout
    assert "B is b: 105 to 130 s" in printed and "Bus 2, P = Birch, P" in printed
    (pair,) = json.loads(run(*flags, "--json").stdout)["pairs"]
    assert pair["damping_difference_pct"] == pytest.approx(-2, abs=0.05)
    assert [row["pmu_b"] for row in pair["shape"]] == ["Ash", "Birch"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--same", "Bus 1"], "NAME=NAME"),
        (["--same", "Bus 1=Oak"], "second recording has no PMU 'Oak'"),
        (["--same", "Bus 1=Ash", "--same", "Bus 2=Ash"], "more than one"),
        (["--against-start", 5], "B: the span is outside"),
        (["--report", "x.html"], "cannot go with"),
    ],
)
def test_bad_flags_are_named(run, flags, cause):
    with pytest.raises(modewatch.InputError, match=cause):
        run(*flags)


def test_the_command_prints_a_long_spans_ambient_modes(tmp_path):
    t, rng = np.arange(6000) / 10, np.random.default_rng(0)
    y = 2 * lfilter([1], [1, -np.exp(np.pi * (1j - 0.08) / 10)], rng.normal(0, 0.2, len(t))).real
    path = tmp_path / "quiet.csv"
    np.savetxt(path, np.c_[t, 300 + y], "%.3f", ",", header="time,Elm P (MW)", comments="")
    printed = CliRunner().invoke(build_app(), ["estimate", str(path)]).stdout
    hz, size_mw = re.search(r"(0\.\d+) ± .* ambient +±([\d.]+) MW", printed).groups()
    assert float(hz) == pytest.approx(0.5, abs=0.02)
    assert float(size_mw) == pytest.approx(np.sqrt(2) * y.std(), rel=0.2)
