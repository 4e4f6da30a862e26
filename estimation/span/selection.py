"""Select one span from a recording's blocks: which signals, and from when to when."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modewatch.estimation.monitor.own_signals import add_own_signals
from modewatch.estimation.numerics.signals import angle_to_frequency, derive_signals, unwrap_angle
from modewatch.estimation.span.cleaning import LEAST_SAMPLES, apply_high_pass, drop_spikes
from modewatch.estimation.span.cycles import count_cycles, keep_distinct
from modewatch.estimation.span.events import DetectedEvent, detect_events
from modewatch.estimation.span.placement import place_span
from modewatch.schemas.errors import InputError
from modewatch.schemas.estimates import Signal
from modewatch.schemas.limits import resolve_limits, threshold_of
from modewatch.schemas.samples import ANGLE_DIFFERENCE, Block
from modewatch.schemas.settings import Settings

# An end may be given this far outside the recording, or this share of its length, as when rounded.
_OVERHANG_S, _OVERHANG_SHARE = 1.0, 0.01
# A span has at least this many cycles of its event, and samples, but is no longer than a fit takes.
_LEAST_CYCLES, _USUAL_SAMPLES, _LONGEST_USUAL_S = 8, 2 * LEAST_SAMPLES, 300
# The monitor sees an oscillation up to this late.
_LEAD_S, _LEAD_CYCLES = 12.0, 12.0


class Selection(NamedTuple):
    signals: tuple[Signal, ...]
    y: np.ndarray  # [signal, frame]; an angle has become a frequency
    floors: np.ndarray  # [signal]: its detection threshold
    rate_hz: float
    first_frame: int
    end_s: float
    left_out: tuple[str, ...]  # PMUs whose frames do not fall on those of the rest
    event: DetectedEvent | None = None  # that the span was chosen for
    other_events: tuple[DetectedEvent, ...] = ()  # outside the span, in order of rank
    events: tuple[DetectedEvent, ...] = ()  # all that the search for the span found

    @property
    def start_s(self) -> float:
        return self.first_frame / self.rate_hz

    def cut(self, first: int, stop: int) -> "Selection":
        """Return the part between two of its own frames."""
        whole = stop >= self.y.shape[1]
        end_s = self.end_s if whole else (self.first_frame + stop - 1) / self.rate_hz
        return self._replace(
            y=self.y[:, first:stop], first_frame=self.first_frame + first, end_s=end_s
        )


def select_span(
    blocks: Sequence[Block],
    start_s: float | None,
    end_s: float | None,
    settings: Settings,
    whole: bool = False,
) -> Selection:
    """Select the span between two times on the recording's clock, or else its main event's.

    With `whole`, an end that is not given is the recording's.
    """
    rates = Counter(block.rate_hz for block in blocks)
    rate_hz = max(rates, key=lambda rate: (rates[rate], -rate))
    kept = [b for b in blocks if (ratio := b.rate_hz / rate_hz) >= 1 and abs(ratio % 1) < 1e-9]
    left_out = tuple(sorted({b.pmu for b in blocks} - {b.pmu for b in kept}))
    first_s = min(block.start_s for block in kept)
    last_s = max(block.end_s for block in kept)
    events: list[DetectedEvent] = []
    wanders = False
    if start_s is None and end_s is None and not whole:
        events, wanders = _rank_events(kept, (first_s, last_s), rate_hz, settings)
    kept = add_own_signals(kept, settings)
    event = events[0] if events else None
    slow_s = max(_USUAL_SAMPLES / rate_hz, _LEAST_CYCLES / event.frequency_hz if event else 0)
    span_s = max(settings.estimate.span_s, min(slow_s, _LONGEST_USUAL_S))
    if whole:
        start_s, end_s = _bounds(start_s, end_s, first_s, last_s, math.inf)
    elif event and wanders:  # no part of it stands for the whole
        start_s, end_s = max(event.start_s, first_s), min(event.end_s, last_s)
    elif start_s is None and end_s is None:
        start_s, end_s = _choose_span(kept, event, (first_s, last_s), span_s, rate_hz, settings)
    else:
        start_s, end_s = _bounds(start_s, end_s, first_s, last_s, span_s)

    first = math.ceil(start_s * rate_hz - 1e-3)
    frames = range(first, min(math.floor(end_s * rate_hz + 1e-3) + 1, round(last_s * rate_hz)))
    if len(frames) < LEAST_SAMPLES:
        raise InputError(
            f"too few samples: the span from {start_s:.12g} to {end_s:.12g} s has {len(frames)},"
            f" and needs {LEAST_SAMPLES}"
        )
    signals, y, thresholds = zip(
        *(_signals(b, frames, rate_hz, settings) for b in kept), strict=True
    )
    named = tuple(signal for some in signals for signal in some)
    data = named, np.vstack(y), np.concatenate(thresholds)
    others = _list_other_events(events, start_s, end_s)
    return Selection(*data, rate_hz, first, end_s, left_out, event, others, tuple(events))


def _rank_events(
    blocks: Sequence[Block], whole_s: tuple[float, float], rate_hz: float, settings: Settings
) -> tuple[list[DetectedEvent], bool]:
    """Return the events, the main one first, and whether its frequency wanders.

    A large, sustained oscillation in the samples comes first, whatever the monitor made of it.
    """
    events = detect_events(blocks, settings)
    frames = range(*(math.ceil(time_s * rate_hz - 1e-3) for time_s in whole_s))
    counted = []
    for block in add_own_signals(blocks, settings):
        _, y, thresholds = _signals(block, frames, rate_hz, settings)
        y = drop_spikes(y, rate_hz, settings.estimate.spike_steps)
        counted += count_cycles(y, thresholds, rate_hz, settings)
    main = next((one for one in keep_distinct(counted) if one.is_sustained(settings)), None)
    if main is None:
        return events, False

    origin_s, hz = frames.start / rate_hz, main.frequency_hz
    during = [e for e in events if main.overlaps(e.start_s - origin_s, e.end_s - origin_s)]
    same = [event for event in during if main.is_near(event.frequency_hz)]
    if (
        events
        and events[0] not in same
        and main.peak < resolve_limits(settings).amplitude_limit * main.threshold
    ):
        return events, False
    wanders = main.wanders(settings)
    if not wanders and events and events[0] in same:
        return events, False
    start_s, end_s = origin_s + main.start_s - 0.25 / hz, origin_s + main.end_s + 0.5 / hz
    event = DetectedEvent(start_s, end_s, hz, any(event.alarmed for event in same))
    return [event, *(other for other in events if other not in same)], wanders


def _list_other_events(
    events: list[DetectedEvent], start_s: float, end_s: float
) -> tuple[DetectedEvent, ...]:
    """Leave out the main event, and the further modes of it and of each other one."""
    listed: list[DetectedEvent] = []
    for event in events[1:]:
        beside = any(abs(event.start_s - other.start_s) < _LEAD_S for other in listed)
        if not (beside or (event.start_s <= end_s and event.end_s >= start_s)):
            listed.append(event)
    return tuple(listed)


def _bounds(
    start_s: float | None, end_s: float | None, first_s: float, last_s: float, span_s: float
) -> tuple[float, float]:
    """Return both ends. An open one is the recording's, unless that is two usual spans away."""
    given = [time_s for time_s in (start_s, end_s) if time_s is not None]
    overhang_s = max(_OVERHANG_S, _OVERHANG_SHARE * (last_s - first_s))

    def inside(origin_s: float) -> bool:
        return all(first_s - overhang_s <= origin_s + t <= last_s + overhang_s for t in given)

    # Nobody wants to type Unix seconds, so on such a clock small times count from the start.
    origin_s = first_s if first_s > 1e8 and not inside(0.0) else 0.0
    if not inside(origin_s):
        raise InputError(
            f"the span is outside the recording, which runs from {round(first_s, 3):.15g} to"
            f" {round(last_s, 3):.15g} s"
        )
    if len(given) == 2 and given[0] >= given[1]:
        raise InputError(f"the span must start before it ends: {given[0]:.15g} to {given[1]:.15g}")
    start = first_s if start_s is None else max(origin_s + start_s, first_s)
    end = last_s if end_s is None else min(origin_s + end_s, last_s)
    if len(given) == 1 and end - start > 2 * span_s:
        return (end - span_s, end) if start_s is None else (start, start + span_s)
    return start, end


