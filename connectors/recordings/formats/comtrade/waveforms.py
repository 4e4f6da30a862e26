"""This module tells a record of waveforms from one of phasors, and describes what it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modewatch.schemas.errors import InputError

_CYCLES_HZ = (40, 70)  # a channel that changes sign this often follows the line frequency


@dataclass(frozen=True)
class Trace:
    name: str
    unit: str
    min: float | None
    max: float | None
    missing: int


@dataclass(frozen=True)
class Waveform:
    station: str
    rate_hz: float
    start_s: float
    duration_s: float
    dated: bool
    traces: tuple[Trace, ...]
    notes: tuple[str, ...]


class WaveformError(InputError):
    """The record cannot be analysed, but can be described."""

    def __init__(self, path: Path, waveform: Waveform, faults: Sequence[str]) -> None:
        self.waveform = waveform
        super().__init__(
            f"{path}: this COMTRADE record of {waveform.station!r} holds waveforms"
            f" ({waveform.rate_hz:,.0f} samples/s for {waveform.duration_s:.3g} s), not phasors."
            " Export the synchrophasor or long-term disturbance record from the device or its"
            " concentrator instead: magnitudes, angles and frequency at 10 to 120 frames/s, for"
            " 10 s or more." + "".join(f" {fault}" for fault in faults)
        )


def alternates(values: np.ndarray, times_s: np.ndarray) -> bool:
    """Return whether the values cross zero as a line voltage does: steadily, and not like noise."""
    rising_s = times_s[1:][(values[:-1] < 0) & (values[1:] >= 0)]
    if len(rising_s) < 4:
        return False
    periods_s = np.diff(rising_s)
    step_s = np.median(np.diff(times_s))
    usual_s = np.median(periods_s)
    steady = np.mean(np.abs(periods_s - usual_s) <= 0.5 * step_s + 0.1 * usual_s) > 0.6
    return bool(steady and 1 / _CYCLES_HZ[1] < usual_s < 1 / _CYCLES_HZ[0])


def trace(name: str, unit: str, values: np.ndarray) -> Trace:
    held = values[np.isfinite(values)]
    low, high = (float(f"{f(held):.9g}") if len(held) else None for f in (np.min, np.max))
    return Trace(name, unit, low, high, len(values) - len(held))
