"""Cleaning rids a span of spikes, of jumps in level, and of any trace of a channel's unit.

Nothing is filtered, since a filter's transient would fall on the start of a ringdown.
"""

from typing import NamedTuple

import numpy as np

from modewatch.estimation.numerics.conditioning import (
    DELAY_FRAMES,
    condition,
    high_pass,
    new_memory,
)

LEAST_SAMPLES = 30
# A channel with less than this share of the fullest one's samples is left out.
_LEAST_SHARE = 0.25
_LARGEST = 1e150  # that can be squared


class Cleaned(NamedTuple):
    y: np.ndarray  # [used channel, N]: of mean 0 and peak about 1
    used: np.ndarray  # bool [M]
    scale: np.ndarray  # [used channel]: the size of 1 in the channel's own unit
    level: np.ndarray  # [used channel, N]: what was taken off, in that unit
    spikes: int


def clean(y: np.ndarray, rate_hz: float, spike_steps: float) -> Cleaned:
    present = (np.abs(y) < _LARGEST).sum(axis=1)
    used = present >= max(LEAST_SAMPLES, _LEAST_SHARE * present.max())
    y = drop_spikes(y, rate_hz, spike_steps)
    spikes = int(present.sum() - np.isfinite(y).sum())
    used &= _varies(y, y)

    level = _find_jumps(y[used], spike_steps)
    level += np.nanmean(y[used] - level, axis=1, keepdims=True)
    deviation = y[used] - level
    moving = _varies(deviation, y[used])
    used[used] = moving
    scale = np.fmax.reduce(np.abs(deviation[moving]), axis=1)
    return Cleaned(deviation[moving] / scale[:, None], used, scale, level[moving], spikes)


def drop_spikes(y: np.ndarray, rate_hz: float, spike_steps: float) -> np.ndarray:
    """Return y with NaN for its spikes."""
    y = np.where(np.abs(y) < _LARGEST, y, np.nan)
    return np.where(np.isnan(apply_high_pass(y, rate_hz, spike_steps)), np.nan, y)


def apply_high_pass(
    y: np.ndarray, rate_hz: float, spike_steps: float, cutoff_hz: float = 0.1
) -> np.ndarray:
    """Return y high-passed as the monitor would see it, but without its delay. Spikes are NaN."""
    M = len(y)
    # The unit is a typical step, known from the first sample on even in a coarsely rounded signal.
    steps = np.abs(np.diff(y, axis=1))
    count = np.isfinite(steps).sum(axis=1)
    typical = np.sort(steps, axis=1)[np.arange(M), (0.9 * np.maximum(count - 1, 0)).astype(int)]
    least = np.fmin.reduce(np.where(steps > 0, steps, np.nan), axis=1)
    unit = np.nan_to_num(np.where(typical > 0, typical / 2, least), nan=1.0)[:, None]
    x = np.c_[y / unit, np.full((M, DELAY_FRAMES), np.nan)]
    x -= np.nan_to_num(x[np.arange(M), np.isfinite(x).argmax(axis=1)])[:, None]
    cutoff = np.array(high_pass(min(cutoff_hz, rate_hz / 20), rate_hz))
    out = condition(
        new_memory(M), x, np.zeros(M, bool), np.ones(M), cutoff, float(rate_hz), float(spike_steps)
    )
    return out[:, DELAY_FRAMES:] * unit


def _varies(deviation: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return whether each row of `deviation` varies by more than the rounding of y."""
    reach = np.fmax.reduce(deviation, axis=1) - np.fmin.reduce(deviation, axis=1)
    return reach > 1e-14 * np.fmax.reduce(np.abs(y), axis=1)


def _find_jumps(y: np.ndarray, spike_steps: float) -> np.ndarray:
    """Return the staircase of abrupt, lasting changes, as when a line is switched."""
    steps = np.nan_to_num(np.diff(y, axis=1, prepend=np.nan))
    padded = np.pad(steps, ((0, 0), (1, 1)), mode="reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    rms = np.sqrt(np.mean(steps**2, axis=1, keepdims=True))
    abrupt = np.abs(steps) > np.maximum(spike_steps * rms, 3 * (np.abs(before) + np.abs(after)))
    return np.cumsum(np.where(abrupt, steps - (before + after) / 2, 0.0), axis=1)
