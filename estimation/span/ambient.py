"""Estimate the ambient modes of a long span, and say what in it could mislead the estimate."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy.special import chdtrc

from modewatch.estimation.span.analysis import SpanEstimate
from modewatch.estimation.span.events import DetectedEvent
from modewatch.estimation.span.metering import (
    LEAST_RATE_HZ,
    MOST_SIGNALS,
    Reading,
    list_candidates,
    meter_span,
)
from modewatch.estimation.span.records import (
    SpanRecords,
    connect_nodes,
    make_record,
    undo_angle_delay,
)
from modewatch.estimation.span.selection import Selection
from modewatch.schemas.errors import InputError
from modewatch.schemas.estimates import NetworkMode
from modewatch.schemas.limits import resolve_mode_limits
from modewatch.schemas.records import Kind
from modewatch.schemas.settings import Settings

# An event began up to this long before the monitor saw it, and rings for as long afterwards.
_MARGIN_S = 30.0
# The parts of a span disagree on a damping if chance would set them so far apart less often.
_CHANCE = 0.005
# The meter needs a moment to settle. Any more data than this that is left out gets a note.
_SETTLING_S = 30
_NAMES_LISTED = 5


def explain_unfit(span: Selection, settings: Settings) -> str:
    """Say why the mode meter cannot take a span, or return "" if it can."""
    if span.rate_hz < LEAST_RATE_HZ:
        return f"needs {LEAST_RATE_HZ} frames/s, and the recording has {span.rate_hz:g}"
    length_s, least_s = span.y.shape[1] / span.rate_hz, settings.ambient.least_s
    if length_s < least_s:
        return f"needs {least_s:g} s of good data, and the span lasts {length_s:.0f} s"
    return ""


def estimate_ambient(
    span: Selection, events: Sequence[DetectedEvent], settings: Settings, origin_s: float = 0.0
) -> SpanRecords:
    """Estimate a span's ambient modes and steady lines. Notes count seconds from `origin_s`.

    An oscillation that comes and goes would pass for a poorly damped mode, so events are left out.
    Where that leaves too little, those that last are kept, since a steady line does no harm.
    """
    if reason := explain_unfit(span, settings):
        raise InputError(f"an ambient estimate {reason}")
    least_s, skipped = settings.ambient.least_s, list(events)
    reading = meter_span(span, _list_times(skipped), settings)
    lasting = [event for event in events if event.end_s - event.start_s >= least_s - _MARGIN_S]
    if reading.used_s < least_s and lasting:
        skipped = [event for event in events if event not in lasting]
        reading = meter_span(span, _list_times(skipped), settings)

    notes = [_describe_event(e, e in skipped, origin_s) for e in sorted(events[:_NAMES_LISTED])]
    if len(events) > _NAMES_LISTED:
        notes.append(f"The span has {len(events) - _NAMES_LISTED} smaller events too.")
    modes = []
    for mode in sorted(reading.modes, key=lambda mode: -np.sum(mode.normalised**2)):
        if any(_is_mistaken(mode, e, settings) for e in events if e not in skipped):
            continue
        mode, note = _check_mode(mode, reading.parts, settings)
        modes.append(mode)
        notes += [note] * bool(note)
    notes += _describe_weak(modes, settings)
    notes += _describe_losses(span, reading, settings)

    estimate, network = _gather(modes, span), connect_nodes(span, settings)[1]
    records = [
        make_record(estimate, l, _classify(modes[l], settings), phasors, span, network, settings)
        for l, phasors in enumerate(undo_angle_delay(estimate, span))
    ]
    return SpanRecords(
        selection=span,
        estimate=estimate,
        modes=records,
        order=list(range(len(records))),
        notes=tuple(notes),
        quiet=not (records or events) and reading.used_s >= least_s,
        ambient_s=reading.used_s,
    )


def _list_times(events: Sequence[DetectedEvent]) -> list[tuple[float, float]]:
    return [(event.start_s - _MARGIN_S, event.end_s + _MARGIN_S) for event in events]


def _classify(mode: NetworkMode, settings: Settings) -> Kind:
    return "ambient" if mode.estimate.sigma > settings.ambient.line_per_s else "sustained"


def _is_mistaken(mode: NetworkMode, event: DetectedEvent, settings: Settings) -> bool:
    """Tell whether a well-damped mode may be a lasting oscillation whose phase wanders."""
    limits, estimate = resolve_mode_limits(settings, mode), mode.estimate
    is_near = abs(estimate.frequency_hz - event.frequency_hz) <= max(
        settings.tracking.reach_hz(event.frequency_hz), estimate.sigma / math.tau
    )
    is_large = estimate.normalised_amplitude >= limits.least_amplitude
    return is_near and is_large and estimate.damping_ratio_pct >= limits.alert_pct


def _check_mode(
    mode: NetworkMode, parts: list[list[NetworkMode]], settings: Settings
) -> tuple[NetworkMode, str]:
    """Return a mode and any note on it. Its error widens if the span's parts disagree on it."""
    hz = mode.estimate.frequency_hz
    if _classify(mode, settings) == "sustained":
        return mode, (
            f"The oscillation at {hz:.3f} Hz is steady, so it is either forced or an undamped mode."
        )

    def measure_distance(other: NetworkMode) -> float:
        return abs(other.estimate.frequency_hz - hz)

    nearest = [min(part, key=measure_distance) for part in parts if part]
    same = [one for one in nearest if measure_distance(one) <= settings.tracking.reach_hz(hz)]
    if len(same) < 2:
        return mode, ""
    sigmas = np.array([one.estimate.sigma for one in same])
    weights = np.array([one.std_per_s**-2 for one in same])
    misfit = weights @ (sigmas - np.average(sigmas, weights=weights)) ** 2
    if chdtrc(len(same) - 1, misfit) > _CHANCE:
        return mode, ""
    spread = math.sqrt(np.mean((sigmas - mode.estimate.sigma) ** 2))
    dampings = ", ".join(f"{one.estimate.damping_ratio_pct:.1f}%" for one in same)
    return replace(mode, std_per_s=math.hypot(mode.std_per_s, spread)), (
        f"The damping at {hz:.3f} Hz changes within the span: successive parts give {dampings}."
        " The mode changed, or a forced oscillation came and went. The standard deviation allows"
        " for that, but shorter spans will say more."
    )


