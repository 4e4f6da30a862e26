"""A line's dissipating energy, against closed forms and the losses of a synthetic grid."""

import numpy as np
import pytest
from swing import INERTIAS, RATE_HZ, forcing, swing

from modewatch.estimation.network.energy_curve import LineSamples, integrate_energy
from modewatch.estimation.numerics.signals import angle_to_frequency, derive_signals

T = np.arange(120 * 30) / 30
MW, RAD, MVAR, SHARE = 20, 0.01, 8, 0.004  # the amplitudes of P, θ, Q and V


def make_line(hz, p_deg, q_deg=0.0):
    """P leads the angle, and Q the voltage, by those phases. A harmonic flows the other way."""

    def wave(deg, order=1):
        return np.cos(2 * np.pi * order * hz * T + np.radians(deg))

    harmonic = hz < 5  # or else it would be an alias
    angle_deg = np.degrees(RAD * (wave(0) + harmonic * wave(0, 2))) + 360 * 0.03 * T
    return LineSamples(
        30.0,
        400 + 0.2 * T + MW * (wave(p_deg) + harmonic * wave(-90, 2)),
        angle_to_frequency((angle_deg + 180) % 360 - 180, 30.0),
        50 + MVAR * wave(q_deg),
        200 * np.exp(SHARE * wave(0)),
    )


def expect_rate(hz, p_deg, q_deg=0.0):
    """Each cycle encloses an ellipse, whose area is π a b sin φ."""
    sines = np.sin(np.radians([p_deg, q_deg]))
    return hz * np.pi * (MW * RAD * sines[0] + MVAR * SHARE * sines[1])


@pytest.mark.parametrize("hz", [0.25, 1.1, 11])
@pytest.mark.parametrize(("p_deg", "q_deg"), [(90, 0), (-20, 0), (0, 60), (5, -90)])
def test_the_slope_is_the_area_of_each_cycle(hz, p_deg, q_deg):
    energy = integrate_energy(make_line(hz, p_deg, q_deg), hz * 1.03)
    slope = (energy[100 * 30] - energy[20 * 30]) / 80
    assert slope == pytest.approx(expect_rate(hz, p_deg, q_deg), rel=0.01)


def test_lost_frames_are_bridged_and_a_gap_adds_nothing():
    line, lost = make_line(0.7, 60), np.random.default_rng(0).random(len(T)) < 0.05
    lost |= (T >= 50) & (T < 70)
    energy = integrate_energy(
        LineSamples(30.0, *(np.where(lost, np.nan, x) for x in line[1:])), 0.7
    )
    assert np.isnan(energy[50 * 30 : 70 * 30]).all() and np.isfinite(energy[30 : 49 * 30]).all()
    assert energy[100 * 30] - energy[20 * 30] == pytest.approx(60 * expect_rate(0.7, 60), rel=0.03)


def test_a_line_with_no_samples_has_no_energy_and_one_with_no_voltage_has_that_of_p():
    line, empty = make_line(0.7, 60, 60), np.full(len(T), np.nan)
    assert np.isnan(integrate_energy(line._replace(active_mw=empty), 0.7)).all()
    for voltage in None, empty, np.zeros(len(T)):
        energy = integrate_energy(line._replace(voltage=voltage), 0.7)
        assert energy[-1] == pytest.approx(120 * expect_rate(0.7, 60), rel=0.02)


def test_what_the_source_sends_is_what_the_other_machines_dissipate():
    damping_per_s, rates, losses = 0.8, [], []
    ends = [("G1", "ALPHA"), ("G2", "BETA"), ("G3", "GAMMA")]
    for block, inertia in zip(swing(ends, forcing(0, 0.55), damping_per_s), INERTIAS, strict=True):
        voltage, angle_deg, p, q = derive_signals(block, 100).values
        deviation_hz = angle_to_frequency(angle_deg, RATE_HZ)
        energy = integrate_energy(LineSamples(RATE_HZ, p, deviation_hz, q, voltage), 0.55)
        rates.append((energy[60 * RATE_HZ] - energy[40 * RATE_HZ]) / 20)
        speed = 2 * np.pi * deviation_hz[40 * RATE_HZ : 60 * RATE_HZ]
        losses.append(damping_per_s * inertia * np.mean(speed**2))
    assert rates == pytest.approx([losses[1] + losses[2], -losses[1], -losses[2]], rel=0.02)
