"""A tuning is the detection settings, worked out in frames and bins for one frame rate."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modewatch.estimation.numerics.conditioning import high_pass
from modewatch.schemas.settings.monitor import DetectionSettings, KnownMode


@dataclass(frozen=True)
class Tuning:
    settings: DetectionSettings
    rate_hz: float
    dt: float
    size: int  # frames in a spectrum
    history: int  # frames
    shortest_span: int  # frames
    fading: float  # λ for each frame
    cutoff_hz: float
    high_pass: np.ndarray
    trigger: np.ndarray  # [bin]: the ratio of peak to noise that starts a mode
    wanted: np.ndarray  # [bin]: whether a peak there is a reason to run a filter
    hysteresis: float  # ratio of powers
    bands_hz: tuple[tuple[float, float], ...]  # where modes are reported

    def omega_of(self, bin_: float) -> float:
        return math.tau * bin_ * self.rate_hz / self.size


@lru_cache(maxsize=64)
def tune(rate_hz: float, settings: DetectionSettings, known: tuple[KnownMode, ...]) -> Tuning:
    size = round(settings.spectrum_s * rate_hz)
    hz = np.fft.rfftfreq(size, 1 / rate_hz)

    def bins_of(bands: list[tuple[float, float]]) -> np.ndarray:
        inside = np.zeros(len(hz), bool)
        for low, high in bands:
            inside |= (hz >= low - hz[1] / 2) & (hz <= high + hz[1] / 2)
        return inside

    table = [(m.frequency_hz - m.tolerance_hz, m.frequency_hz + m.tolerance_hz) for m in known]
    whole = [(settings.min_hz, settings.max_rate_share * rate_hz)]
    bands = table if settings.only_known_modes else whole + table
    cutoff_hz = min(settings.cutoff_hz, rate_hz / 10)
    return Tuning(
        settings=settings,
        rate_hz=rate_hz,
        dt=1 / rate_hz,
        size=size,
        history=round(settings.history_s * rate_hz),
        shortest_span=round(settings.shortest_span_s * rate_hz),
        fading=math.exp(1 / (settings.memory_s * rate_hz)),
        cutoff_hz=cutoff_hz,
        high_pass=high_pass(cutoff_hz, rate_hz),
        trigger=10 ** ((settings.trigger_db - settings.known_mode_db * bins_of(table)) / 10),
        wanted=bins_of(bands),
        hysteresis=10 ** (-settings.hysteresis_db / 10),
        bands_hz=tuple(bands),
    )
