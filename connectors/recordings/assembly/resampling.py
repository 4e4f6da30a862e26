"""A simulator that varies its step has its signals resampled at a steady rate.

Dated stamps are a device's, whose uneven steps are gaps or jitter, so they are never resampled.
"""

import math
from collections import defaultdict

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import IdentifiedSeries, TimeAxis, too_many_values
from modewatch.connectors.recordings.time.grid import has_steady_rate
from modewatch.schemas.settings.input import InputSettings

_RATES_HZ = (10, 30, 60, 120)
_LEAST_ROWS = 30
_LONGEST_USUAL_STEP_S = 1.0  # with longer ones, the times are unlikely to be seconds
# A device returns to its own step within this many rows, however many frames it loses.
_RUN = 15
# A solver lengthens its step by degrees, so one that is this many times its neighbours is a gap.
_GAP_RATIO, _LEAST_GAP_S = 10.0, 0.5
_INSTANT_S = 1e-7


def resample_variable_steps(
    signals: list[IdentifiedSeries], settings: InputSettings, log: Log
) -> None:
    sharing: dict[TimeAxis, list[IdentifiedSeries]] = defaultdict(list)
    for signal in signals:
        sharing[signal.clock].append(signal)
    room = settings.max_values
    for clock, own in sharing.items():
        if clock.dated or clock.rate_hz or not _has_variable_step(clock):
            continue
        times_s, rows = _part_repeats(clock.times_s)
        steps = np.diff(times_s)
        usual_s = np.median(steps[steps > 1e-4]) if (steps > 1e-4).any() else 0.0
        rate_hz = next((rate for rate in _RATES_HZ if rate * usual_s > 0.99), _RATES_HZ[-1])
        room -= len(own) * (times_s[-1] - times_s[0]) * rate_hz
        if room < 0:
            raise too_many_values(f"{clock.origin}, once resampled", settings)
        first, last = math.ceil(times_s[0] * rate_hz - 1e-3), math.floor(times_s[-1] * rate_hz)
        new_s = np.arange(first, last + 1) / rate_hz
        before = np.clip(np.searchsorted(times_s, new_s, "right") - 1, 0, len(steps) - 1)
        beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
        in_gap = (steps > np.maximum(_GAP_RATIO * beside, _LEAST_GAP_S))[before]
        steady = TimeAxis(clock.origin, new_s, clock.lines[rows][before], False, float(rate_hz))
        for signal in own:
            values = _interpolate(signal, signal.values[rows], times_s, new_s, before)
            signal.clock, signal.values = steady, np.where(in_gap, np.nan, values)
        log.note(
            f"The time step of {clock.origin.name} varies, up to {steps.max():.3g} s, so it was"
            f" resampled at {rate_hz} frames/s."
        )


def _has_variable_step(clock: TimeAxis) -> bool:
    """Tell a solver's steps from a device's, which keep to a frame grid through gaps and jitter."""
    steps = np.diff(clock.times_s)
    if len(steps) < _LEAST_ROWS or (steps < 0).any() or (steps == 0).mean() > 0.2:
        return False
    steps = steps[steps > 0]
    usual_s = float(np.median(steps))
    if usual_s > _LONGEST_USUAL_STEP_S or np.ptp(steps) < 0.1 * usual_s:
        return False
    runs = sliding_window_view(steps[: 10**6], _RUN)
    away = (runs.min(axis=1) > 1.25 * usual_s) | (runs.max(axis=1) < 0.75 * usual_s)
    # A device may change its rate once, and then has steps of two lengths.
    lengths = np.unique(np.round(2 * np.log2(runs[away, _RUN // 2] / usual_s)))
    # A solver closes in on an event with steps far shorter than any frame.
    homes_in = int(np.sum(steps < 0.02 * usual_s)) >= 2
    return len(lengths) > 1 or homes_in or not has_steady_rate(clock)


def _part_repeats(times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising times and their rows. An event's time holds the values before it and after."""
    rises = np.diff(times_s) > 2 * _INSTANT_S
    first, last = np.append(True, rises), np.append(rises, True)
    rows = np.flatnonzero(first | last)
    return (times_s - _INSTANT_S * ~last)[rows], rows


def _interpolate(
    signal: IdentifiedSeries,
    values: np.ndarray,
    times_s: np.ndarray,
    new_s: np.ndarray,
    before: np.ndarray,
) -> np.ndarray:
    """Use Akima's curve, which keeps a swing's peaks and does not ring at a fault's edge."""
    from scipy.interpolate import Akima1DInterpolator

    known = np.isfinite(values)
    if signal.quantity == "status" or known.sum() < 3:
        return values[before]
    y = np.unwrap(values[known], period=360) if signal.unit == "deg" else values[known]
    curve = Akima1DInterpolator(times_s[known], y, method="makima")
    inside_s = np.clip(new_s, times_s[known][0], times_s[known][-1])
    return np.where(known[before] & known[before + 1], curve(inside_s), np.nan)
