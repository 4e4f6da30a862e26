"""Choose between the fit of an event and the mode meter, for a span of a recording.

Unless a method is set, a long span gets the meter. It gets the fit where that finds an oscillation
which the ambient modes could not have made by chance.
"""

import math
from collections.abc import Sequence

from modewatch.estimation.span.ambient import estimate_ambient, explain_unfit
from modewatch.estimation.span.events import DetectedEvent
from modewatch.estimation.span.records import SpanRecords, estimate_selection
from modewatch.estimation.span.selection import Selection, select_span
from modewatch.schemas.limits import resolve_limits
from modewatch.schemas.records import ModeRecord
from modewatch.schemas.samples import Block
from modewatch.schemas.settings import Settings

# An ambient mode swells by chance to this many times its typical amplitude, and for this long.
# Gaussian noise would pass that size once in e¹⁶ tries, but real load is less even.
_LARGEST_CHANCE, _LONGEST_CHANCE_S = 4.0, 60.0


def estimate_blocks(
    blocks: Sequence[Block],
    start_s: float | None,
    end_s: float | None,
    settings: Settings,
    origin_s: float = 0.0,
) -> SpanRecords:
    """Estimate the modes between two times. The notes count their seconds from `origin_s`."""

    def fit() -> SpanRecords:
        return estimate_selection(select_span(blocks, start_s, end_s, settings), settings, origin_s)

    is_asked = settings.estimate.method == "ambient"
    if not is_asked and "method" in settings.estimate.model_fields_set:
        return fit()
    whole = select_span(blocks, start_s, end_s, settings, whole=True)
    if explain_unfit(whole, settings):
        return estimate_ambient(whole, (), settings) if is_asked else fit()
    ends = (start_s is not None) + (end_s is not None)
    if ends == 1 and not is_asked:  # it may point at an event, which then needs no search
        near = fit()
        if near.modes and _stands_out(near, estimate_ambient(whole, (), settings), settings):
            return near

    main = select_span(_cut(blocks, whole) if ends else blocks, None, None, settings)
    ambient = estimate_ambient(whole, main.events, settings, origin_s)
    if is_asked:
        return ambient
    if ends != 1:
        near = estimate_selection(main, settings, origin_s)
    has_modes = any(mode.kind == "ambient" for mode in ambient.modes)
    is_lasting = any(_lasts(event, near.selection) for event in main.events)
    if is_lasting or not has_modes or _stands_out(near, ambient, settings):
        found = fit() if ends == 2 else near
        if found.modes or not (found.quiet or has_modes):
            return found
    return ambient._replace(notes=(*ambient.notes, *_list_rest(near, ambient, origin_s)))


def _lasts(event: DetectedEvent, span: Selection) -> bool:
    is_during = event.start_s < span.end_s and span.start_s < event.end_s
    return is_during and event.end_s - event.start_s > _LONGEST_CHANCE_S


def _cut(blocks: Sequence[Block], span: Selection) -> list[Block]:
    windows = range(math.floor(span.start_s), math.ceil(span.end_s))
    return [block.during(windows) for block in blocks]


def _stands_out(fitted: SpanRecords, ambient: SpanRecords, settings: Settings) -> bool:
    """Tell whether a fit found anything but ambient noise and the faint lines of any grid."""
    span = fitted.selection
    if fitted.counted:
        return True
    thresholds = {
        (s.pmu, s.channel.name): x for s, x in zip(span.signals, span.floors, strict=True)
    }
    for mode in fitted.modes:
        assert mode.measured
        size = mode.measured.amplitude / thresholds[mode.measured.pmu, mode.measured.channel]
        is_faint = mode.kind == "sustained" and size < resolve_limits(settings).least_amplitude
        if not (is_faint or _is_chance(mode, ambient.modes)):
            return True
    return False


def _is_chance(mode: ModeRecord, others: list[ModeRecord]) -> bool:
    """Tell whether the ambient modes beside a fitted one reach its size now and then."""
    beside = [other for other in others if other.kind == "ambient" and _overlap(mode, other)]
    powers: dict[tuple[str, str], float] = {}
    for entry in (entry for other in beside for entry in other.shape):
        key = entry.pmu, entry.channel
        powers[key] = powers.get(key, 0.0) + entry.amplitude**2
    top = next((entry for entry in mode.shape if (entry.pmu, entry.channel) in powers), None)
    if not (top and mode.measured and mode.shape[0].amplitude):
        return False
    amplitude = mode.measured.amplitude * top.amplitude / mode.shape[0].amplitude
    return amplitude < _LARGEST_CHANCE * math.sqrt(powers[top.pmu, top.channel])


def _overlap(mode: ModeRecord, other: ModeRecord) -> bool:
    """Tell whether a mode is on another's spectral peak, which is a few σ wide."""
    reach_hz = 4 * (abs(other.damping_factor_per_s) / math.tau + mode.frequency_std_hz)
    return abs(mode.frequency_hz - other.frequency_hz) <= reach_hz + other.frequency_std_hz


def _list_rest(fitted: SpanRecords, ambient: SpanRecords, origin_s: float) -> list[str]:
    """Return notes on what a fit of part of the span saw, and the meter did not."""
    span = fitted.selection
    when = f"From {span.start_s - origin_s:.0f} to {span.end_s - origin_s:.0f} s"
    if not (fitted.modes or fitted.quiet):
        return [f"{when} there is a disturbance that no mode explains, so this is no all-clear."]
    return [
        f"{when} there is also an oscillation at {mode.frequency_hz:.3f} Hz."
        for mode in fitted.modes
        if not any(_overlap(mode, other) for other in ambient.modes)
    ]
