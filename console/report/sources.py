"""This section ranks the places that each alarm's oscillation may come from."""

from typing import Any, NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.console.report.contents import ReportContents
from modewatch.console.report.facts import EventFacts
from modewatch.estimation.alarms.messages import describe_source
from modewatch.schemas.records import Candidate

_CASES = 4


class Case(NamedTuple):
    """A case is what an alarm's last record says, since that rests on the most evidence."""

    facts: EventFacts
    buses: list[tuple[str, float]]  # those that a model ranks first, and their likelihoods
    ranked: list[tuple[str, float]]  # places and their shares of the energy, the largest first


def describe(contents: ReportContents) -> dict[str, Any]:
    return {"cases": cases(contents)}


def cases(contents: ReportContents) -> list[Case]:
    return [_case(event, contents) for event in contents.rank_events("oscillation")[:_CASES]]


def _case(event: GridEvent, contents: ReportContents) -> Case:
    last = event.last
    buses = last.location.candidates if last.location and last.location.basis == "model" else ()
    sources = sorted(last.sources, key=lambda source: -source.share)
    return Case(
        contents.facts_of(event),
        [(_name_bus(candidate), candidate.share) for candidate in buses],
        [(describe_source(source), source.share) for source in sources],
    )


def _name_bus(candidate: Candidate) -> str:
    name, bus = candidate.near or candidate.name, f"bus {candidate.bus}"
    return name if name == bus else f"{name} ({bus})"
