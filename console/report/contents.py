"""A short recording's records are gathered here into what a reader asks about each mode."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from modewatch.connectors.events.event import GridEvent, gather_events
from modewatch.connectors.recording import Recording
from modewatch.console.charts import scale_shape
from modewatch.console.report.basis import Excerpt, ReportBasis, compare_size
from modewatch.console.report.exceptions import tally_exceptions
from modewatch.console.report.facts import is_excepted, label_event
from modewatch.console.report.statuses import StatusTally
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.estimation.monitor.own_signals import add_own_signals
from modewatch.schemas.limits import resolve_limits
from modewatch.schemas.records import (
    PRIORITIES,
    AlarmRecord,
    ModeRecord,
    NetworkStatus,
    Peak,
    ShapeEntry,
)
from modewatch.schemas.samples import Block
from modewatch.schemas.settings import Settings

_BRIEF_S = 10
_BRIEF_CYCLES = 2
_NEAR = 0.1  # a mode's figure is its alarm's if they differ by no more than this share


@dataclass(frozen=True)
class ModeHistory:
    """These are one mode's records, in order of time, and the event that it was part of."""

    records: list[ModeRecord]
    event: GridEvent | None
    alert_pct: float = -np.inf  # damping under this is poor

    @property
    def first(self) -> ModeRecord:
        return self.records[0]

    @property
    def last(self) -> ModeRecord:
        return self.records[-1]

    @property
    def is_main(self) -> bool:
        """Tell whether its alarm is about this mode, rather than has it as a component."""
        return bool(self.event and self.event.last.mode_id == self.first.mode_id)

    @property
    def brief(self) -> bool:
        """Tell whether it was too brief to judge, lest it seem to contradict "no alarm"."""
        least_s = max(_BRIEF_S, _BRIEF_CYCLES / self.typical.frequency_hz)
        return len(self.records) < least_s and not self.event

    @property
    def poorly_damped(self) -> bool:
        return self.typical.damping_ratio_pct < self.alert_pct

    @cached_property
    def harmonic_of_hz(self) -> float | None:
        """Return its fundamental, if a third of its records name one: showing that takes time."""
        named = [record.harmonic_of_hz for record in self.records if record.harmonic_of_hz]
        shown = 3 * len(named) >= len(self.records) and not self.is_main
        if not shown:
            return None
        hz = float(np.median(named))
        is_alarms = self.event and abs(self.event.frequency_hz - hz) <= _NEAR * hz
        return self.event.frequency_hz if self.event and is_alarms else hz

    @property
    def remark(self) -> str:
        """Say what else it may be, and why it was not raised if its damping was poor."""
        parts = []
        reasons = Counter(record.why_no_alarm for record in self.records if record.why_no_alarm)
        if self.harmonic_of_hz:
            parts.append(f"A harmonic of {format_frequency(self.harmonic_of_hz)}.")
        elif self.event and not self.is_main:
            parts.append(f"Part of the {label_event(self.event)} oscillation.")
        elif reasons and self.poorly_damped and not self.event:
            parts.append(f"Not raised, as {reasons.most_common(1)[0][0]}.")
        if self.event and self.event.peak and self.is_main and not self.has_alarms_peak:
            parts.append("Its alarm's peak is larger, and is of all that the samples held.")
        if self.event and is_excepted(self.event):
            parts.append("It went on after its alarm, under a standing exception.")
        if alias_hz := self.typical.alias_hz:
            parts.append(f"It may be an alias of {format_frequency(alias_hz)}.")
        return " ".join(parts)

    @property
    def largest(self) -> Peak | ShapeEntry | None:
        """Return its largest amplitude, as its alarm gives it if that was its alarm's peak."""
        if self.event and self.event.peak and self.has_alarms_peak:
            return self.event.peak
        return max(self.sizes.values(), key=compare_size, default=None)

    @cached_property
    def has_alarms_peak(self) -> bool:
        """Tell whether it is its alarm's own mode, and was tracked while that was largest."""
        peak = self.event.peak if self.event and self.is_main else None
        measured = [compare_size(record.measured) for record in self.records if record.measured]
        return bool(peak and (not measured or max(measured) >= (1 - _NEAR) * compare_size(peak)))

    @cached_property
    def sizes(self) -> dict[float, Peak | ShapeEntry]:
        """Return its amplitude by time. Only records that measure none give their shapes'."""
        measured = {record.time: record.measured for record in self.records if record.measured}
        return dict(measured) or {record.time: record.shape[0] for record in self.shaped}

    @cached_property
    def shaped(self) -> list[ModeRecord]:
        return [record for record in self.records if record.shape]

    @cached_property
    def peak(self) -> ModeRecord | None:
        """Return the largest of its records that carry a shape, scaled to what was measured."""
        top = max(self.shaped, key=lambda r: compare_size(r.measured or r.shape[0]), default=None)
        if not top:
            return None
        size, largest = top.measured, self.largest
        # The same amplitude, measured a moment apart, must not show as two.
        if size and largest and (size.pmu, size.channel) == (largest.pmu, largest.channel):
            is_same = size.amplitude >= (1 - _NEAR) * largest.amplitude
            size = replace(size, amplitude=largest.amplitude) if is_same else size
        return replace(top, shape=scale_shape(top.shape, size))

    @cached_property
    def typical(self) -> ModeRecord:
        """Return the record of median damping, at the median frequency, weighing by certainty.

        An alarm's own mode has the figures of that alarm's main part instead.
        """

        def median(field: str) -> ModeRecord:
            records = sorted(self.records, key=attrgetter(field))
            # The floor keeps one very sure second from outvoting all the others.
            std_pct = np.fmax([record.damping_ratio_std_pct for record in records], 0.1)
            weight = np.cumsum(std_pct**-2.0)
            return records[np.searchsorted(weight, weight[-1] / 2)]

        frequency_hz = median("frequency_hz").frequency_hz
        typical = replace(median("damping_ratio_pct"), frequency_hz=frequency_hz)
        if self.event and self.event.lead.summary and self.is_main:
            hz, pct = self.event.frequency_hz, self.event.damping_ratio_pct
            if abs(hz - frequency_hz) <= _NEAR * hz:
                return replace(typical, frequency_hz=hz, damping_ratio_pct=pct)
        return typical

    @property
    def label(self) -> str:
        frequency = format_frequency(self.typical.frequency_hz)
        return f"{self.typical.name} ({frequency})" if self.typical.name else frequency

    @cached_property
    def importance(self) -> tuple[int, float]:
        """Rank by alarm, then size. Lasting counts for the first seconds only, to sink blips."""
        size = max(map(compare_size, self.sizes.values()), default=0.0)
        level = 1 + PRIORITIES.index(self.event.priority) if self.event and self.is_main else 0
        return level, size * min(len(self.records), 10) ** 2


