"""A signal's background and its steady spectral lines are measured here, from many short spans.

Each span is measured by itself, and medians are taken over the spans, so that events and bad data
in a minority of them change nothing. Amplitudes are in the unit of the signal's limits, if it has
one, and else in its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks, periodogram

from modewatch.estimation.numerics import conditioning
from modewatch.estimation.numerics.signals import angle_to_frequency, unwrap_angle
from modewatch.schemas.limits import EDGES_HZ, find_limit_unit, threshold_of
from modewatch.schemas.samples import ANGLE_DIFFERENCE, Channel
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.grid import LimitUnit

SPAN_S = 120
FEWEST_SPANS = 3
# The slowest band is left out. Its wander would set limits over the size of inter-area modes.
_BANDS_HZ = EDGES_HZ[1:]
LINE_REACH = 0.02  # peaks whose frequencies differ by less than this share are of one line

_LEAST_PRESENT = 0.5
_LOWEST_LINE_HZ = 0.05
# A peak has this many times the median power of the bins around it. Noise does in 1 bin of 2,000.
_PEAK_RATIO, _AROUND_BINS = 9.0, 31
_LOBE_BINS, _LEAKAGE_BINS = 3, 5  # to either side of a peak
_MOST_PEAKS = 8
# A steady line is in this share of the spans. Its amplitudes from the 10th to the 90th percentile
# differ by at most this share of their median. For a mode that noise excites, it is about 1.
_LINE_PRESENCE, _LINE_SPREAD = 0.75, 0.5


class SpectralPeak(NamedTuple):
    frequency_hz: float
    amplitude: float  # zero to peak
    power: float  # the mean square that it adds to its band, with its leakage


class SpanReading(NamedTuple):
    """This is what one span shows of one signal."""

    present: float  # the share of its frames that have a value
    level: float = np.nan  # their median, in the signal's own unit
    is_constant: bool = False
    rms: tuple[float, ...] = ()  # in each band, less its peaks; empty if it cannot be measured
    peaks: tuple[SpectralPeak, ...] = ()  # the largest first


class SteadyLine(NamedTuple):
    frequency_hz: float
    amplitude: float  # the median, zero to peak
    high_amplitude: float  # the 90th percentile
    presence: float  # the share of the spans that show it


class SignalBackground(NamedTuple):
    rms: float  # in its strongest band
    band_hz: tuple[float, float]
    noise: float  # the RMS in the highest band that its rate can carry
    level: float  # the size of its mean, in its own unit
    spans: int

    @property
    def is_electromechanical(self) -> bool:
        """Say whether it is strongest in the band of the grid's modes, as white noise is not."""
        return self.band_hz == _BANDS_HZ[0]


def measure_span(
    values: np.ndarray, channel: Channel, rate_hz: float, settings: Settings
) -> SpanReading:
    """Measure one of the signals that are watched."""
    known = values[np.isfinite(values)]
    if not known.size:
        return SpanReading(0.0)
    is_constant = bool(known.min() == known.max())
    if channel.quantity == "voltage_angle":
        values = angle_to_frequency(values, rate_hz)
    elif channel == ANGLE_DIFFERENCE:
        values = unwrap_angle(values)
    usable = values[np.isfinite(values)]
    level = float(np.median(usable)) if usable.size else np.nan
    reading = SpanReading(known.size / values.size, level, is_constant)
    unit = find_limit_unit(channel)
    is_scarce = usable.size < _LEAST_PRESENT * values.size
    if is_constant or is_scarce or (unit == "voltage_pct" and not level):
        return reading
    cleaned = find_scale(unit, level) * _drop_spikes(values, channel, level, rate_hz, settings)
    rms, peaks = _split_spectrum(cleaned, rate_hz)
    return reading._replace(rms=rms, peaks=peaks)


def find_scale(unit: LimitUnit | None, level: float) -> float:
    """Return the factor from the own unit of a signal at that level to the unit of its limits."""
    if unit == "voltage_pct":
        return 100 / abs(level)
    return 1000 if unit == "mhz" else 1


def _drop_spikes(
    values: np.ndarray, channel: Channel, level: float, rate_hz: float, settings: Settings
) -> np.ndarray:
    """Do so as the monitor does. A spike or a gap holds the last good value."""
    (fixed, share), spike_steps = (
        threshold_of(channel, settings.floors),
        settings.detection.spike_steps,
    )
    steps = np.array([values], float)  # which the conditioning replaces with their increments
    conditioning.condition(
        conditioning.new_memory(1),
        steps,
        np.array([False]),
        np.array([(fixed + share * abs(level)) / spike_steps]),
        conditioning.high_pass(settings.detection.cutoff_hz, rate_hz),
        rate_hz,
        spike_steps,
    )
    return np.nancumsum(steps[0])


