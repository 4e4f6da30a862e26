"""Furnaces, switching, bad clocks and drives have the sizes and shapes that they are given."""

from dataclasses import replace

import numpy as np
import pytest

from modewatch.estimation.simulation import (
    AmbientMode,
    BadClock,
    Drive,
    Event,
    Furnace,
    Scenario,
    Slide,
    simulate,
)
from modewatch.schemas.errors import InputError

STILL = Scenario(pmus=3, channels="phasors", noise_hz=0, noise_mw=0, wander_hz=0, drift_mw=0)


def changes(pmu=0, **fields):
    """Return what the fields add to a still grid's Hz, percent of voltage, degrees and MVA."""

    def measure(scenario):
        hz, kv, v_deg, amperes, i_deg = simulate(scenario)[pmu].values
        return (
            hz,
            100 * np.log(kv),
            v_deg,
            3e-3 * kv * amperes * np.exp(1j * np.radians(v_deg - i_deg)),
        )

    after = replace(STILL, **fields)
    before = replace(STILL, duration_s=after.duration_s)
    return [a - b for a, b in zip(measure(after), measure(before), strict=True)]


def driven_mw(**drive):
    event = Event(0.5, 0, start_s=10, end_s=110, shape=(1, 0, 0), drive=Drive(**drive))
    mw = changes(events=(event,))[3].real
    assert abs(mw[:300]).max() < 1e-6 > abs(mw[3300:]).max()
    return mw[300:3300]


def periods_s(mw):
    return np.diff(np.flatnonzero((mw[:-1] < 0) & (mw[1:] >= 0))) / 30


def test_a_furnace_flickers_most_at_its_own_pmu():
    near, far = (changes(pmu, duration_s=600, furnaces=(Furnace(),))[3] for pmu in (0, 2))
    assert [near.real.std(), near.imag.std()] == pytest.approx([10, 10], rel=0.1)
    assert np.corrcoef(near.real[9:], near.real[:-9])[0, 1] == pytest.approx(1 / np.e, abs=0.06)
    assert far.real.std() < 3


def test_a_furnace_stirs_the_ambient_modes():
    hz, *_ = changes(
        1,
        duration_s=900,
        ambient=(AmbientMode(1, 10, shape=(1, 1, 1)),),
        furnaces=(Furnace(stir=2),),
    )
    assert hz.std() == pytest.approx(0.001 * np.sqrt(1 + 2**2), rel=0.15)


def test_switching_steps_the_voltage_and_not_the_power():
    _, pct, _, mva = changes(switchings_per_hour=600)
    assert 0.5 < abs(np.diff(pct)).max() < 2.1
    assert abs(mva.real).max() < 1e-6 and abs(mva.imag).max() > 20


def test_a_bad_clock_turns_only_its_own_angles_and_moves_no_power():
    clocks = (BadClock(frequency_hz=1, amplitude_deg=0.4),)
    hz, _, deg, mva = changes(bad_clocks=clocks)
    assert [np.ptp(deg) / 2, hz.max()] == pytest.approx([0.4, np.radians(0.4)], rel=0.02)
    assert abs(mva).max() < 1e-6
    assert not changes(1, bad_clocks=clocks)[0].any()


def test_a_swing_in_voltage_has_its_size():
    event = Event(3.1, 0, amplitude_hz=0, amplitude_mw=0, amplitude_voltage_pct=2, shape=(1, 0, 0))
    assert np.ptp(changes(events=(event,))[1]) == pytest.approx(4, rel=0.02)


def test_a_drive_rises_wanders_waxes_and_bursts():
    assert driven_mw(rise_cycles=1)[[15, 75]] == pytest.approx([5, 20])
    assert 0.1 < np.ptp(periods_s(driven_mw(wander_pct=10))) < 0.5
    waxing = abs(driven_mw(waxing_s=50))
    assert [waxing[720:780].max(), waxing[1470:1530].max()] == pytest.approx([2, 20], abs=0.2)
    assert (abs(driven_mw(bursts_s=(4, 16))) > 1e-6).mean() == pytest.approx(0.2, abs=0.02)


def test_a_drive_makes_square_waves_and_pulses():
    square = driven_mw(waveform="square", jitter_pct=15)
    assert np.isclose(abs(square), 20).mean() > 0.95
    assert 0.2 < np.ptp(periods_s(square)) < 0.7
    pulses = driven_mw(waveform="pulses", pulse_share=0.1)
    assert [pulses.min(), pulses.mean(), pulses.max()] == pytest.approx([0, 2, 20], abs=0.01)


def test_a_frame_may_come_every_two_seconds():
    mode = AmbientMode(0.1, 10, slides=(Slide(10, 20, 5),))
    assert simulate(Scenario(rate_hz=0.5, ambient=(mode,)))[0].values.shape == (2, 60)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Scenario(rate_hz=0.4),
        lambda: Scenario(pmus=2, furnaces=(Furnace(pmu=2),)),
        lambda: Scenario(bad_clocks=(BadClock(start_s=500),)),
        lambda: Drive(jitter_pct=100),
    ],
)
def test_an_impossible_trouble_is_refused(make):
    with pytest.raises(InputError):
        make()
