"""This section draws the signals that carry each oscillation, with any fit over them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from modewatch.connectors.events.event import GridEvent
from modewatch.console.report.contents import ModeHistory, ReportContents
from modewatch.console.report.series import extremes, moving_mean, off_scale, round_values
from modewatch.estimation.numerics.signals import angle_to_frequency, derive_signals, unwrap_angle
from modewatch.schemas.records import ModeRecord, Peak, ShapeEntry
from modewatch.schemas.samples import ANGLE_DIFFERENCE, Block, Channel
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

    def drop_spikes(self) -> "PlottedSignal":
        """Return it with NaN for each sample that is off the scale, or is not finite."""
        good = np.isfinite(self.values) & ~off_scale(self.values, self.rate_hz)
        return self._replace(values=np.where(good, self.values, np.nan))


class _Subject(NamedTuple):
    """A chart is of this signal, for the sake of a mode, an event or both."""

    place: Peak | ShapeEntry
    track: ModeHistory | None
    event: GridEvent | None = None


def describe(contents: ReportContents) -> dict[str, Any]:
    panels = {}
    for place, track, event in _pick_subjects(contents):
        key = place.pmu, place.channel
        if key not in panels and (signal := find_signal(*key, contents)):
            panels[key] = panel_of(signal, track, contents, event)
    shown = [*panels.values()] or [panel_of(s, None, contents) for s in _examples(contents)]
    fitted = any("upper" in panel["whole"] for panel in shown)
    return {"panels": shown, "examples": not panels, "fitted": fitted}


def find_main_signal(contents: ReportContents) -> PlottedSignal | None:
    """Return the signal where the main oscillation is strongest, or else one of a complete PMU."""
    found = (find_signal(at.pmu, at.channel, contents) for at, *_ in _pick_subjects(contents))
    return next(filter(None, found), None) or next(iter(_examples(contents)), None)


def _pick_subjects(contents: ReportContents) -> Iterator[_Subject]:
    """Yield each event's and mode's signal, and the first mode's best in another unit or PMU."""
    for event in contents.main_oscillations:
        if event.peak:
            yield _Subject(event.peak, contents.track_of(event), event)
    for nth, track in enumerate(contents.featured):
        if track.peak and (top := track.largest):
            yield _Subject(top, track)
            rest = [e for e in track.peak.shape if (e.pmu, e.channel) != (top.pmu, top.channel)]
            if rest and not nth:
                other = min(rest, key=lambda e: (e.unit == top.unit, e.pmu == top.pmu))
                yield _Subject(other, track)


def find_signal(pmu: str, channel: str, contents: ReportContents) -> PlottedSignal | None:
    blocks = (block for block in contents.blocks if block.pmu == pmu)
    signals = (signal for block in blocks for signal in signals_of(block, contents.settings))
    return next((signal for signal in signals if signal.channel.name == channel), None)


def _examples(contents: ReportContents) -> list[PlottedSignal]:
    """Return signals of the most complete PMU, for when there is no mode to show."""
    block = max(contents.recording.blocks, key=lambda block: np.isfinite(block.values).mean())
    by_unit: dict[str, PlottedSignal] = {}
    for signal in signals_of(block, contents.settings):
        if np.isfinite(signal.values).any():
            by_unit.setdefault(signal.channel.unit, signal)
    return list(by_unit.values())[:3]


def signals_of(block: Block, settings: Settings) -> Iterator[PlottedSignal]:
    derived = derive_signals(block, settings.input.base_mva)
    times_s = derived.times_s()
    for channel, values in zip(derived.channels, derived.values, strict=True):
        if channel.quantity == "voltage_angle":
            values = angle_to_frequency(values, block.rate_hz)
        elif channel == ANGLE_DIFFERENCE:
            values = unwrap_angle(values)
        yield PlottedSignal(block.pmu, channel, block.rate_hz, times_s, values)


