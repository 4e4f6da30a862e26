"""This section draws the fitted swing over the signals that carry it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from modewatch.console.report.contents import ModeHistory, ReportContents
from modewatch.console.report.series import extremes, moving_mean, off_scale, round_values
from modewatch.estimation.numerics.signals import angle_to_frequency, derive_signals
from modewatch.schemas.records import ModeRecord, ShapeEntry
from modewatch.schemas.samples import Block, Channel
from modewatch.schemas.settings import Settings

_POINTS = 4000  # in one line: several to a pixel, so that there is something to zoom into
_MARKS = 200  # of samples off the scale, in one chart
_CLOSE_UP_CYCLES = 8
_BASELINE_S = 4.0
# A record describes the second before its time. It stands in for earlier records that carry no
# shape, but only about as far back as the filter remembers.
_REACH_S = 6.0


class PlottedSignal(NamedTuple):
    pmu: str
    channel: Channel
    rate_hz: float
    times_s: np.ndarray
    values: np.ndarray


def describe(findings: ReportContents, settings: Settings) -> dict[str, Any]:
    blocks = {block.pmu: block for block in findings.recording.blocks}
    panels = {}
    for track, entry in _pick_entries(findings.featured):
        if entry.pmu in blocks and (entry.pmu, entry.channel) not in panels:
            for signal in signals_of(blocks[entry.pmu], settings):
                if signal.channel.name == entry.channel:
                    panels[entry.pmu, entry.channel] = panel_of(signal, track, findings)
    if panels:
        return {"panels": list(panels.values()), "fitted": True}
    return {
        "panels": [panel_of(s, None, findings) for s in _examples(findings, settings)],
        "fitted": False,
    }


def find_main_signal(findings: ReportContents, settings: Settings) -> PlottedSignal | None:
    """Return the signal where the main swing is strongest, or else one of a complete PMU."""
    if findings.tracks and (top := findings.tracks[0].largest):
        for block in (block for block in findings.recording.blocks if block.pmu == top.pmu):
            for signal in signals_of(block, settings):
                if signal.channel.name == top.channel:
                    return signal
    return next(iter(_examples(findings, settings)), None)


def _pick_entries(tracks: list[ModeHistory]) -> Iterator[tuple[ModeHistory, ShapeEntry]]:
    """Yield each mode's strongest signal, and the first mode's best in another unit or PMU."""
    for track in tracks:
        if track.peak:
            top, *rest = track.peak.shape
            yield track, top
            if track is tracks[0] and rest:
                yield track, min(rest, key=lambda e: (e.unit == top.unit, e.pmu == top.pmu))


def _examples(findings: ReportContents, settings: Settings) -> list[PlottedSignal]:
    """Return signals of the most complete PMU, for when there is no mode to show."""
    block = max(findings.recording.blocks, key=lambda block: np.isfinite(block.values).mean())
    by_unit: dict[str, PlottedSignal] = {}
    for signal in signals_of(block, settings):
        if np.isfinite(signal.values).any():
            by_unit.setdefault(signal.channel.unit, signal)
    return list(by_unit.values())[:3]


def signals_of(block: Block, settings: Settings) -> Iterator[PlottedSignal]:
    derived = derive_signals(block, settings.input.base_mva)
    times_s = derived.times_s()
    for channel, values in zip(derived.channels, derived.values, strict=True):
        if channel.quantity == "voltage_angle":
            values = angle_to_frequency(values, block.rate_hz)
        yield PlottedSignal(block.pmu, channel, block.rate_hz, times_s, values)


def fitted_swing(signal: PlottedSignal, tracks: list[ModeHistory]) -> tuple[np.ndarray, np.ndarray]:
    """Sum all modes in a signal, and their amplitudes. Both are NaN where none is known."""
    t = signal.times_s
    swing, envelope, known = np.zeros(len(t)), np.zeros(len(t)), np.zeros(len(t), bool)
    for track in tracks:
        for start_s, record, entry in _parts(track, signal):
            during = slice(*np.searchsorted(t, [start_s, record.time]))
            τ = t[during] - record.time
            amplitude = entry.amplitude * np.exp(-record.damping_factor_per_s * τ)
            phase = 2 * np.pi * record.frequency_hz * τ + math.radians(entry.phase_deg)
            swing[during] += amplitude * np.cos(phase)
            envelope[during] += amplitude
            known[during] = True
    return np.where(known, swing, np.nan), np.where(known, envelope, np.nan)


def _parts(
    track: ModeHistory, signal: PlottedSignal
) -> Iterator[tuple[float, ModeRecord, ShapeEntry]]:
    """Yield the records that hold this signal, each with the time from which it applies."""
    pmu, channel = signal.pmu, signal.channel.name
    start_s = previous_s = -math.inf
    for record in track.records:
        if record.time - previous_s > 1.5:
            start_s = record.time - 1
        previous_s = record.time
        for entry in record.shape:
            if entry.pmu == pmu and entry.channel == channel:
                yield max(start_s, record.time - _REACH_S), record, entry
                break
        if record.shape:
            start_s = record.time


def panel_of(
    signal: PlottedSignal, track: ModeHistory | None, findings: ReportContents
) -> dict[str, Any]:
    t = signal.times_s - findings.clock.start_s
    spikes = off_scale(signal.values, signal.rate_hz)
    values = np.where(spikes, np.nan, signal.values)
    marks = np.flatnonzero(spikes)
    marks = marks[np.unique(marks * _MARKS // len(t), return_index=True)[1]]
    whole: dict[str, Any] = {
        "unit": signal.channel.unit,
        "measured": line(t, values),
        "offScale": {"t": t[marks].round(3).tolist(), "y": signal.values[marks].tolist()},
    }
    panel = {
        "pmu": signal.pmu,
        "channel": signal.channel,
        "spikes": int(spikes.sum()),
        "whole": whole,
    }
    if not (track and track.peak):
        return panel

    frequency_hz = track.peak.frequency_hz
    swing, envelope = fitted_swing(signal, findings.tracks)
    # A mean over whole cycles holds none of the swing; a second pass removes most of other modes.
    length = round(math.ceil(_BASELINE_S * frequency_hz) / frequency_hz * signal.rate_hz)
    baseline = moving_mean(moving_mean(values, length), length)

    start_s, end_s = _close_up(track, track.peak)
    start_s, end_s = max(start_s, findings.clock.start_s), min(end_s, findings.clock.end_s)
    near = slice(*np.searchsorted(signal.times_s, [start_s, end_s]))
    span = [start_s - findings.clock.start_s, end_s - findings.clock.start_s]
    whole |= {
        "upper": line(t, baseline + envelope, _POINTS // 2),
        "lower": line(t, baseline - envelope, _POINTS // 2),
        "marked": span,
    }
    close_up = {
        "span": span,
        "measured": line(t[near], values[near]),
        "fitted": line(t[near], (baseline + swing)[near]),
    }
    return panel | {"close_up": close_up, "mode": track.label}


def _close_up(track: ModeHistory, peak: ModeRecord) -> tuple[float, float]:
    """Return a few cycles about the largest swing, moved to lie where there is a fit."""
    length_s = max(_CLOSE_UP_CYCLES / peak.frequency_hz, 1.0)
    last_s = max(record.time for record in track.shaped if record.time <= peak.time + length_s)
    start_s = min(peak.time - length_s / 2, last_s - length_s)
    start_s = max(start_s, min(track.first.time - 1, peak.time - length_s / 4))
    return start_s, start_s + length_s


def line(t: np.ndarray, values: np.ndarray, points: int = _POINTS) -> dict[str, list[float]]:
    kept = extremes(values, points)
    return {"t": t[kept].round(3).tolist(), "y": round_values(values[kept])}