@dataclass(frozen=True)
class ReportContents(ReportBasis):
    recording: Recording
    tracks: list[ModeHistory]  # of the filters, the most important first
    ambient: list[ModeHistory]  # of the mode meter: any with an alarm first, then the longest seen
    statuses: Sequence[NetworkStatus]

    @cached_property
    def blocks(self) -> list[Block]:
        """Return the recording's blocks, and those of the user's own signals."""
        return add_own_signals(self.recording.blocks, self.settings)

    @cached_property
    def verdicts(self) -> np.ndarray:
        return self.tally.rank_windows(self.recording.windows)

    @property
    def monitored(self) -> bool:
        """Tell whether alarms were looked for at all: the estimate of one span looks for none."""
        return bool(self.statuses or self.events)

    @property
    def featured(self) -> list[ModeHistory]:
        """Return the first of `tracks`, which get charts of their own.

        More than four cannot be told apart, and one with a hundredth of the first's weight would
        only distract from it.
        """
        least = self.tracks[0].importance[1] / 100 if self.tracks else 0.0
        return [track for track in self.tracks[:4] if track.importance >= (0, least)]

    @property
    def lasting_ambient(self) -> list[ModeHistory]:
        """Return the first of `ambient`. Noise also throws up modes that come and go."""
        least = max((len(track.records) for track in self.ambient), default=0) / 3
        return [track for track in self.ambient[:4] if track.event or len(track.records) >= least]

    @property
    def main_oscillations(self) -> list[GridEvent]:
        """Return the few events that get charts of their own, the most urgent first."""
        return self.rank_events("oscillation")[:3]

    def track_of(self, event: GridEvent) -> ModeHistory | None:
        """Return an alarm's own mode. One that was raised by its amplitude may have none."""
        key = event.last.network, event.last.mode_id
        tracks = self.ambient if event.kind == "ambient" else self.tracks
        return next((t for t in tracks if key == (t.first.network, t.first.mode_id)), None)


def gather_contents(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
    settings: Settings | None = None,
    excerpt: Excerpt | None = None,
) -> ReportContents:
    """An excerpt's events stand in for `alarms`."""
    settings, tally = settings or Settings(), StatusTally.of(statuses)
    events = list(excerpt.events.values()) if excerpt else gather_events(alarms, tally.summaries)
    subject = excerpt and excerpt.events[excerpt.number]
    tracks = _tracks([m for m in modes if m.kind != "ambient"], events, "oscillation")
    exceptions = []
    if statuses or events:
        levels = [resolve_limits(settings, hz=track.typical.frequency_hz) for track in tracks]
        tracks = [
            ModeHistory(track.records, track.event, own.alert_pct)
            for track, own in zip(tracks, levels, strict=True)
        ]
        exceptions = tally_exceptions(sorted(modes, key=attrgetter("time")), settings)
    tracks.sort(key=lambda t: (t.is_main and t.event is subject, t.importance), reverse=True)
    ambient = _tracks([m for m in modes if m.kind == "ambient"], events, "ambient")
    ambient.sort(key=lambda track: (not track.event, -len(track.records)))
    return ReportContents(
        recording,
        settings,
        events,
        tally,
        tracks,
        ambient,
        statuses,
        exceptions=exceptions,
        excerpt=excerpt,
    )


def _tracks(modes: list[ModeRecord], events: list[GridEvent], kind: str) -> list[ModeHistory]:
    by_mode = defaultdict(list)
    for mode in sorted(modes, key=lambda record: record.time):
        by_mode[mode.network, mode.mode_id].append(mode)
    own = {(e.last.network, e.alarm_id): e for e in events if e.kind == kind}
    links = [(e, record.mode_id) for e in own.values() for record in e.lead.records]
    links += [(e, m.mode_id) for m in modes if (e := own.get((m.network, m.alarm_id or "")))]
    links.sort(
        key=lambda link: (link[0].last.mode_id == link[1], PRIORITIES.index(link[0].priority))
    )
    event_of = {(event.last.network, mode_id): event for event, mode_id in links}
    return [ModeHistory(records, event_of.get(key)) for key, records in by_mode.items()]
