"""How often the truth lies within two of the standard deviations that `estimate_span` reports.

The synthetic grids are those on which benchmarks/calibration.py judges replay.
"""

import math

import numpy as np
from calibration import NOISES, scenario
from verdicts import judge

from modewatch.estimation.simulation import simulate
from paper.methods import by_default, nearest
from paper.output import write_table


def errors(noise, seeds):
    """The errors [run, 2] of damping ratio and frequency, in standard deviations, or NaN."""
    found = np.full((len(seeds), 2), math.nan)
    for run, seed in enumerate(seeds):
        grid = scenario(noise, seed)
        (truth,) = grid.events
        first = math.ceil(truth.start_s * grid.rate_hz)
        last = first + round((10 + seed % 11) * grid.rate_hz)
        y = np.vstack([block.values[:, first:last] for block in simulate(grid)])
        estimate = by_default("CEKF", y, grid.rate_hz)
        if (l := nearest(estimate.poles, truth.pole, within_hz=0.05)) is not None:
            damping_pct = estimate.damping_ratio_pct[l] - truth.damping_ratio_pct
            hz = estimate.frequency_hz[l] - truth.frequency_hz
            found[run, 0] = damping_pct / estimate.damping_ratio_std_pct[l]
            found[run, 1] = hz / estimate.frequency_std_hz[l]
    return found


def report(folder, runs, first_seed):
    rows, shares = [], {}
    for noise, description in NOISES.items():
        found = errors(noise, range(first_seed, first_seed + runs))
        # A mode that was not found is not covered.
        damping, frequency = 100 * (np.abs(found) < 2).mean(axis=0)
        shares |= {f"{noise}, damping": damping, f"{noise}, frequency": frequency}
        rows.append(
            [description, np.isfinite(found[:, 0]).sum(), f"{damping:.1f}", f"{frequency:.1f}"]
        )
    title = f"Percent of {runs} synthetic runs with the truth within two standard deviations."
    write_table(folder, "coverage", title, ["noise", "found", "damping ratio", "frequency"], rows)
    return [judge(f"{name} covered, %", share, least=90, most=99) for name, share in shares.items()]
