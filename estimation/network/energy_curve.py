"""A line's dissipating energy is integrated over time here, from its samples alone.

W(t) = ∫ ΔP dΔθ + ΔQ dΔ(ln V), where Δ is the part of a signal near the oscillation's frequency.
With P in MW and Q in Mvar, W is in MW·rad. It rises while energy leaves the bus along the line.
"""

import math
from typing import NamedTuple

import numpy as np

# The filter passes all within the first share of the frequency, and stops all beyond the second.
_PASS_SHARE, _STOP_SHARE = 0.1, 0.3
_BRIDGED_CYCLES = 0.25  # a straight line stands in for a shorter gap


class LineSamples(NamedTuple):
    """These are one terminal's series, with NaN for missing values. Q and V may be absent."""

    rate_hz: float
    active_mw: np.ndarray
    deviation_hz: np.ndarray  # the voltage angle's mean rate since the frame before
    reactive_mvar: np.ndarray | None = None
    voltage: np.ndarray | None = None  # in any unit


def integrate_energy(line: LineSamples, hz: float) -> np.ndarray:
    """Return W at each frame, from 0. It is NaN in a gap, and goes on from where it stopped."""
    count = len(line.active_mw)
    known = _mark_bridged(np.isfinite(line.active_mw + line.deviation_hz), line.rate_hz / hz)
    # Each series is followed by its mirror image, so that its ends meet without a step.
    bins_hz = np.fft.rfftfreq(2 * count, 1 / line.rate_hz)
    off = (np.abs(bins_hz / hz - 1) - _PASS_SHARE) / (_STOP_SHARE - _PASS_SHARE)
    band = np.flatnonzero(off < 1)
    if not (known.any() and band.size):
        return np.full(count, np.nan)
    gain = np.cos(math.pi / 2 * np.maximum(off[band], 0)) ** 2
    points, s = 8 * len(band), 2j * math.pi * bins_hz[band]

    def demodulate(x: np.ndarray, response: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the complex amplitude of the filtered series, at `points` even times."""
        present = np.flatnonzero(np.isfinite(x))
        x = np.interp(np.arange(count), present, x[present])
        spectrum = np.fft.rfft(np.append(x, x[::-1]))[band] * gain * response
        return np.fft.ifft(spectrum, points) * points / count

    # A difference of angles lags their rate by half a frame, and understates a fast oscillation.
    undo_difference = s / line.rate_hz / (1 - np.exp(-s / line.rate_hz))
    speed = demodulate(math.tau * line.deviation_hz, undo_difference)
    flow = demodulate(line.active_mw) * speed.conj()
    if line.reactive_mvar is not None and line.voltage is not None:
        log_voltage = np.log(np.where(line.voltage > 0, line.voltage, np.nan))
        if np.isfinite(line.reactive_mvar + log_voltage).any():
            flow += demodulate(line.reactive_mvar) * demodulate(log_voltage, s).conj()
    rate = np.interp(np.arange(count), np.arange(points) * 2 * count / points, flow.real / 2)
    return np.where(known, np.cumsum(rate * known) / line.rate_hz, np.nan)


def _mark_bridged(present: np.ndarray, frames_per_cycle: float) -> np.ndarray:
    """Mark the frames that are present, or lie in a short gap."""
    held = np.flatnonzero(present)
    if len(held) < 2:
        return np.zeros(len(present), bool)
    following = np.clip(np.searchsorted(held, np.arange(len(present))), 1, len(held) - 1)
    is_short = np.diff(held)[following - 1] - 1 <= _BRIDGED_CYCLES * frames_per_cycle
    is_short[: held[0]] = is_short[held[-1] :] = False
    return present | is_short
