"""How often the truth lies within two reported standard deviations of replay's network modes.

Each run is synthetic: one ringdown or sustained swing of random frequency, damping, size and start,
seen by 1 to 8 PMUs. One of its records, taken at random, is judged, so the runs are independent.
"""

import argparse
import sys

import numpy as np
from verdicts import judge

from modewatch.connectors.recording import Recording
from modewatch.estimation.simulation import AmbientMode, Event, Scenario, simulate
from modewatch.pipelines.replay import replay

NOISES = {
    "white": "white noise alone",
    "ambient": "ambient modes, frequency wander and load drift, shared by the PMUs",
    "resonant": "the same, and load noise also stirs the very mode that rings",
}


def scenario(noise, seed):
    rng = np.random.default_rng(seed)
    hz, size = rng.uniform(0.25, 2), rng.uniform(1, 4)
    damping_pct = rng.uniform(2, 7) if noise == "resonant" else rng.choice([0, rng.uniform(0, 6)])
    start_s = rng.uniform(30, 31)
    event = Event(hz, damping_pct, start_s, amplitude_hz=0.02 * size, amplitude_mw=40 * size)
    common = {"pmus": int(rng.integers(1, 9)), "duration_s": 65, "seed": seed, "events": (event,)}
    if noise == "white":
        return Scenario(**common, noise_hz=0.001, noise_mw=2, wander_hz=0, drift_mw=0)
    bands = (0.2, 0.4), (0.4, 0.8), (0.8, 1.6)
    ambient = [AmbientMode(rng.uniform(*band), rng.uniform(7, 15)) for band in bands]
    if noise == "resonant":
        ambient.append(AmbientMode(hz, damping_pct))
    return Scenario(**common, ambient=tuple(ambient))


def replayed(scenario):
    return replay(Recording("synthetic", simulate(scenario))).modes


def errors(noise, seeds, modes_of=replayed):
    """The errors of damping and frequency, in standard deviations, of the runs with a record."""
    found = []
    for seed in seeds:
        case = scenario(noise, seed)
        (truth,) = case.events
        records = [
            mode
            for mode in modes_of(case)
            if abs(mode.frequency_hz - truth.frequency_hz) < 0.05 and mode.time > truth.start_s
        ]
        if records:
            mode = records[np.random.default_rng(seed).integers(len(records))]
            damping = (
                mode.damping_ratio_pct - truth.damping_ratio_pct
            ) / mode.damping_ratio_std_pct
            found.append(
                (damping, (mode.frequency_hz - truth.frequency_hz) / mode.frequency_std_hz)
            )
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0, help="the first run's; the rest count up")
    args = parser.parse_args()
    met = []
    for noise, description in NOISES.items():
        found = errors(noise, range(args.seed, args.seed + args.runs))
        print(f"{description}: found in {len(found)} of {args.runs} runs")
        for name, share in zip(["damping", "frequency"], (abs(found) < 2).mean(0), strict=True):
            met.append(judge(f"{name} covered, %", 100 * share, least=90, most=99))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
