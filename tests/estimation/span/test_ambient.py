"""Long spans of a synthetic grid of three machines, whose eigenvalues and vectors are known."""

import numpy as np
import pytest
from scipy import linalg, signal

from modewatch.estimation.span.choice import estimate_blocks
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Block, Channel
from modewatch.schemas.settings import Settings, validate_settings

RATE_HZ = 10
AMBIENT = validate_settings({"estimate": {"method": "ambient"}})
STIFFNESS = np.array([[5.0, -4, 0], [-4, 14, -9], [0, -9, 16]]) + 2.5 * np.eye(3)


def make_matrix(friction):
    return np.block([[np.zeros((3, 3)), np.eye(3)], [-STIFFNESS, -friction * np.eye(3)]])


def find_truth(friction=0.3):
    """Return each mode's frequency, damping ratio and shape in the angles."""
    poles, vectors = linalg.eig(make_matrix(friction))
    return [
        (pole.imag / 2 / np.pi, -100 * pole.real / abs(pole), vectors[:3, k])
        for k, pole in sorted(enumerate(poles), key=lambda item: item[1].imag)
        if pole.imag > 0
    ]


def respond(seconds=1500, friction=0.3, seed=0):
    """Return flows that follow the machines' angles, as random load stirs them."""
    rng = np.random.default_rng(seed)
    poles, vectors = linalg.eig(make_matrix(friction))
    loads = linalg.inv(vectors)[:, 3:] @ rng.normal(size=(3, seconds * RATE_HZ))
    steps = np.exp(poles / RATE_HZ)
    modal = [signal.lfilter([1], [1, -z], x) for z, x in zip(steps, loads, strict=True)]
    return 0.5 * (vectors[:3] @ modal).real + rng.normal(0, 0.05, loads[:3].shape)


def estimate(flows, start=None, end=None, settings=AMBIENT, rate_hz=RATE_HZ):
    power = (Channel("P", "active_power", "MW"),)
    blocks = [Block(f"G{k}", rate_hz, 0, power, 300 + y[None]) for k, y in enumerate(flows)]
    return estimate_blocks(blocks, start, end, settings)


def check(found, friction=0.3):
    modes = sorted((m for m in found.modes if m.kind == "ambient"), key=lambda m: m.frequency_hz)
    for mode, (hz, pct, _) in zip(modes, find_truth(friction), strict=True):
        assert abs(mode.frequency_hz - hz) < 3 * mode.frequency_std_hz < 0.025
        assert abs(mode.damping_ratio_pct - pct) < 3 * mode.damping_ratio_std_pct < 5
    return modes


TIMES = np.arange(1500 * RATE_HZ) / RATE_HZ


@pytest.mark.parametrize(("start", "end"), [(None, None), (None, 1200), (300, None), (100, 1300)])
def test_a_long_span_gives_the_eigenvalues_and_eigenvectors(start, end):
    found = estimate(respond(), start, end, Settings())
    assert (found.selection.start_s, found.selection.end_s) == (start or 0, end or 1500)
    for mode, (_, _, vector) in zip(check(found), find_truth(), strict=True):
        entries = sorted(mode.shape, key=lambda entry: entry.pmu)
        shape = np.array([e.amplitude * np.exp(1j * np.radians(e.phase_deg)) for e in entries])
        assert abs(np.vdot(shape, vector)) > 0.98 * linalg.norm(shape) * linalg.norm(vector)


def test_the_amplitudes_add_up_to_the_signals_power():
    flows = respond()
    entries = [entry for mode in estimate(flows).modes for entry in mode.shape]
    assert sum(e.amplitude**2 / 2 for e in entries) == pytest.approx(flows.var(axis=1).sum(), 0.2)


@pytest.mark.parametrize(("start", "end"), [(None, None), (701, None), (0, 1500)])
def test_a_ringdown_is_still_fitted_unless_ambient_is_asked_for(start, end):
    since = np.maximum(TIMES - 700, 0)
    flows = respond() + 80 * np.exp(-0.2 * since) * np.sin(7 * since)
    first = estimate(flows, start, end, Settings()).modes[0]
    assert (first.kind, first.damping_factor_per_s) == ("ringdown", pytest.approx(0.2, rel=0.1))


def test_a_method_that_is_named_is_used():
    fit = validate_settings({"estimate": {"method": "cekf"}})
    found = estimate(respond(400), 100, None, fit)
    assert (found.ambient_s, found.selection.end_s) == (None, 130)


def test_a_burst_of_forcing_at_a_modes_frequency_is_left_out():
    hz = find_truth()[1][0]
    found = estimate(respond() + 10 * np.sin(2 * np.pi * hz * TIMES) * (abs(TIMES - 700) < 100))
    check(found)
    assert "was left out" in found.notes[0]


@pytest.mark.parametrize("size_mw", [1, 10])
def test_a_steady_line_is_listed_as_one_and_leaves_the_modes_alone(size_mw):
    hz = find_truth()[1][0] + 0.06
    found = estimate(respond() + size_mw * np.sin(2 * np.pi * hz * TIMES))
    check(found)
    (line,) = (mode for mode in found.modes if mode.kind == "sustained")
    assert line.frequency_hz == pytest.approx(hz, abs=0.003)
    assert line.shape[0].amplitude == pytest.approx(size_mw, rel=0.15)


def test_faint_bursts_that_pass_for_a_weak_mode_get_a_note():
    found = estimate(respond() + 0.7 * np.sin(2 * np.pi * TIMES) * (TIMES % 90 < 40))
    (weak,) = (mode for mode in found.modes if abs(mode.frequency_hz - 1) < 0.01)
    assert any(f"{weak.frequency_hz:.3f} Hz" in note and "forced" in note for note in found.notes)


def test_hunting_is_not_given_as_a_well_damped_mode():
    halves = np.random.default_rng(0).uniform(0.6, 1.4, 900)
    phase = np.pi * np.interp(0.5 * TIMES, np.r_[0, np.cumsum(halves)], np.arange(901))
    found = estimate([100 * np.sin(phase[:6000])])
    assert all(mode.damping_ratio_pct < 5 for mode in found.modes)
    assert not found.quiet and "no all-clear" in found.notes[0]


def test_a_damping_that_changes_is_pointed_out():
    found = estimate(np.c_[respond(1200, 0.7), 0.4 * respond(1200, 0.15, seed=1)])
    assert any("changes within the span" in note for note in found.notes)


def test_gaps_and_dead_channels_are_left_out_and_named():
    flows = respond()
    frozen = np.where(TIMES < 600, flows[0], 1.0)
    flows = np.vstack([flows, 0 * TIMES, np.nan * TIMES, frozen])
    flows[:, (TIMES % 100 < 4) | (abs(TIMES - 900) < 100)] = np.nan
    found = estimate(flows)
    assert {entry.pmu for mode in check(found) for entry in mode.shape} == {"G0", "G1", "G2"}
    assert found.ambient_s == pytest.approx(1240, abs=25)
    assert "G3, P; G4, P; G5, P" in found.notes[-1]


@pytest.mark.parametrize("rest", [0, np.nan])
def test_too_little_good_data_is_no_all_clear(rest):
    found = estimate(np.where(TIMES < 100, respond(), rest))
    assert not (found.modes or found.quiet)
    assert "no all-clear" in found.notes[0]


def test_a_short_span_and_a_slow_rate_are_refused():
    with pytest.raises(InputError, match="lasts 100 s"):
        estimate(respond(100))
    with pytest.raises(InputError, match="needs 10 frames/s"):
        estimate(respond(100), rate_hz=1)
