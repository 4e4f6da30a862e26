"""Simulated PMUs report the grid's motion as channels with noise, spikes and gaps."""

import numpy as np

from modewatch.estimation.simulation.dynamics import (
    VOLTAGE_PCT_PER_MVAR,
    SimulatedGrid,
    random_stream,
)
from modewatch.estimation.simulation.scenario import ChannelSet, Scenario
from modewatch.schemas.samples import Block, Channel

_FREQUENCY = Channel("frequency", "frequency", "Hz")
_CHANNELS: dict[ChannelSet, tuple[Channel, ...]] = {
    "frequency": (_FREQUENCY,),
    "power": (_FREQUENCY, Channel("active power", "active_power", "MW")),
    "phasors": (
        _FREQUENCY,
        Channel("voltage magnitude", "voltage_magnitude", "kV"),
        Channel("voltage angle", "voltage_angle", "deg"),
        Channel("current magnitude", "current_magnitude", "A"),
        Channel("current angle", "current_angle", "deg"),
    ),
}
# The size of a typical spike in each unit.
_SPIKE = {"Hz": 0.2, "MW": 150.0, "kV": 20.0, "A": 200.0, "deg": 20.0}

# A loaded 345 kV line. As its flow rises it draws reactive power, and its voltage sags.
_NOMINAL_KV = 345 / np.sqrt(3)
_FLOW_RANGE_MW = (300.0, 900.0)
_MVAR_PER_MW = 0.15
_SAG_KV_PER_MW = 0.004
# The voltage's relative error for each Hz of frequency noise: 0.2 mHz goes with 0.003%.
_PHASOR_NOISE_PER_HZ = 0.15


def simulate(scenario: Scenario) -> tuple[Block, ...]:
    """Return one block per PMU, from time 0. The same scenario always gives the same values."""
    grid = SimulatedGrid(scenario)
    channels = _CHANNELS[scenario.channels]
    blocks = []
    for pmu, name in enumerate(scenario.pmu_names):
        values = _measure(scenario, grid, pmu)
        _add_spikes(scenario, pmu, values)
        angles = [channel.unit == "deg" for channel in channels]
        values[angles] = (values[angles] + 180) % 360 - 180
        _add_gaps(scenario, pmu, values)
        blocks.append(Block(name, float(scenario.rate_hz), 0, channels, values))
    return tuple(blocks)


def _measure(scenario: Scenario, grid: SimulatedGrid, pmu: int) -> np.ndarray:
    def noise(quantity: str, rms: float) -> np.ndarray:
        return random_stream(scenario, f"{quantity} noise {pmu}").normal(0, rms, scenario.frames)

    deviation_hz = grid.deviation_hz(pmu) + _simulate_clock_error_hz(scenario, pmu)
    frequency_hz = scenario.nominal_hz + deviation_hz + noise("f", scenario.noise_hz)
    if scenario.channels == "frequency":
        return frequency_hz[np.newaxis]

    site = random_stream(scenario, f"site {pmu}")
    deviation_mw = grid.deviation_mw(pmu)
    flow_mw = site.uniform(*_FLOW_RANGE_MW) + deviation_mw
    p_mw = flow_mw + noise("P", scenario.noise_mw)
    if scenario.channels == "power":
        return np.array([frequency_hz, p_mw])

    drawn_mvar = grid.deviation_mvar(pmu)
    q_mvar = _MVAR_PER_MW * flow_mw + drawn_mvar + noise("Q", scenario.noise_mw)
    error = _PHASOR_NOISE_PER_HZ * scenario.noise_hz
    v_kv = _NOMINAL_KV * (site.uniform(1, 1.04) + noise("V", error)) - _SAG_KV_PER_MW * deviation_mw
    v_kv *= 1 - VOLTAGE_PCT_PER_MVAR / 100 * drawn_mvar
    turns = (np.cumsum(deviation_hz) - deviation_hz / 2) / scenario.rate_hz  # by trapezoids
    v_deg = site.uniform(-30, 30) + 360 * turns + np.degrees(noise("angle", error))
    i_a = np.hypot(p_mw, q_mvar) / (3e-3 * v_kv)
    i_deg = v_deg - np.degrees(np.arctan2(q_mvar, p_mw))
    return np.array([frequency_hz, v_kv, v_deg, i_a, i_deg])


def _simulate_clock_error_hz(scenario: Scenario, pmu: int) -> np.ndarray:
    """Return the rate at which bad clocks turn a PMU's angles."""
    error_hz = np.zeros(scenario.frames)
    for clock in scenario.bad_clocks:
        if clock.pmu == pmu:
            t = np.arange(scenario.frames) / scenario.rate_hz - clock.start_s
            size_hz = np.radians(clock.amplitude_deg) * clock.frequency_hz
            wobbling = (t >= 0) & (t < clock.end_s - clock.start_s)
            error_hz += wobbling * size_hz * np.cos(2 * np.pi * clock.frequency_hz * t)
    return error_hz


def _add_spikes(scenario: Scenario, pmu: int, values: np.ndarray) -> None:
    rng = random_stream(scenario, f"spikes {pmu}")
    frames = _draw_frames(scenario, rng, scenario.spikes_per_hour)
    for row, channel in zip(values, _CHANNELS[scenario.channels], strict=True):
        sizes = rng.choice([-1, 1], len(frames)) * rng.uniform(0.2, 2, len(frames))
        row[frames] += _SPIKE[channel.unit] * sizes


def _add_gaps(scenario: Scenario, pmu: int, values: np.ndarray) -> None:
    rng = random_stream(scenario, f"gaps {pmu}")
    longest = max(1.0, scenario.longest_gap_s * scenario.rate_hz)
    for frame in _draw_frames(scenario, rng, scenario.gaps_per_hour):
        # Lengths are log-uniform: short gaps are the commonest.
        values[:, frame : frame + int(longest ** rng.uniform())] = np.nan
    for outage in scenario.outages:
        if outage.pmus is None or pmu in outage.pmus:
            times_s = np.arange(scenario.frames) / scenario.rate_hz
            values[:, (outage.start_s <= times_s) & (times_s < outage.end_s)] = np.nan


def _draw_frames(scenario: Scenario, rng: np.random.Generator, per_hour: float) -> np.ndarray:
    return rng.integers(scenario.frames, size=rng.poisson(per_hour * scenario.duration_s / 3600))
