from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from modewatch.estimation.numerics.signals import angle_to_frequency, derive_signals
from modewatch.estimation.simulation import (
    TYPICAL_AMBIENT,
    AmbientMode,
    Event,
    LoadStep,
    Outage,
    Scenario,
    Slide,
    simulate,
    true_modes,
)
from modewatch.schemas.errors import InputError

STILL = Scenario(pmus=4, noise_hz=0, noise_mw=0, wander_hz=0, drift_mw=0)
BUSY = Scenario(pmus=3, ambient=TYPICAL_AMBIENT, events=(Event(1.1, 1, start_s=30),))


def values_of(scenario):
    """[pmu, channel, frame]"""
    return np.array([block.values for block in simulate(scenario)])


def prony(y, rate_hz=30):
    """Frequency and damping ratio from the roots of a second-order linear prediction."""
    a, *_ = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:])
    s = np.log(np.roots([1, *-a])[0]) * rate_hz
    return abs(s.imag) / (2 * np.pi), -100 * s.real / abs(s)


@pytest.mark.parametrize("truth", [(0.3, 8), (1.4, 0), (4.9, -0.1)])
def test_an_event_has_its_frequency_and_damping(truth):
    y = values_of(replace(STILL, events=(Event(*truth, start_s=10),)))[0, 0] - 60
    assert not y[:300].any()
    assert prony(y[300:900]) == pytest.approx(truth, abs=1e-6)


def test_an_event_has_its_true_shape_and_power_lags_frequency():
    scenario = replace(STILL, events=(Event(0.5, 0, amplitude_hz=0.004, amplitude_mw=7),))
    phasors = np.fft.rfft(values_of(scenario))[:, :, 60] / 1800
    (true,) = true_modes(scenario)
    assert phasors[:, 0] == pytest.approx(0.004 * np.array(true.shape))
    assert phasors[:, 1] == pytest.approx(-7j * np.array(true.shape))
    assert max(map(abs, true.shape)) == pytest.approx(1)
    assert min(factor.real for factor in true.shape) < -0.3


def test_growth_ends_in_a_limit_cycle_that_decays_after_the_end():
    event = Event(1, -2, end_s=80, growth_cap=5, decay_pct=6, shape=(2, 1, 0, -1))
    y = values_of(replace(STILL, events=(event,)))[0, 0] - 60
    assert prony(y[:300]) == pytest.approx((1, -2))
    assert y[900:2400].max() == pytest.approx(0.05)
    assert prony(y[2400:2700]) == pytest.approx((1, 6))


def test_harmonics_have_their_share_and_do_not_alias():
    event = Event(6, 0, harmonics=(0.2, 0.1), shape=(1, 1, 1, 1))
    spectrum = abs(np.fft.rfft(values_of(replace(STILL, events=(event,)))[0, 0] - 60)) / 1800
    assert np.flatnonzero(spectrum > 1e-9).tolist() == [6 * 120, 12 * 120]
    assert spectrum[12 * 120] == pytest.approx(0.002)


def test_an_ambient_mode_has_the_spectrum_of_a_second_order_system():
    mode = AmbientMode(0.5, 10, rms_hz=0.001, rms_mw=2, shape=(1, -0.5))
    values = values_of(replace(STILL, pmus=2, duration_s=14400, ambient=(mode,)))
    assert values[0].std(axis=1) == pytest.approx([0.001, 2], rel=0.04)
    assert values[1, 0] - 60 == pytest.approx(-0.5 * (values[0, 0] - 60), abs=1e-12)

    hz, density = signal.welch(values[0], fs=30, nperseg=3000)
    band = (hz > 0.2) & (hz < 2)
    natural = 2 * np.pi * 0.5 / np.sqrt(1 - 0.1**2)
    for row, numerator in enumerate([[1, 0], [1]]):
        _, response = signal.freqs(numerator, [1, 0.2 * natural, natural**2], 2 * np.pi * hz[band])
        assert np.log(density[row, band] / abs(response) ** 2).std() < 0.1


