"""This section shows the main signal's spectrogram and bands, and the main amplitudes.

The spectrogram and the bands come from the samples, so they show what no mode explains too.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from modewatch.connectors.events.event import GridEvent
from modewatch.console.charts import scale_shape
from modewatch.console.report.contents import ModeHistory, ReportContents
from modewatch.console.report.facts import is_excepted
from modewatch.console.report.signals import PlottedSignal, find_main_signal, line
from modewatch.estimation.alarms.messages import band_name
from modewatch.estimation.node.bands import EDGES_HZ, new_bands, read_levels, step_bands

_GRID = 72, 180  # rows and columns
_CYCLES = 8  # in the window of each frequency
_LEAST_WINDOW_S = 2.0
_DEPTH = 1000  # the ratio of the largest amplitude to the least that has a colour
_POINTS = 600


def describe(contents: ReportContents) -> dict[str, Any]:
    origin_s = contents.clock.start_s
    events = [event for event in contents.main_oscillations if event.lead.summary and event.peak]
    sizes = [_trace_event(event, contents) for event in events]
    sizes += [
        _trace_amplitude(track, order, origin_s)
        for order, track in enumerate(contents.featured)
        if track.sizes and (track.event not in events or track.harmonic_of_hz or _outlasts(track))
    ]
    section: dict[str, Any] = {"sizes": sizes, "signal": None}
    if not (signal := find_main_signal(contents)):
        return section
    signal, settings = signal.drop_spikes(), contents.settings
    if np.isfinite(signal.values).sum() < 4 * _CYCLES:
        return section
    low_hz, high_hz = contents.tally.range_hz or (settings.detection.min_hz, math.inf)
    high_hz = min(high_hz, settings.detection.max_rate_share * signal.rate_hz)
    low_hz = max(low_hz, signal.rate_hz / len(signal.values))
    drawn = compute_spectrogram(signal, low_hz, high_hz, origin_s) if low_hz < high_hz else None
    bands = _trace_bands(signal, origin_s)
    return section | {"signal": signal, "spectrogram": drawn, "bands": bands}


def _outlasts(track: ModeHistory) -> bool:
    return bool(track.event and is_excepted(track.event))


def compute_spectrogram(
    signal: PlottedSignal,
    low_hz: float,
    high_hz: float,
    origin_s: float,
    grid: tuple[int, int] = _GRID,
) -> dict[str, Any]:
    """Return log10 of the amplitude [frequency, time], from Hann windows of a few cycles each.

    A column has the largest of its windows, so that a short burst shows in a long recording.
    """
    t, present = signal.times_s, np.isfinite(signal.values)
    y = np.interp(t, t[present], signal.values[present])
    y -= np.polyval(np.polyfit(t - t[0], y, 1), t - t[0])
    hz = np.geomspace(low_hz, high_hz, grid[0])
    starts = np.linspace(0, len(y), min(grid[1], len(y) // 4), endpoint=False).astype(int)
    middles = starts + starts[1] // 2
    wanted = np.maximum(_CYCLES / hz, _LEAST_WINDOW_S) * signal.rate_hz
    lengths = np.minimum(2 ** (np.round(2 * np.log2(wanted)) / 2), len(y)).astype(int)
    amplitudes = np.empty((len(hz), len(starts)))
    for length in np.unique(lengths).tolist():
        rows, hop = lengths == length, max(length // 4, 1)
        frames = sliding_window_view(y, length)[::hop]
        window = np.hanning(length)
        spectra = np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * window, 2 * length)
        # Each row takes the largest bin in its width, lest a sharp line fall between two rows.
        half = math.sqrt(hz[1] / hz[0])
        edges = np.append(hz[rows] / half, hz[rows][-1] * half) * 2 * length / signal.rate_hz
        bins = np.minimum(edges.round().astype(int), length)
        found = np.maximum.reduceat(np.abs(spectra), bins, axis=1)[:, :-1] * 2 / window.sum()
        nearest = np.clip(np.round((starts - length / 2) / hop), 0, len(frames) - 1).astype(int)
        amplitudes[rows] = np.maximum.reduceat(found, nearest, axis=0).T
    top = max(amplitudes.max(), 1e-12)
    levels = np.log10(np.maximum(amplitudes, top / _DEPTH)).round(2)
    levels[:, ~np.logical_or.reduceat(present, starts)] = np.nan
    return {
        "t": (t[middles] - origin_s).round(2).tolist(),
        "hz": hz.round(5).tolist(),
        "levels": levels.tolist(),
        "unit": signal.channel.unit,
    }


def _trace_bands(signal: PlottedSignal, origin_s: float) -> dict[str, Any]:
    """Return the RMS in each band that the frame rate carries, by the monitor's own filters."""
    present = np.isfinite(signal.values)
    increments = np.full((1, len(present)), np.nan)
    increments[0, present] = np.diff(signal.values[present], prepend=signal.values[present][0])
    step = max(round(signal.rate_hz), len(present) // (10 * _POINTS), 1)
    starts, memory, levels = np.arange(0, len(present), step), new_bands(1), []
    for start in starts:
        memory = step_bands(memory, increments[:, start : start + step].copy(), signal.rate_hz)
        levels.append(read_levels(memory, signal.rate_hz)[0])
    t = signal.times_s[np.minimum(starts + step, len(present)) - 1] - origin_s
    seen = np.logical_or.reduceat(present, starts)
    return draw_bands(t, np.where(seen[:, None], levels, np.nan), signal.channel.unit)


def draw_bands(t: np.ndarray, rms: np.ndarray, unit: str) -> dict[str, Any]:
    """Return a line for each band that has any level in rms[time, band]."""
    lines = [
        {"label": band_name(edges), "order": order} | line(t, levels, _POINTS)
        for order, (edges, levels) in enumerate(zip(EDGES_HZ, rms.T, strict=True))
        if np.isfinite(levels).any()
    ]
    return {"lines": lines, "title": f"RMS, {unit}".strip(", "), "log": True}


def _trace_event(event: GridEvent, contents: ReportContents) -> dict[str, Any]:
    """Return an alarm's measured amplitude while it was open, in the unit of its peak."""
    top, clock, track = event.peak, contents.clock, contents.track_of(event)
    assert top
    amplitudes = np.full(clock.end_s - clock.start_s + 1, np.nan)
    for status in contents.statuses:
        for own in status.summaries if clock.start_s <= status.time <= clock.end_s else ():
            if own.alarm_id == event.alarm_id and own.now and own.now.unit == top.unit:
                # Rounded as a replay stores it, so that the page is the same from memory.
                amplitudes[round(status.time) - clock.start_s] = float(f"{own.now.amplitude:.4g}")
    order = next((nth for nth, other in enumerate(contents.featured) if other is track), 0)
    drawn = line(np.arange(len(amplitudes), dtype=float), amplitudes, _POINTS)
    facts = contents.facts_of(event)
    label = facts.frequency
    chart = {"lines": [drawn | {"label": label, "order": order}], "title": f"± {top.unit}"}
    remark = f"The alarm raised at {facts.raised}, while it was open."
    return {"mode": label, "remark": remark, "top": top, "chart": chart}


def _trace_amplitude(track: ModeHistory, order: int, origin_s: float) -> dict[str, Any]:
    """Return a mode's amplitude in the unit of its largest, broken where it is unknown."""
    top, points, previous_s = track.largest, [], math.inf
    assert top
    for record in track.records:
        if record.time - previous_s > 1.5:
            points.append((record.time, math.nan))
        previous_s = record.time
        if size := track.sizes.get(record.time):
            shape = scale_shape(record.shape, record.measured) if size.unit != top.unit else ()
            alike = (own.amplitude for own in (size, *shape) if own.unit == top.unit)
            points.append((record.time, next(alike, math.nan)))
    t, amplitudes = np.transpose(points)
    drawn = {"label": track.label, "order": order} | line(t - origin_s, amplitudes, _POINTS)
    chart = {"lines": [drawn], "title": f"± {top.unit}"}
    return {"mode": track.label, "remark": track.remark, "top": top, "chart": chart}
