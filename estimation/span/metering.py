"""The mode meter is run over a span at once, so that its covariances hold all of the span."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.network import covariances, subspace
from modewatch.estimation.network.meter import Meter, read_meter
from modewatch.estimation.node.decimation import DT, PER_WINDOW, decimate_windows
from modewatch.estimation.node.layout import TIMED
from modewatch.estimation.span.cleaning import apply_high_pass
from modewatch.estimation.span.selection import Selection
from modewatch.schemas.estimates import NetworkMode
from modewatch.schemas.settings import Settings

LEAST_RATE_HZ = 10
# The covariances grow with the square of this.
MOST_SIGNALS = 200
# A signal that keeps one value for this long is frozen.
_FROZEN_S = 10
# A fifth part would push the first out, so the meter's span is this much longer than the data.
_SPARE_S = 60


class Reading(NamedTuple):
    """This is what the meter found in a span. Steady lines are among its modes."""

    modes: list[NetworkMode]
    parts: list[list[NetworkMode]]  # the same for each quarter or half, if those are long enough
    used_s: float
    offered: list[int]  # the rows of the signals that the meter was given


def meter_span(
    span: Selection, skipped_s: Sequence[tuple[float, float]], settings: Settings
) -> Reading:
    """Run the meter over a span, without the data between each pair of times in `skipped_s`."""
    rows = _choose_rows(span)
    if not rows:
        return Reading([], [], 0.0, rows)
    samples = np.vstack([_decimate(span, row, settings) for row in rows])
    times_s = span.start_s + DT * np.arange(samples.shape[1])
    for start_s, end_s in skipped_s:
        samples[:, (start_s <= times_s) & (times_s <= end_s)] = np.nan
    # Outages must not use up the parts, so each is shortened to what keeps its two sides apart.
    lags = subspace.lags_for(len(rows))
    heard = np.isfinite(samples).any(axis=0)
    samples = samples[:, np.convolve(heard, np.ones(lags + 1))[: len(heard)] > 0]
    if not samples.size:
        return Reading([], [], 0.0, rows)

    ambient = settings.ambient.model_copy(update={"span_s": samples.shape[1] * DT + _SPARE_S})
    settings = settings.model_copy(update={"ambient": ambient})
    state = covariances.new_covariances(len(rows), lags)
    state = replace(state, attendance=np.isfinite(samples).sum(axis=1) / heard.sum())
    length = ambient.every_s * PER_WINDOW
    for first in range(0, samples.shape[1], length):
        state = covariances.accumulate(state, samples[:, first : first + length], False, ambient)

    def read(parts: tuple[covariances.LagSums, ...]) -> list[NetworkMode]:
        signals = tuple(span.signals[row] for row in rows)
        meter = Meter(signals, replace(state, parts=parts), samples[:, :0], span.floors[rows])
        return read_meter(meter, settings, -math.inf) or []

    seconds = [float(part.pairs[0]) * DT for part in state.parts]
    step = 1 if np.median(seconds) >= ambient.least_s else 2
    parts = [read(state.parts[i : i + step]) for i in range(0, len(seconds), step)]
    return Reading(read(state.parts), parts, sum(seconds), rows)


def list_candidates(span: Selection) -> list[int]:
    """Return the rows of frequency and active power, or all rows if none of those varies."""
    rows = [row for row in range(len(span.y)) if np.isfinite(span.floors[row])]
    metered = [r for r in rows if span.signals[r].channel.quantity in (*TIMED, "active_power")]
    return metered if any(_varies(span.y[row]) for row in metered) else rows


def _choose_rows(span: Selection) -> list[int]:
    rows = [row for row in list_candidates(span) if _varies(span.y[row])]
    count = min(len(rows), MOST_SIGNALS)
    return [rows[k * len(rows) // count] for k in range(count)]


def _varies(y: np.ndarray) -> bool:
    return bool(np.fmax.reduce(y) > np.fmin.reduce(y))


def _decimate(span: Selection, row: int, settings: Settings) -> np.ndarray:
    """Return one signal as a node would send it to the meter, in detection thresholds."""
    y, detection = span.y[[row]], settings.detection
    _, run, lengths = np.unique(
        np.cumsum(np.diff(y[0], prepend=np.nan) != 0), return_inverse=True, return_counts=True
    )
    y[0, lengths[run] > _FROZEN_S * span.rate_hz] = np.nan
    y = apply_high_pass(y, span.rate_hz, detection.spike_steps, detection.cutoff_hz)
    seconds = np.arange(1, y.shape[1] // span.rate_hz + 1)
    ends = np.round(seconds * span.rate_hz).astype(np.int64)
    buffer = (y / span.floors[row]).astype(np.float32)
    return decimate_windows(buffer, ends, np.zeros(1, np.intp), span.rate_hz).ravel().astype(float)
