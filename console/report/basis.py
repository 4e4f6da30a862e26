"""The short report and the long one rest on the same events and the same tally of statuses."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.recording import RecordingOutline
from modewatch.console.report.exceptions import ExceptionUse
from modewatch.console.report.facts import EventFacts, gather_facts
from modewatch.console.report.statuses import StatusTally
from modewatch.console.wording import Clock
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.limits import Limits, resolve_limits
from modewatch.schemas.records import PRIORITIES, Peak, Priority, ShapeEntry
from modewatch.schemas.settings import Settings

# Amplitudes that look about equally large to an operator. They only set the order of the page.
_NOTABLE_AMPLITUDE = {"Hz": 5e-4, "MW": 1, "Mvar": 1, "kV": 0.1, "pu": 5e-4, "A": 5, "deg": 0.05}
# Every run opens with a few unknown seconds, while its first spectrum fills. They are counted as
# not judged, but only more than this, or any later on, spoil an all-clear.
_START_UP_S = 15


class Excerpt(NamedTuple):
    """A page about one event takes its events whole from the recording that it is cut from."""

    events: dict[int, GridEvent]  # those that were open during it, by their numbers
    number: int  # of the one that it is about
    clock: Clock  # of the whole recording


@dataclass(frozen=True)
class ReportBasis:
    recording: RecordingOutline
    settings: Settings
    events: list[GridEvent]  # the earliest first
    tally: StatusTally
    exceptions: list[ExceptionUse] = field(default_factory=list, kw_only=True)
    excerpt: Excerpt | None = field(default=None, kw_only=True)

    @cached_property
    def clock(self) -> Clock:
        return Clock.of(self.recording)

    @cached_property
    def unjudged_s(self) -> int:
        return self.tally.count_unjudged_s(self.recording.windows)

    @cached_property
    def start_up(self) -> range:
        """Return the opening windows, in which a lack of verdicts is no fault."""
        windows = self.recording.windows
        return windows[: min(_START_UP_S, len(windows) // 2)]

    @cached_property
    def start_up_s(self) -> int:
        """Count the seconds of `unjudged_s` that fall in the start-up."""
        return self.tally.count_unjudged_s(self.start_up)

    def facts_of(self, event: GridEvent) -> EventFacts:
        return self._facts[id(event)]

    @cached_property
    def _facts(self) -> dict[int, EventFacts]:
        whole = self.excerpt or Excerpt(dict(enumerate(self.events, 1)), 0, self.clock)
        return {
            id(event): gather_facts(event, number, whole.clock, self.settings)
            for number, event in whole.events.items()
        }

    def levels_at(self, hz: float | None) -> Limits:
        """Return the damping levels at a frequency, which a named mode may have for itself."""
        return resolve_limits(self.settings, hz=hz)

    def describe_levels(self) -> str:
        general = self.levels_at(None)
        words = (
            "An alarm's priority follows from its size and growth. Damping is poor under"
            f" {general.alert_pct:g}%, and very poor under {general.alarm_pct:g}%."
        )
        for mode in self.settings.known_modes:
            if (own := self.levels_at(mode.frequency_hz)) != general:
                words += (
                    f" For {mode.name} ({format_frequency(mode.frequency_hz)}), those levels are"
                    f" {own.alert_pct:g}% and {own.alarm_pct:g}%."
                )
        return words

    def end_of(self, event: GridEvent) -> float:
        """Return when it cleared, or the end of the recording if that is sooner."""
        return self.clock.end_s if event.end_s is None else min(event.end_s, self.clock.end_s)

    def list_priorities(self, event: GridEvent) -> Iterator[tuple[range, Priority]]:
        """Yield the recording's windows in which its alarm was open, with its priority in each."""
        records = [record for record in event.lead.records if record.state != "cleared"]
        starts = [round(record.time) - 1 for record in records]
        stops = [*starts[1:], self.clock.end_s if event.end_s is None else round(event.end_s) - 1]
        for record, start, stop in zip(records, starts, stops, strict=False):
            if windows := range(max(start, self.clock.start_s), min(stop, self.clock.end_s)):
                yield windows, record.priority

    def weigh(self, event: GridEvent) -> tuple[bool, int, float, float]:
        """Weigh by priority, size and length. The event that a page is about outweighs all."""
        is_subject = bool(self.excerpt and self.excerpt.events[self.excerpt.number] is event)
        size = compare_size(event.peak) if event.peak else 0.0
        length_s = self.end_of(event) - event.start_s
        return is_subject, PRIORITIES.index(event.priority), size, length_s

    def rank_events(self, kind: str | None = None) -> list[GridEvent]:
        """Return the events, the most urgent first."""
        events = (event for event in self.events if kind in (None, event.kind))
        return sorted(events, key=self.weigh, reverse=True)

    def pick_worst(self, count: int) -> list[GridEvent]:
        """Return the most urgent events, in order of time."""
        return sorted(self.rank_events()[:count], key=lambda event: self.facts_of(event).number)


def compare_size(entry: Peak | ShapeEntry) -> float:
    """Return an amplitude on a scale that is common to all units."""
    return entry.amplitude / _NOTABLE_AMPLITUDE.get(entry.unit, 1.0)
