"""Synthetic records for the history, and a synthetic day in which damping falls with a flow."""

import math

import numpy as np
from scipy.signal import lfilter

from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.schemas.records import BandLevel, BandRecord, ModeRecord, NetworkStatus, ShapeEntry
from modewatch.schemas.samples import Block, Channel
from modewatch.schemas.settings import Settings

DAY_S = 86_400
MIDNIGHT_S = 20_000 * DAY_S  # 2024-10-04
TOGETHER, OPPOSED = (4.0, 3.0, 2.0, 1.0), (1.0, 2.0, -3.0, -4.0)
# The slope is in points for each MW. The second mode's damping never changes.
FALLING_HZ, STEADY_HZ, SLOPE, STEADY_PCT = 0.4, 0.9, -0.005, 6.0


def estimate(time_s, hz=0.65, pct=8.0, shape=TOGETHER, turn_deg=0.0, pmus="ABCD", **fields):
    """A record of the mode meter."""
    entries = tuple(
        ShapeEntry(pmu, "P", abs(size), "MW", turn_deg + 180 * (size < 0))
        for pmu, size in zip(pmus, shape, strict=False)
    )
    usual = {
        "network": "grid",
        "mode_id": f"{hz}@{time_s // 3000}",
        "kind": "ambient",
        "frequency_std_hz": 0.005,
        "damping_ratio_std_pct": 1.0,
        "damping_factor_per_s": math.tau * hz * pct / 100,
    }
    return ModeRecord(
        time=float(time_s), frequency_hz=hz, damping_ratio_pct=pct, shape=entries, **usual | fields
    )


def levels(time_s, mean=100.0, rms=1.0, pmu="A"):
    level = BandLevel("P", "MW", (rms, rms, rms, None), mean)
    return BandRecord(time=float(time_s), pmu=pmu, levels=(level,))


def status(time_s, verdict="healthy", watched=4, network="grid"):
    fields = {"network": network, "verdict": verdict, "pmus_watched": watched}
    return NetworkStatus(time=float(time_s), pmus=4, open_alarms=(), **fields)


def keep(records, path=None, **sections):
    writer = HistoryWriter(path, Settings(**sections))
    for record in records:
        writer.take(record)
    writer.save()
    return HistoryReader(writer.database)


def draw_flow(rng, seconds):
    """A tie's flow in each second, from about 600 to 1400 MW: a daily cycle and hourly steps."""
    t = np.arange(seconds)
    schedule = np.repeat(rng.normal(0, 80, seconds // 3600 + 1), 3600)[:seconds]
    ramped = lfilter([1 / 200], [1, -199 / 200], schedule)
    return 1000 + 300 * np.sin(math.tau * (t / DAY_S + rng.random())) + ramped


def simulate_day(rng, rate_hz, seconds=DAY_S):
    """Return the flow, and four signals [signal, frame] of two modes that noise drives, in MW."""
    flow = draw_flow(rng, seconds)
    signals = rng.normal(0, 0.3 * math.sqrt(rate_hz / 5), (4, seconds * rate_hz))
    minutes = flow.reshape(-1, 60).mean(axis=1)
    for hz, dampings_pct, shape in (
        (FALLING_HZ, 7 + SLOPE * (minutes - 1000), TOGETHER),
        (STEADY_HZ, np.full(len(minutes), STEADY_PCT), OPPOSED),
    ):
        parts, last = [], 0j
        for zeta in dampings_pct / 100:
            pole = math.tau * hz * complex(-zeta / math.sqrt(1 - zeta**2), 1)
            step = np.exp(pole / rate_hz)
            noise = rng.normal(size=(60 * rate_hz, 2)) @ [1, 1j] * math.sqrt(0.3 / rate_hz)
            parts.append(lfilter([1], [1, -step], noise, zi=[step * last])[0])
            last = parts[-1][-1]
        signals += np.outer(shape, np.concatenate(parts).real)
    return flow, signals


def record_day(rng, seconds=DAY_S, rate_hz=10):
    """The same as blocks. The flow is that of the PMU "Tie"."""
    flow, signals = simulate_day(rng, rate_hz, seconds)
    signals[0] += np.interp(np.arange(seconds * rate_hz) / rate_hz, np.arange(seconds), flow)
    channels = (Channel("P", "active_power", "MW"),)
    return [
        Block(pmu, float(rate_hz), 0, channels, values[None])
        for pmu, values in zip(("Tie", "B", "C", "D"), signals, strict=True)
    ]
