"""Measure the RMS energy in operators' four bands: 0.01-0.15, 0.15-1, 1-5 Hz, and 5 Hz to Nyquist.

They need no model, so they also cover governor and inverter oscillations that no filter follows.
Each edge is a fourth-order Butterworth filter, and the square is averaged over a few cycles.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from modewatch.estimation.kernel_cache import kernel
from modewatch.schemas.estimates import BandRise, NodeEstimate
from modewatch.schemas.limits import EDGES_HZ
from modewatch.schemas.packing import require_array
from modewatch.schemas.records import BandLevel, BandRecord

AVERAGING_S = 60.0, 6.0, 3.0, 1.0
_BASELINE_S, _WARM_UP_S = 600.0, 60.0
_RISE_DB = 12.0  # four times the baseline
_BUTTERWORTH_Q = (0.5412, 1.3066)
_BANDS, _SECTIONS = len(EDGES_HZ), 4
# For each signal and band: two numbers for each section, its input, and its mean square.
_INPUT, _SQUARE = 2 * _SECTIONS, 2 * _SECTIONS + 1


def new_bands(signals: int) -> np.ndarray:
    return np.zeros((_SQUARE + 1, signals, _BANDS))


def check_bands(memory: np.ndarray, baseline: np.ndarray | None, signals: int) -> None:
    """Raise ValueError unless the memory is laid out as the kernel expects."""
    require_array("the band memory", memory, (_SQUARE + 1, signals, _BANDS))
    if baseline is not None:
        require_array("the bands' baseline", baseline, (2, signals, _BANDS))


def step_bands(memory: np.ndarray, increments: np.ndarray, rate_hz: float) -> np.ndarray:
    """Filter the conditioning's `increments` [signal, frame], in as many rows as `memory` has."""
    memory = memory.copy()
    _filter(memory, increments, _design_sections(rate_hz), float(rate_hz))
    return memory


def read_levels(memory: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the RMS [signal, band], with NaN for a band that this rate cannot carry."""
    levels = np.sqrt(memory[_SQUARE])
    levels[:, sum(low < 0.45 * rate_hz for low, _ in EDGES_HZ) :] = np.nan
    return levels


def follow_baseline(
    baseline: np.ndarray | None, levels: np.ndarray, every_s: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the next baseline, and how many dB `levels` [signal, band] stand above the last.

    The baseline is [(mean level in dB, seconds learnt), signal, band].
    """
    baseline = np.zeros((2, *levels.shape)) if baseline is None else baseline.copy()
    return baseline, _learn_levels(baseline, levels, float(every_s))


@kernel(error_model="numpy")
def _learn_levels(baseline: np.ndarray, levels: np.ndarray, every_s: float) -> np.ndarray:
    rises_db = np.zeros(levels.shape)
    for m in range(len(levels)):
        for b in range(_BANDS):
            mean_db, age_s, level = baseline[0, m, b], baseline[1, m, b], levels[m, b]
            excess_db = 20 * math.log10(level if level > 1e-12 else 1e-12) - mean_db
            # A level rises from 0 for as long as it is averaged, and says nothing until well after.
            memory_s = max(min(age_s + every_s - AVERAGING_S[b], _BASELINE_S), every_s)
            if age_s >= AVERAGING_S[b] + _WARM_UP_S:
                rises_db[m, b] = excess_db
            baseline[0, m, b] = mean_db + every_s / memory_s * excess_db
            baseline[1, m, b] = age_s + every_s
    return rises_db


def find_rises(estimates: Sequence[NodeEstimate]) -> tuple[BandRise, ...]:
    """Return, for each band, the strongest signal whose level is far above its baseline."""
    rises: dict[int, BandRise] = {}
    for node in estimates:
        for m, band in zip(*(node.rises_db >= _RISE_DB).nonzero(), strict=True):
            if m in node.lost_rows:  # its level stays as it last was
                continue
            rms = float(node.levels[m, band])
            amplitude, rise_db = math.sqrt(2) * rms / node.thresholds[m], node.rises_db[m, band]
            if band not in rises or amplitude > rises[band].normalised_amplitude:
                rises[band] = BandRise(
                    int(band), node.signals[m], rms, float(amplitude), float(rise_db)
                )
    return tuple(rises[band] for band in sorted(rises))


def make_band_records(estimates: Iterable[NodeEstimate]) -> tuple[BandRecord, ...]:
    """Make a record for each PMU that has data."""
    records = []
    for estimate in estimates:
        by_pmu: dict[str, list[BandLevel]] = {}
        rows = zip(
            estimate.signals, estimate.levels.tolist(), estimate.sizes.tolist(), strict=False
        )
        for m, (signal, rms, mean) in enumerate(rows):
            values = tuple([value if value == value else None for value in rms])
            has_data = m not in estimate.lost_rows and bool(mean or any(values))
            channel = signal.channel
            level = BandLevel(channel.name, channel.unit, values, mean if has_data else None)
            by_pmu.setdefault(signal.pmu, []).append(level)
        records += [
            BandRecord(time=float(estimate.window + 1), pmu=pmu, levels=tuple(found))
            for pmu, found in by_pmu.items()
            if estimate.health[pmu] in ("good", "gappy")
        ]
    return tuple(records)


@lru_cache(maxsize=64)
def _design_sections(rate_hz: float) -> np.ndarray:
    """Return [section, (b0, b1, b2, a1, a2), band]. An edge too high for the rate passes all."""
    table = np.zeros((_SECTIONS, 5, _BANDS))
    table[:, 0] = 1
    for band, edges in enumerate(EDGES_HZ):
        for side, hz in enumerate(edges):
            for i, q in enumerate(_BUTTERWORTH_Q if hz < 0.45 * rate_hz else ()):
                k = math.tan(math.pi * hz / rate_hz)
                b = (k * k, 2 * k * k, k * k) if side else (1, -2, 1)
                terms = np.array([*b, 2 * (k * k - 1), 1 - k / q + k * k])
                table[2 * side + i, :, band] = terms / (1 + k / q + k * k)
    return table


@kernel(error_model="numpy")
def _filter(memory: np.ndarray, increments: np.ndarray, c: np.ndarray, rate_hz: float) -> None:
    """Each signal's bands are lanes side by side, so that every inner loop vectorises."""
    M = memory.shape[1]
    lanes, state = M * _BANDS, memory.reshape(len(memory), -1)
    x, gains, lane_c = np.empty(lanes), np.empty(lanes), np.empty((_SECTIONS, 5, lanes))
    for j in range(lanes):
        for s in range(_SECTIONS):
            for i in range(5):
                lane_c[s, i, j] = c[s, i, j % _BANDS]
    share = np.array([1 / max(seconds * rate_hz, 1.0) for seconds in AVERAGING_S])
    total, square = state[_INPUT], state[_SQUARE]
    for k in range(increments.shape[1]):
        for m in range(M):
            present = increments[m, k] == increments[m, k]
            for b in range(_BANDS):
                j = m * _BANDS + b
                total[j] += increments[m, k] if present else 0.0
                x[j] = total[j] + 1e-30  # a flat signal would sink into denormals
                gains[j] = share[b] if present else 0.0
        for s in range(_SECTIONS):
            q, z1, z2 = lane_c[s], state[2 * s], state[2 * s + 1]
            for j in range(lanes):
                y = q[0, j] * x[j] + z1[j]
                z1[j] = q[1, j] * x[j] - q[3, j] * y + z2[j]
                z2[j] = q[2, j] * x[j] - q[4, j] * y
                x[j] = y + 1e-30
        for j in range(lanes):
            square[j] += (x[j] * x[j] - square[j]) * gains[j]