def _signals(
    block: Block, frames: range, rate_hz: float, settings: Settings
) -> tuple[list[Signal], np.ndarray, np.ndarray]:
    """Return one PMU's signals on those frames of the common rate."""
    stride = round(block.rate_hz / rate_hz)
    columns = np.arange(frames.start - 1, frames.stop) * stride - block.first_frame
    held = (columns >= 0) & (columns < block.values.shape[1])
    values = np.where(held, block.values[:, columns * held], np.nan)
    part = Block(block.pmu, rate_hz, frames.start - 1, block.channels, values)
    derived = derive_signals(part, settings.input.base_mva)
    thresholds = np.empty(len(derived.channels))
    for m, (channel, row) in enumerate(zip(derived.channels, derived.values, strict=True)):
        if channel.quantity == "voltage_angle":
            row[:] = angle_to_frequency(row, rate_hz)
        elif channel == ANGLE_DIFFERENCE:
            row[:] = unwrap_angle(row)
        known = row[np.isfinite(row)] if np.isfinite(row).any() else np.zeros(1)
        fixed, share = threshold_of(channel, settings.floors)
        # Of a signal of unknown meaning, only its own spread says what is large.
        if channel.quantity == "other" and channel != ANGLE_DIFFERENCE:
            thresholds[m] = np.ptp(np.quantile(known, [0.01, 0.99])) / 10 or math.inf
        else:
            thresholds[m] = fixed + share * np.median(np.abs(known))
    signals = [Signal(block.pmu, channel) for channel in derived.channels]
    return signals, derived.values[:, 1:], thresholds


def _choose_span(
    blocks: Sequence[Block],
    event: DetectedEvent | None,
    whole_s: tuple[float, float],
    span_s: float,
    rate_hz: float,
    settings: Settings,
) -> tuple[float, float]:
    """Return the span that best shows an event, or with none the largest oscillation."""
    first_s, last_s = near_s = whole_s
    if event:
        lead_s = _LEAD_S + _LEAD_CYCLES / event.frequency_hz
        near_s = max(first_s, event.start_s - lead_s), min(last_s, event.end_s + span_s)
    frames = range(*(math.ceil(time_s * rate_hz - 1e-3) for time_s in near_s))
    normalised = (
        np.nan_to_num(
            apply_high_pass(y, rate_hz, settings.estimate.spike_steps) / thresholds[:, None]
        )
        for _, y, thresholds in (_signals(block, frames, rate_hz, settings) for block in blocks)
    )
    hz = event.frequency_hz if event else None
    start, end = place_span(normalised, hz, span_s, rate_hz)
    start_s, end_s = (near_s[0] + frame / rate_hz for frame in (start, end or 0))
    return _bounds(start_s, end_s if end else None, first_s, last_s, span_s)