def _split_spectrum(
    values: np.ndarray, rate_hz: float
) -> tuple[tuple[float, ...], tuple[SpectralPeak, ...]]:
    """Return each band's RMS without the narrow peaks, and the largest of those peaks."""
    hz, density = periodogram(values, rate_hz, "hann", detrend="linear")
    power = density * hz[1]
    floor = median_filter(power, _AROUND_BINS)
    smooth = uniform_filter1d(power, 3)
    found, _ = find_peaks(smooth, _PEAK_RATIO * floor, distance=2 * _LOBE_BINS)
    rest, peaks = power.copy(), []
    for k in found[hz[found] >= _LOWEST_LINE_HZ]:
        lobe = slice(max(k - _LOBE_BINS, 0), k + _LOBE_BINS + 1)
        around = slice(max(k - _LEAKAGE_BINS, 0), k + _LEAKAGE_BINS + 1)
        if (excess := np.maximum(power[lobe] - floor[k], 0)).any():
            centre_hz = float(np.average(hz[lobe], weights=excess))
            added = float(np.sum(rest[around] - floor[k]))
            peaks.append(SpectralPeak(centre_hz, float(2 * excess.sum()) ** 0.5, added))
            rest[around] = floor[k]
    bands = [(hz >= low) & (hz < high) for low, high in _BANDS_HZ if low < 0.45 * rate_hz]
    peaks.sort(key=lambda peak: -peak.amplitude)
    return tuple(float(rest[band].sum() ** 0.5) for band in bands), tuple(peaks[:_MOST_PEAKS])


def estimate_background(
    readings: Sequence[SpanReading], are_calm: bool = True
) -> SignalBackground | None:
    """Return None if too few of the spans could be measured.

    In calm spans, a peak that is not a steady line is a healthy mode's, and counts as background.
    """
    measured = [reading for reading in readings if reading.rms]
    if len(measured) < FEWEST_SPANS:
        return None
    bands = min(len(reading.rms) for reading in measured)  # a PMU's rate may change
    squares = np.square([reading.rms[:bands] for reading in measured])
    lines_hz = np.array([line.frequency_hz for line in find_steady_lines(measured)])
    for own, reading in zip(squares, measured if are_calm else (), strict=False):
        for hz, _, power in reading.peaks:
            if not _are_near(lines_hz, hz).any():
                own += [power * (low <= hz < high) for low, high in _BANDS_HZ[:bands]]
    rms = np.sqrt(np.median(squares, axis=0).clip(0))
    return SignalBackground(
        rms=float(rms.max()),
        band_hz=_BANDS_HZ[rms.argmax()],
        noise=float(rms[-1]),
        level=float(np.median([abs(reading.level) for reading in measured])),
        spans=len(measured),
    )


def find_steady_lines(readings: Sequence[SpanReading]) -> list[SteadyLine]:
    """Return the peaks that keep their frequency and amplitude through most of the spans."""
    measured = [reading for reading in readings if reading.rms]
    rows = [(n, hz, size) for n, own in enumerate(measured) for hz, size, _ in own.peaks]
    if len(measured) < FEWEST_SPANS or not rows:
        return []
    span, hz, size = np.array(rows).T
    near = _are_near(hz[:, None], hz)
    free, lines = np.ones(len(rows), bool), []
    while (counts := (near & free).sum(axis=1) * free).max() >= _LINE_PRESENCE * len(measured):
        members = np.flatnonzero(near[counts.argmax()] & free)
        free[members] = False
        # Each span's peaks are in order of size, so this keeps its largest.
        members = members[np.unique(span[members], return_index=True)[1]]
        low, median, high = np.percentile(size[members], [10, 50, 90]).tolist()
        presence = len(members) / len(measured)
        if presence >= _LINE_PRESENCE and high - low <= _LINE_SPREAD * median:
            lines.append(SteadyLine(float(np.median(hz[members])), median, high, presence))
    return lines


def _are_near(hz: np.ndarray, other_hz: np.ndarray | float) -> np.ndarray:
    return np.abs(hz - other_hz) <= np.maximum(LINE_REACH * hz, 1 / SPAN_S)
