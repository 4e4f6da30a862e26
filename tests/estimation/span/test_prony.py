"""Both Prony baselines, against the poles that their signals were built from."""

from pathlib import Path

import numpy as np
import pytest

from modewatch.estimation.span.admm_prony import admm_prony
from modewatch.estimation.span.prony import prony
from modewatch.schemas.errors import InputError

POLES = np.array([-0.15 + 2j * np.pi * 0.45, 0.03 + 2j * np.pi * 1.3])


@pytest.fixture(params=["prony", "admm-prony"])
def method(request):
    return prony if request.param == "prony" else lambda *args: admm_prony(*args)[0]


def ringdown(rate_hz=30, channels=6, noise=0.02, span_s=15):
    rng = np.random.default_rng(0)
    t = np.arange(span_s * rate_hz) / rate_hz
    phasors = rng.normal(size=(channels, 2)) + 1j * rng.normal(size=(channels, 2))
    y = (phasors @ np.exp(np.outer(POLES, t))).real
    return y + rng.normal(0, noise, y.shape)


def test_prony_is_exact_without_noise():
    assert prony(ringdown(noise=0), 1 / 30, 2) == pytest.approx(POLES, abs=1e-7)


@pytest.mark.parametrize("rate_hz", [10, 25, 30, 50, 60, 120])
def test_every_rate_with_offset_drift_and_gaps(method, rate_hz):
    rng = np.random.default_rng(1)
    y = ringdown(rate_hz)
    t = np.linspace(0, 1, y.shape[1])
    y += 500 + rng.normal(0, 5, (len(y), 2)) @ [t, t**2]
    y[rng.random(y.shape) < 0.05] = np.nan
    y[:, 6 * rate_hz : 7 * rate_hz] = np.nan
    assert method(y, 1 / rate_hz, 2) == pytest.approx(POLES, abs=0.02)


def test_unit_sign_offset_and_order_change_nothing(method):
    y = ringdown()
    y[2, 100:140] = y[3, ::17] = np.nan
    units = np.array([1e-4, -1, 1e6, -30, 2, 1])[:, None]
    changed = (units * (y + np.arange(6)[:, None] * 1000))[::-1]
    assert method(changed, 1 / 30, 2) == pytest.approx(method(y, 1 / 30, 2), abs=1e-7)


def test_a_few_channels_are_heard_among_hundreds_of_noisy_and_dead_ones(method):
    rng = np.random.default_rng(2)
    y = ringdown()
    noise = rng.normal(size=(300, y.shape[1])) * 10 ** rng.uniform(-3, 3, (300, 1))
    noise[0], noise[1], noise[2] = np.nan, 60.0, np.arange(y.shape[1])
    assert method(np.vstack([noise, y]), 1 / 30, 2) == pytest.approx(POLES, abs=0.02)


# These channels are so unlike that at the paper's tolerance ADMM stops early, 0.011 Hz off.
@pytest.mark.parametrize("estimate", [prony, lambda *args: admm_prony(*args, tolerance=1e-3)[0]])
def test_the_wecc_case_gives_its_eigenvalue(estimate):
    table = np.loadtxt(
        Path(__file__).parents[3] / "console/data/wecc179-nd1.csv", delimiter=",", skiprows=1
    )
    poles = estimate(table[21:321, 1:].T, 1 / 30, 6)
    pole = poles[np.abs(poles.imag / (2 * np.pi) - 1.4083).argmin()]
    assert pole.imag / (2 * np.pi) == pytest.approx(1.4083, abs=0.01)
    assert abs(pole.real) / abs(pole) < 0.01


def test_admm_iterates_towards_the_central_answer():
    y = ringdown(noise=0.2)
    central = prony(y, 1 / 30, 2)
    first, *_ = admm_prony(y, 1 / 30, 2, most_iterations=1)
    _, rounds, _ = admm_prony(y, 1 / 30, 2)
    tight, more_rounds, _ = admm_prony(y, 1 / 30, 2, tolerance=1e-5, most_iterations=100_000)
    assert 1 < rounds < more_rounds < 100_000
    assert np.abs(tight - central).max() < 1e-4 < np.abs(first - central).max()


@pytest.mark.parametrize("y", [np.ones((3, 300)), np.full((3, 300), np.nan), ringdown()[:, :9]])
def test_flat_missing_or_short_data_is_refused(method, y):
    with pytest.raises(InputError, match="samples in a row"):
        method(y, 1 / 30, 2)


@pytest.mark.parametrize("bad", [{"modes": 0}, {"rho": 0}, {"tolerance": float("nan")}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError):
        admm_prony(ringdown(), 1 / 30, **{"modes": 2} | bad)