def test_a_load_step_moves_the_flow_dips_frequency_and_rings_the_ambient_mode():
    step = LoadStep(20, size_mw=80, dip_hz=0.03, kick=8, pmu=0)
    change = values_of(replace(STILL, load_steps=(step,))) - values_of(STILL)
    assert not change[:, :, :600].any()
    assert change[:, 0].min(axis=1) == pytest.approx(-0.03, rel=1e-3)
    assert change[0, 1, 600:] == pytest.approx(80)

    stirred = replace(STILL, ambient=(AmbientMode(0.4, 7, shape=(1, 1, 1, 1)),))
    ringdown = values_of(replace(stirred, load_steps=(step,))) - values_of(stirred) - change
    assert prony(ringdown[0, 0, 600:1200]) == pytest.approx((0.4, 7))
    assert abs(ringdown[0, 0]).max() == pytest.approx(0.008, rel=0.01)


def test_noise_is_each_pmus_own_and_wander_is_shared():
    noise = values_of(replace(STILL, noise_hz=0.0002, noise_mw=0.3))
    assert noise[0].std(axis=1) == pytest.approx([0.0002, 0.3], rel=0.05)
    assert abs(np.corrcoef(noise[0, 0], noise[1, 0])[0, 1]) < 0.06
    slow = values_of(replace(STILL, rate_hz=5, duration_s=36000, wander_hz=0.01, drift_mw=10))
    assert slow[0].std(axis=1) == pytest.approx([0.01, 10], rel=0.1)
    assert np.array_equal(slow[0, 0], slow[1, 0])


def test_phasors_carry_the_same_power_and_frequency():
    scenario = replace(BUSY, noise_hz=0, wander_hz=0.05)
    block = simulate(replace(scenario, channels="phasors"))[0]
    signals = derive_signals(block, base_mva=100)
    row = [channel.quantity for channel in signals.channels].index("active_power")
    assert signals.values[row] == pytest.approx(values_of(scenario)[0, 1])
    angle_deg = block.values[2]
    assert 359 < np.ptp(angle_deg) <= 360
    between_hz = (block.values[0, 1:] + block.values[0, :-1]) / 2 - 60
    assert angle_to_frequency(angle_deg, 30)[1:] == pytest.approx(between_hz)


def test_spikes_and_gaps_come_at_their_rates_and_change_nothing_else():
    scenario = replace(BUSY, duration_s=3600)
    clean = values_of(scenario)
    spikes = values_of(replace(scenario, spikes_per_hour=100)) != clean
    assert spikes[:, 0].sum() == pytest.approx(300, abs=55)
    gappy = values_of(replace(scenario, gaps_per_hour=50))
    missing = np.isnan(gappy)
    assert (np.diff(missing[:, 0].astype(int)) == 1).sum() == pytest.approx(150, abs=40)
    assert np.array_equal(gappy[~missing], clean[~missing])


def test_an_outage_silences_only_its_pmus():
    missing = np.isnan(values_of(replace(BUSY, outages=(Outage(10, 12, pmus=(1,)),))))
    assert missing[1, :, 300:360].all()
    assert missing.sum() == 2 * 60


def test_the_seed_decides_the_values():
    assert [block.pmu for block in simulate(BUSY)] == ["PMU-001", "PMU-002", "PMU-003"]
    assert np.array_equal(values_of(BUSY), values_of(BUSY))
    assert not np.array_equal(values_of(BUSY), values_of(replace(BUSY, seed=1)))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pmus": 0}, "number of PMUs"),
        ({"duration_s": float("nan")}, "duration"),
        ({"pmus": 5000, "duration_s": 86400}, "over the limit"),
        ({"events": (Event(15, 1),)}, "half the rate"),
        ({"events": (Event(1, 1, start_s=500),)}, "start within"),
        ({"events": (Event(1, 1, shape=(1, 2)),)}, "each PMU"),
        ({"ambient": (AmbientMode(1, 0),)}, "above 0%"),
    ],
)
def test_an_impossible_scenario_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(**fields)


def test_a_mode_that_slides_to_a_quarter_of_its_damping_doubles_in_size():
    mode = AmbientMode(1.0, 8, slides=(Slide(1500, 1600, 2),))
    quiet = {"noise_hz": 0, "wander_hz": 0}
    grid = Scenario(pmus=1, channels="frequency", duration_s=4600, ambient=(mode,), **quiet)
    (hz,) = simulate(grid)[0].values
    assert hz[: 30 * 1500].std() == pytest.approx(0.001, rel=0.07)
    assert hz[30 * 1600 :].std() == pytest.approx(0.002, rel=0.07)