def _gather(modes: list[NetworkMode], span: Selection) -> SpanEstimate:
    """Return the modes as arrays. Noise has no waveform to fit, so that part stays unknown."""
    rows = {signal: row for row, signal in enumerate(span.signals)}
    phasors = np.full((len(modes), len(rows)), np.nan, complex)
    for l, mode in enumerate(modes):
        phasors[l, [rows[signal] for signal in mode.signals]] = mode.estimate.phasors
    poles = np.array([mode.estimate.pole for mode in modes], complex)
    std_per_s = np.array([mode.std_per_s for mode in modes])
    return SpanEstimate(
        poles=poles,
        omega_std=std_per_s,
        sigma_std=std_per_s,
        phasors=phasors,
        fitted=np.broadcast_to(np.nan, span.y.shape),
        explained=np.full(len(rows), np.nan),
        spikes=0,
        history=poles[None, None],
    )


def _describe_event(event: DetectedEvent, skipped: bool, origin_s: float) -> str:
    oscillation = (
        f"An oscillation at {event.frequency_hz:.2f} Hz from {event.start_s - origin_s:.0f} to"
        f" {event.end_s - origin_s:.0f} s{', which raised an alarm,' * event.alarmed}"
    )
    if skipped:
        return f"{oscillation} was left out. Choose that span to estimate it."
    return (
        f"{oscillation} lasts too long to leave out. If it is not steady it passes for a damped"
        " mode, so no large, well-damped mode at its frequency is listed. This is no all-clear."
    )


def _describe_weak(modes: list[NetworkMode], settings: Settings) -> list[str]:
    weak = [
        f"{mode.estimate.frequency_hz:.3f} Hz"
        for mode in modes
        if _classify(mode, settings) == "ambient"
        and mode.estimate.damping_ratio_pct < resolve_mode_limits(settings, mode).alert_pct
    ]
    note = (
        f"The damping at {', '.join(weak)} is under the alert level. A faint forced oscillation"
        " that comes and goes, or lies right on a mode, would read the same."
    )
    return [note] if weak else []


def _describe_losses(span: Selection, reading: Reading, settings: Settings) -> list[str]:
    """Say how much of the span, and which of its signals, the estimate does not rest on."""
    notes = []
    length_s, least_s = span.y.shape[1] / span.rate_hz, settings.ambient.least_s
    if reading.used_s < least_s:
        notes.append(
            f"Only {reading.used_s:.0f} s of the span is good ambient data, and an estimate needs"
            f" {least_s:g} s, so this is no all-clear."
        )
    elif length_s - reading.used_s > _SETTLING_S:
        notes.append(
            f"Gaps, events and disturbances took {length_s - reading.used_s:.0f} s out of the"
            f" span's {length_s:.0f} s."
        )
    rows = list_candidates(span)
    if len(reading.offered) == MOST_SIGNALS < len(rows):
        notes.append(
            f"The estimate takes {MOST_SIGNALS} of the {len(rows)} signals, from all over the"
            " fleet. Choose channels to have others in the shapes."
        )
        rows = reading.offered
    used = set(reading.modes[0].signals) if reading.modes else set(span.signals)
    lost = [span.signals[row] for row in rows if span.signals[row] not in used]
    if lost:
        names = [f"{signal.pmu}, {signal.channel.name}" for signal in lost[:_NAMES_LISTED]]
        names += [f"and {len(lost) - len(names)} more"] * (len(lost) > len(names))
        notes.append(
            "Left out as flat, missing for over a fifth of the time, or moved by a bad clock:"
            f" {'; '.join(names)}."
        )
    return notes
