"""Compute short spectra, the background that they are judged against, and their peaks.

Power is scaled so that white noise of variance R has mean power R in every bin. A sinusoid of
amplitude A, over N samples, peaks at A² N / 6.
"""

import math
from functools import lru_cache

import numpy as np
from msgspec import Struct

from modewatch.estimation.kernel_cache import kernel
from modewatch.schemas.packing import require_array

# The mean of the log of an exponential variable is this much below the log of its mean.
_LOG_BIAS = 0.5772
# A Hann line is four bins wide, so the median of nine is clear of it.
_MEDIAN_BINS = 9
# Regular clicks make lines a few times the band's mean power; true modes, far higher ones.
_NARROWNESS = 8.0
_AROUND_BINS = 48


class Background(Struct, frozen=True, array_like=True):
    """A background is what each channel's spectrum is normally like. Arrays are [channel, bin]."""

    age_s: np.ndarray  # [channel]: how long it has been learnt for
    usual: np.ndarray  # the slow average of log power, with any lines and ambient modes
    noise: np.ndarray  # power between the lines: the median across frequency; inf until known
    frames: int = 0  # in the longest spectrum so far

    def white_level(self) -> np.ndarray:
        """Return the noise in each channel's typical bin, or 0 until it is known."""
        sparse = np.sort(self.noise[:, ::_MEDIAN_BINS], axis=1)
        return np.where(self.age_s > 0, sparse[:, sparse.shape[1] // 2], 0.0).astype(np.float64)

    def check_arrays(self, channels: int, bins: int) -> None:
        """Raise ValueError unless all arrays fit spectra of that many channels and bins."""
        require_array("the background's age", self.age_s, (channels,))
        require_array("the usual spectrum", self.usual, (channels, bins), np.float32)
        require_array("the noise spectrum", self.noise, (channels, bins), np.float32)


def new_background(channels: int, size: int) -> Background:
    shape = channels, size // 2 + 1
    return Background(
        np.zeros(channels), np.zeros(shape, np.float32), np.full(shape, np.inf, np.float32)
    )


@lru_cache(maxsize=256)
def hann(count: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2


def power_spectrum(y: np.ndarray, size: int) -> np.ndarray:
    """Return the spectrum of the last `size` samples of y [M, N], or of all if there are fewer.

    A channel that is mostly missing gets NaN.
    """
    spectrum = np.fft.rfft(_taper(y, hann(min(size, y.shape[1])), size))
    return spectrum.real**2 + spectrum.imag**2


@kernel(error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
def _taper(y: np.ndarray, window: np.ndarray, size: int) -> np.ndarray:
    count = len(window)
    out = np.zeros((len(y), size))
    for m in range(len(y)):
        recent = y[m, y.shape[1] - count :]
        energy = 0.0
        for k in range(count):
            present = recent[k] == recent[k]
            out[m, k] = window[k] * recent[k] if present else 0.0
            energy += window[k] * window[k] if present else 0.0
        scale = 1 / math.sqrt(energy) if energy > 0.375 * count / 2 else np.nan
        for k in range(count):
            out[m, k] *= scale
    return out


def update_background(
    background: Background,
    y: np.ndarray,
    size: int,
    least_power: np.ndarray,
    elapsed_s: float,
    memory_s: float,
    young_s: float,
) -> Background:
    """Average in the spectrum of y [M, N], `elapsed_s` after the last one.

    A recording may begin with its event. So for a channel's first `young_s`, its noise is capped
    by the present spectrum. Until a spectrum of full `size` is in, each replaces the last.
    """
    power = np.maximum(power_spectrum(y, size), least_power[:, None])
    log_power = np.log(power, dtype=np.float32) + _LOG_BIAS
    coarseness = math.ceil(size / y.shape[1])
    age_s, usual = background.age_s.copy(), background.usual.copy()
    memory_s = memory_s if background.frames == size else elapsed_s
    log_noise = _learn(age_s, usual, log_power, coarseness, elapsed_s, memory_s, young_s)
    return Background(age_s, usual, np.exp(log_noise), min(y.shape[1], size))


@kernel(error_model="numpy")
def _learn(
    age_s: np.ndarray,
    usual: np.ndarray,
    log_power: np.ndarray,
    coarseness: int,
    elapsed_s: float,
    memory_s: float,
    young_s: float,
) -> np.ndarray:
    M, bins = usual.shape
    noise = np.full((M, bins), np.inf, np.float32)
    for m in range(M):
        fresh = log_power[m, 0] == log_power[m, 0]
        if fresh:
            age_s[m] += elapsed_s
            share = elapsed_s / min(age_s[m], memory_s)
            for k in range(bins):
                usual[m, k] += (log_power[m, k] - usual[m, k]) * share
        if age_s[m]:
            _lower_to_rank(noise[m], usual[m], coarseness, _MEDIAN_BINS // 2, 0.0)
        if fresh and age_s[m] < young_s:
            # An event can fill most bins with modes. The third lowest is a third of the mean.
            _lower_to_rank(noise[m], log_power[m], coarseness, 2, math.log(3))
    return noise


@kernel(error_model="numpy")
def _lower_to_rank(out: np.ndarray, x: np.ndarray, stride: int, rank: int, margin: float) -> None:
    """Lower `out` to margin + the running order statistic of every `stride`-th x after x[0]."""
    width = min(_MEDIAN_BINS, (len(x) - 2) // stride + 1)
    rank = min(rank, width // 2)
    reach = (width - 1) * stride
    count = len(x) - 1 - reach
    # An exchange sort of all the windows side by side, which vectorises.
    rows = np.empty((width, count), np.float32)
    for i in range(width):
        shifted = x[1 + i * stride :]
        for k in range(count):
            rows[i, k] = shifted[k]
    for settled in range(rank + 1):
        low = rows[settled]
        for i in range(settled + 1, width):
            other = rows[i]
            for k in range(count):
                low[k], other[k] = min(low[k], other[k]), max(low[k], other[k])
    for k in range(len(x)):
        out[k] = min(out[k], rows[rank, min(max(k - 1 - reach // 2, 0), count - 1)] + margin)


@kernel(error_model="numpy")
def peak_heights(
    power: np.ndarray,
    noise: np.ndarray,
    margin: np.ndarray,
    least_power: np.ndarray,
    scale: np.ndarray,
    coarseness: float,
) -> np.ndarray:
    """Return each bin's largest power / scale among channels with a true peak there, else 0.

    A true peak is a local maximum, `margin` [bin] times above noise and above `least_power`. It
    also stands out of the present power over a wide band around it, since bad data that comes in
    clicks, even regular ones, spreads widely. A short span's lines are `coarseness` times wider.
    """
    M, bins = power.shape
    heights = np.zeros(bins)
    for m in range(M):
        row = power[m]
        for k in range(bins - 1):
            p = row[k]
            if not (p > least_power[m] and p > margin[k] * noise[m, k]):
                continue
            around = row[k // 2 : k + max(k // 2, round(_AROUND_BINS * coarseness))]
            narrowness = _NARROWNESS
            if bins < _AROUND_BINS:  # so few that a line with all their power stands less high
                narrowness = min(narrowness, max(len(around) / (2.5 * coarseness), 2.0))
            if p >= max(row[k + 1], row[max(k - 1, 0)], narrowness * around.mean()):
                heights[k] = max(heights[k], p / scale[m])
    return heights
