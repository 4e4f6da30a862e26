"""The estimate of one span is put into words and a table here, and its fit is drawn."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from modewatch.connectors.recording import Recording
from modewatch.console.report.contents import ModeHistory, ReportContents, gather_contents
from modewatch.console.report.signals import find_signal, line, panel_of
from modewatch.console.wording import (
    Clock,
    format_amplitude,
    format_count,
    format_duration,
    format_number,
)
from modewatch.schemas.records import ModeRecord
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.estimate import EstimateSettings

if TYPE_CHECKING:
    from modewatch.estimation.span.records import SpanRecords

HEADINGS = ("Frequency, Hz", "Damping, %", "σ, 1/s", "Largest amplitude")  # of `mode_rows`

_PANELS = 4
_EVENTS_LISTED = 8
_METHODS = {"prony": "Prony", "admm-prony": "ADMM-Prony"}
_POOR_FIT_PCT = 70


def list_headings(found: "SpanRecords") -> tuple[str, ...]:
    return HEADINGS if found.ambient_s is None else (*HEADINGS[:-1], "Typical amplitude")


def describe_span(recording: Recording, found: "SpanRecords") -> str:
    span = found.selection
    clock = Clock.of(recording)
    start_s, end_s = (round(t - clock.start_s * clock.dated, 3) for t in (span.start_s, span.end_s))
    origin = f" after {clock.full(clock.start_s)}" if clock.dated else ""
    pmus = format_count(len({signal.pmu for signal in span.signals}), "PMU")
    return (
        f"{start_s:.12g} to {end_s:.12g} s{origin}, {format_count(len(span.signals), 'signal')}"
        f" of {pmus} at {span.rate_hz:g} frames/s"
    )


def describe_other_events(recording: Recording, found: "SpanRecords") -> list[str]:
    """Describe the events that the monitor saw outside a span that it chose."""
    clock, others = Clock.of(recording), found.selection.other_events
    lines = [
        f"{clock.span(event.start_s, event.end_s)}: {format_number(event.frequency_hz)} Hz"
        + ", with an alarm" * event.alarmed
        for event in sorted(others[:_EVENTS_LISTED])
    ]
    unlisted = len(others) - len(lines)
    return lines + [f"and {format_count(unlisted, 'smaller event')}"] * bool(unlisted)


def describe_fit(found: "SpanRecords", settings: EstimateSettings) -> str:
    if found.ambient_s is not None:
        return f"By the mode meter, from {format_duration(round(found.ambient_s))} of ambient data."
    method, pct = _METHODS.get(settings.method, settings.method.upper()), found.explained_pct()
    if found.counted:
        method = "counting cycles" + f" and by {method}" * (found.counted < len(found.modes))
    words = f"By {method}; the fit explains {math.floor(10 * pct) / 10:.1f}% of the oscillation."
    if pct < _POOR_FIT_PCT:
        words += " That is poor: the span may be noisy, or reach across the start of an event."
    if found.estimate.spikes:
        words += f" Dropped {format_count(found.estimate.spikes, 'spike')}."
    if silent := int(np.isnan(found.estimate.explained).sum()):
        words += f" Left out {format_count(silent, 'flat or empty signal')}."
    return words


def list_warnings(recording: Recording, found: "SpanRecords") -> list[str]:
    """List what casts doubt on an estimate: the reader's warnings, and any PMUs left out."""
    span, warnings = found.selection, list(recording.warnings)
    if span.left_out:
        names = ", ".join(span.left_out)
        warnings.append(f"left out, as their frames miss those at {span.rate_hz:g}/s: {names}")
    return warnings


def move_to_largest(found: "SpanRecords") -> list[ModeRecord]:
    """Return the records, with those of decaying modes moved back to the start of the span."""
    moved = []
    for mode in found.modes:
        decays = mode.damping_factor_per_s > 0 and mode.kind != "ambient"
        back_s = mode.time - found.selection.start_s if decays else 0.0
        gain = math.exp(min(mode.damping_factor_per_s * back_s, 700))
        turn_deg = 360 * mode.frequency_hz * back_s
        shape = tuple(
            replace(entry, amplitude=entry.amplitude * gain, phase_deg=entry.phase_deg - turn_deg)
            for entry in mode.shape
        )
        moved.append(replace(mode, time=mode.time - back_s, shape=shape))
    return moved


def gather_span_contents(
    recording: Recording, found: "SpanRecords", settings: Settings
) -> ReportContents:
    """Gather an estimate as a report's contents, which then pass no verdict on the grid."""
    tracks = [ModeHistory([mode], None) for mode in move_to_largest(found)]
    return dataclasses.replace(gather_contents(recording, [], [], [], settings), tracks=tracks)


def mode_rows(found: "SpanRecords") -> list[tuple[str, str, str, str]]:
    """Return each mode's frequency, damping ratio, damping factor and largest amplitude."""
    rows = []
    for mode, l in zip(move_to_largest(found), found.order, strict=True):
        top, sigma = mode.measured or mode.shape[0], mode.damping_factor_per_s
        frequency = _format_with_error(mode.frequency_hz, mode.frequency_std_hz)
        rows.append(
            (
                f"{frequency} {mode.name or ''}".strip(),
                _format_with_error(mode.damping_ratio_pct, mode.damping_ratio_std_pct),
                _format_with_error(sigma, found.estimate.sigma_std[l]),
                f"{format_amplitude(top.amplitude, top.unit)} at {top.pmu}, {top.channel}",
            )
        )
    return rows


def _format_with_error(value: float, std: float) -> str:
    """Format a value to the second digit of the error, or to five places."""
    places = min(max(1 - math.floor(math.log10(max(std, 1e-9))), 1), 5)
    return f"{round(value, places) + 0.0:.{places}f} ± {max(std, 1e-5):.{places}f}"


def pick_strongest_signals(found: "SpanRecords") -> list[int]:
    """Return the rows of the few signals in which the main modes are strongest."""
    keys = [(signal.pmu, signal.channel.name) for signal in found.selection.signals]
    tops = dict.fromkeys((mode.shape[0].pmu, mode.shape[0].channel) for mode in found.modes)
    return [keys.index(top) for top in tops][:_PANELS]


def describe(found: "SpanRecords", contents: ReportContents) -> dict[str, Any]:
    """Return the values for this section of the report."""
    span, origin_s = found.selection, contents.clock.start_s
    t = span.start_s - origin_s + np.arange(span.y.shape[1]) / span.rate_hz
    marked = [span.start_s - origin_s, span.end_s - origin_s]
    panels = []
    for m in pick_strongest_signals(found):
        pmu, channel = span.signals[m].pmu, span.signals[m].channel.name
        signal = find_signal(pmu, channel, contents)
        assert signal
        fitted = found.estimate.fitted[m]
        measured = np.where(np.isnan(fitted), np.nan, span.y[m])
        close_up = {"span": marked, "measured": line(t, measured), "fitted": line(t, fitted)}
        panels.append(
            {
                "pmu": pmu,
                "channel": channel,
                "explained": format_number(100 * found.estimate.explained[m]),
                "whole": panel_of(signal, None, contents)["whole"] | {"marked": marked},
                "close_up": close_up,
            }
        )
    return {
        "span": describe_span(contents.recording, found),
        "fit": describe_fit(found, contents.settings.estimate),
        "is_fitted": found.ambient_s is None,
        "headings": list_headings(found),
        "rows": mode_rows(found),
        "notes": found.notes,
        "other_events": describe_other_events(contents.recording, found),
        "panels": panels,
    }
