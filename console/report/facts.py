"""What a reader is told of an event is worked out here, once, for every panel to use."""

from typing import NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.console.wording import Clock, format_amplitude, format_duration, format_percent
from modewatch.estimation.alarms.messages import (
    band_name,
    describe_origin,
    format_frequency,
    why_no_source,
)
from modewatch.estimation.node.bands import EDGES_HZ
from modewatch.schemas.records import AlarmRecord, Priority
from modewatch.schemas.settings import Settings

# These complete the time at which an alarm cleared, where the oscillation did not end with it.
_UNENDED = {
    "excepted": "it went on under a standing exception",
    "signal-removed": "its signal was removed from the settings",
}


class Fact(NamedTuple):
    label: str
    text: str


class EventFacts(NamedTuple):
    """Each text is empty if the event has no such fact."""

    number: int
    priority: Priority  # the highest that it had
    subject: str  # such as "forced oscillation at 1.14 Hz, up to ±64 MW"
    onset: str
    raised: str
    end: str
    lasted: str  # from when it was raised
    frequency: str
    alias: str
    damping: str
    amplitude: str
    place: str  # of that amplitude
    cause: str
    evidence: str
    source: str
    source_note: str  # how far the source can be relied on, or why there is none

    @property
    def peak(self) -> str:
        return f"{self.amplitude} at {self.place}" if self.amplitude else ""

    def list_labelled(self) -> list[Fact]:
        facts = {
            "Onset": self.onset,
            "Raised": self.raised,
            "End": self.end,
            "Frequency": self.frequency + (self.alias and f", perhaps an alias of {self.alias}"),
            "Damping": self.damping,
            "Peak": self.peak,
            "Source": self.describe_source(),
            "Cause": self.describe_cause(),
        }
        return [Fact(label, text) for label, text in facts.items() if text]

    def describe_source(self) -> str:
        return self.source + (self.source_note and f" ({self.source_note})")

    def describe_cause(self) -> str:
        return self.cause + (self.evidence and f": {self.evidence}")


def gather_facts(event: GridEvent, number: int, clock: Clock, settings: Settings) -> EventFacts:
    """`clock` is that of the whole recording."""
    last, peak, is_oscillation = event.last, event.peak, event.kind == "oscillation"
    onset = "" if event.onset_s is None else clock.full(event.onset_s)
    if event.onset_s is not None and event.onset_s < clock.start_s + 1:
        onset = "there from the start"
    if event.end_s is None:
        end = f"still open at {clock.full(clock.end_s)}"
        lasted = f"over {format_duration(clock.end_s - event.start_s)}"
    else:
        end, lasted = clock.full(event.end_s), format_duration(event.end_s - event.start_s)
        if unended := _UNENDED.get(last.reason):
            end, lasted = f"{end}, but {unended}", f"{lasted}, but {unended}"
    causes = {"ambient": "low damping in background noise", "band": "band energy"}
    cause = "not known" if last.cause == "unknown" else f"looks {last.cause}"
    source, source_note = _describe_source(event, settings) if is_oscillation else ("", "")
    return EventFacts(
        number=number,
        priority=event.priority,
        subject=_describe_subject(event),
        onset=onset,
        raised=clock.full(event.start_s),
        end=end,
        lasted=lasted,
        frequency=label_event(event),
        alias=format_frequency(last.alias_hz) if last.alias_hz else "",
        damping="" if event.kind == "band" else format_percent(event.damping_ratio_pct),
        amplitude=format_amplitude(peak.amplitude, peak.unit) if peak else "",
        place=f"{peak.pmu}, {peak.channel}" if peak else "".join(event.first.pmus[:1]),
        cause=causes.get(event.kind, cause),
        evidence=last.evidence,
        source=source,
        source_note=source_note,
    )


def label_event(event: GridEvent) -> str:
    if event.kind == "band":
        return band_name(min(EDGES_HZ, key=lambda edges: abs(edges[0] - event.first.frequency_hz)))
    return format_frequency(event.frequency_hz)


def is_excepted(event: GridEvent) -> bool:
    """Tell whether its alarm cleared while the oscillation went on, under a standing exception."""
    return event.last.reason == "excepted"


def _describe_subject(event: GridEvent) -> str:
    label, peak, cause = label_event(event), event.peak, event.last.cause
    if event.kind == "band":
        return f"high level in the {label} band at {event.first.pmus[0]}"
    if event.kind == "ambient":
        damping = format_percent(event.damping_ratio_pct)
        return f"the {label} mode has {damping} damping in background noise"
    subject = f"oscillation at {label}" if cause == "unknown" else f"{cause} oscillation at {label}"
    return f"{subject}, up to {format_amplitude(peak.amplitude, peak.unit)}" if peak else subject


def _describe_source(event: GridEvent, settings: Settings) -> tuple[str, str]:
    """Go by its last record, which rests on the most evidence."""
    origin, location, notes = describe_origin(event.last), event.last.location, []
    if not origin:
        notes.append(why_no_source(event.lead.records))
    elif location and location.level == "unknown":
        notes.append(f"only a lead: the {location.basis} does not narrow it to one place")
    elif location:
        notes.append(f"the {location.basis} narrows it to the {location.level}")
    notes.append(_explain_unused_model(event.last, settings))
    return origin or "not known", "; ".join(filter(None, notes))


def _explain_unused_model(record: AlarmRecord, settings: Settings) -> str:
    """Say in a clause why an alarm's location is not the model's, if there is a model."""
    location = record.location
    if location and (location.note or location.basis == "model"):
        return location.note
    if not settings.grid.model:
        return ""
    if location and location.level == "unit":
        return "the model was not needed, as the unit's own terminal shows the source"
    return "the model was not used, as it had given no answer for this oscillation"
