"""A straight line is fitted to the mode meter's estimates, with an honest confidence interval.

Each estimate rests on a span of data, so neighbours share most of their errors, and a day holds
only as many independent estimates as it has spans. They are therefore reduced to one median for
each block of that length. What correlation is left between blocks, from the overlap or from slow
changes that the line does not explain, is taken as a first-order autoregression.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95
_OVERLAP_CORRELATION = 0.25  # of neighbouring blocks that are one span long
_MOST_CORRELATION = 0.95
# Where the blocks give fewer degrees of freedom, the meter's own standard deviations make them up.
_FEWEST_FREEDOM = 4


class Blocks(NamedTuple):
    """These are the medians in each block that has estimates, in order of time."""

    places: np.ndarray  # when each is, counted in blocks
    x: np.ndarray
    y: np.ndarray
    std: np.ndarray  # of one estimate of y


class FittedLine(NamedTuple):
    intercept: float
    slope: float
    low: float  # the ends of the slope's confidence interval
    high: float


def reduce_to_blocks(
    times_s: np.ndarray, x: np.ndarray, y: np.ndarray, std: np.ndarray, block_s: float
) -> Blocks:
    """The times must rise."""
    places, firsts = np.unique((times_s - times_s[0]) // block_s, return_index=True)
    counts = np.diff(firsts, append=len(times_s))
    block = np.repeat(places, counts)

    def take_medians(values: np.ndarray) -> np.ndarray:
        ordered = values[np.lexsort((values, block))]
        return (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2

    return Blocks(places + times_s[0] / block_s, *map(take_medians, (x, y, std)))


def fit_line(blocks: Blocks, spans_per_block: float = 1.0) -> FittedLine:
    """Fit y = intercept + slope x by least squares. x must have two values or more."""
    places, x, y, std = blocks
    centred, count = x - x.mean(), len(x)
    gains = centred / (centred @ centred)
    slope = float(gains @ y)
    std = np.maximum(std, 1e-9)
    residuals = (y - y.mean() - slope * centred) / std
    gaps = np.maximum(np.diff(places), 1.0)

    rho = max(_estimate_correlation(residuals, gaps), _OVERLAP_CORRELATION / spans_per_block)
    # Correlated errors look smaller than they are, since the line takes up more of them.
    taken = sum(
        _sum_correlated(v / np.linalg.norm(v), gaps, rho) for v in (np.ones(count), centred)
    )
    lacking = max(_FEWEST_FREEDOM - (count - taken), 0)
    scale = (residuals @ residuals + lacking) / (count - taken + lacking)
    freedom = max((count - 2) * (1 - rho) / (1 + rho), _FEWEST_FREEDOM)
    deviation = math.sqrt(scale * _sum_correlated(gains * std, gaps, rho))
    reach = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * deviation
    return FittedLine(float(y.mean() - slope * x.mean()), slope, slope - reach, slope + reach)


def _estimate_correlation(residuals: np.ndarray, gaps: np.ndarray) -> float:
    """Return that of neighbouring blocks, less the bias that fitting a line gives it.

    Half of its standard error is added, since too low a value costs more than too high a one.
    """
    products = (residuals[1:] * residuals[:-1])[gaps < 1.5]
    if len(products) < _FEWEST_FREEDOM or not residuals.any():
        return 0.0
    rho = float(products.mean() / np.mean(residuals**2))
    bias, error = -(2 + 4 * rho) / len(products), math.sqrt(max(1 - rho**2, 0) / len(products))
    return min(rho - bias + error / 2, _MOST_CORRELATION)


def _sum_correlated(weights: np.ndarray, gaps: np.ndarray, rho: float) -> float:
    """Return the variance of a weighted sum of errors of variance 1."""
    total, carried = float(weights @ weights), 0.0
    for before, weight, kept in zip(
        weights.tolist(), weights[1:].tolist(), rho**gaps, strict=False
    ):
        carried = (carried + before) * kept
        total += 2 * weight * carried
    return total