def sum_fitted_modes(
    signal: PlottedSignal, tracks: list[ModeHistory]
) -> tuple[np.ndarray, np.ndarray]:
    """Sum all modes in a signal, and their amplitudes. Both are NaN where none is known."""
    t = signal.times_s
    total, envelope, known = np.zeros(len(t)), np.zeros(len(t)), np.zeros(len(t), bool)
    for track in tracks:
        for start_s, record, entry in _parts(track, signal):
            during = slice(*np.searchsorted(t, [start_s, record.time]))
            τ = t[during] - record.time
            amplitude = entry.amplitude * np.exp(-record.damping_factor_per_s * τ)
            phase = 2 * np.pi * record.frequency_hz * τ + math.radians(entry.phase_deg)
            total[during] += amplitude * np.cos(phase)
            envelope[during] += amplitude
            known[during] = True
    return np.where(known, total, np.nan), np.where(known, envelope, np.nan)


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
    signal: PlottedSignal,
    track: ModeHistory | None,
    contents: ReportContents,
    event: GridEvent | None = None,
) -> dict[str, Any]:
    t = signal.times_s - contents.clock.start_s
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
    if event:
        label, frequency_hz = contents.facts_of(event).frequency, event.frequency_hz
    elif track and track.peak:
        label, frequency_hz = track.label, track.peak.frequency_hz
    else:
        return panel

    # A mean over whole cycles holds none of the oscillation; a second pass removes other modes.
    length = round(math.ceil(_BASELINE_S * frequency_hz) / frequency_hz * signal.rate_hz)
    baseline = moving_mean(moving_mean(values, length), length)
    length_s = max(_CLOSE_UP_CYCLES / frequency_hz, 1.0)
    if track and track.peak and (not event or (track.event is event and track.has_alarms_peak)):
        start_s = _place_on_fit(track, track.peak, length_s)
    else:
        assert event
        during = event.earliest_s, contents.end_of(event)
        middle_s = _find_largest_cycle(
            signal._replace(values=values - baseline), during, frequency_hz
        )
        start_s = middle_s - length_s / 2
    end_s = start_s + length_s
    start_s, end_s = max(start_s, contents.clock.start_s), min(end_s, contents.clock.end_s)
    near = slice(*np.searchsorted(signal.times_s, [start_s, end_s]))
    span = [start_s - contents.clock.start_s, end_s - contents.clock.start_s]
    whole["marked"] = span
    if event and event.onset_s is not None:
        whole["onset"] = event.onset_s - contents.clock.start_s
    close_up = {"span": span, "measured": line(t[near], values[near])}
    fit, envelope = sum_fitted_modes(signal, contents.tracks)
    if np.isfinite(fit).any():
        whole["upper"] = line(t, baseline + envelope, _POINTS // 2)
        whole["lower"] = line(t, baseline - envelope, _POINTS // 2)
    if np.isfinite(fit[near]).any():
        close_up["fitted"] = line(t[near], (baseline + fit)[near])
    return panel | {"close_up": close_up, "mode": label}


def _place_on_fit(track: ModeHistory, peak: ModeRecord, length_s: float) -> float:
    """Return the start of a span about a mode's largest record, moved to where there is a fit."""
    last_s = max(record.time for record in track.shaped if record.time <= peak.time + length_s)
    start_s = min(peak.time - length_s / 2, last_s - length_s)
    return max(start_s, min(track.first.time - 1, peak.time - length_s / 4))


def _find_largest_cycle(deviation: PlottedSignal, during: tuple[float, float], hz: float) -> float:
    """Return the middle of the cycle that deviates most, within those times."""
    own = slice(*np.searchsorted(deviation.times_s, during))
    size = moving_mean(np.nan_to_num(np.abs(deviation.values)), math.ceil(deviation.rate_hz / hz))
    return float(deviation.times_s[own][size[own].argmax()]) if size[own].size else during[0]


def line(t: np.ndarray, values: np.ndarray, points: int = _POINTS) -> dict[str, list[float]]:
    kept = extremes(values, points)
    return {"t": t[kept].round(3).tolist(), "y": round_values(values[kept])}
