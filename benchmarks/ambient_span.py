"""`estimate` on long spans of synthetic ambient noise, and `compare` on pairs of them.

Each run has 4 PMUs' frequency and power, and two modes at 3 to 12% damping. It is made twice, with
different noise. No method is named, so `estimate` must also see that the span holds no event.
"""

import argparse
import sys
import warnings

import numpy as np

import modewatch
from modewatch.estimation.simulation import AmbientMode, Scenario, simulate

FOUND_WITHIN_HZ = 0.04


def estimate(modes, minutes, seed):
    scenario = Scenario(pmus=4, rate_hz=15, duration_s=60 * minutes, seed=seed, ambient=modes)
    return modewatch.estimate(modewatch.Recording(f"run {seed}", tuple(simulate(scenario))))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--minutes", type=int, default=30)
    options = parser.parse_args()
    warnings.simplefilter("ignore", modewatch.InputWarning)

    metered, found, errors, held, differ = [], [], [], [], []
    for run in range(options.runs):
        rng = np.random.default_rng(run)
        bands_hz = (0.22, 0.45), (0.55, 1.0)
        truth = tuple(AmbientMode(rng.uniform(*band), rng.uniform(3, 12)) for band in bands_hz)
        results = [estimate(truth, options.minutes, 2 * run + k) for k in range(2)]
        for result in results:
            metered.append(result.span.ambient_s is not None)
            for true in truth:
                near = [
                    mode
                    for mode in result.modes
                    if mode.kind == "ambient"
                    and abs(mode.frequency_hz - true.frequency_hz) < FOUND_WITHIN_HZ
                ]
                found.append(bool(near))
                for mode in near[:1]:
                    errors.append(mode.damping_ratio_pct - true.damping_ratio_pct)
                    held.append(abs(errors[-1]) < 1.96 * mode.damping_ratio_std_pct)
        differ += [pair.damping_differs for pair in modewatch.compare(*results).pairs]

    print(f"Taken as ambient: {sum(metered)} of {len(metered)} spans")
    print(f"Found: {sum(found)} of {len(found)} modes")
    print(f"Damping error: {np.sqrt(np.mean(np.square(errors))):.2f} points rms")
    print(f"The 95% interval holds the true damping: {sum(held)} of {len(held)}")
    print(f"Like dampings called different: {sum(differ)} of {len(differ)}")
    return 0 if min(np.mean(found), np.mean(held)) >= 0.9 and np.mean(differ) <= 0.1 else 1


if __name__ == "__main__":
    sys.exit(main())
