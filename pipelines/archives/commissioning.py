"""Settings are proposed from a replayed archive here, and their alarms compared with the old."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.estimation.alarms.components import is_same_frequency
from modewatch.pipelines.archives.doubtful_channels import Doubt, list_doubts
from modewatch.pipelines.archives.evidence import ArchiveEvidence
from modewatch.pipelines.archives.history import open_history, write_history
from modewatch.pipelines.archives.proposed_limits import (
    ExceptionProposal,
    LimitProposal,
    propose_exceptions,
    propose_limits,
)
from modewatch.pipelines.archives.proposed_modes import ModeProposal, propose_modes
from modewatch.schemas.settings import Settings, validate_settings


class Proposal(NamedTuple):
    given: Settings
    modes: list[ModeProposal]
    limits: list[LimitProposal]
    exceptions: list[ExceptionProposal]
    smaller_lines: int  # for which no exception is written
    doubts: list[Doubt]

    def apply(self) -> Settings:
        """Return the given settings with the new modes and limits. Exceptions await acceptance."""
        modes = (*self.given.known_modes, *(own.known for own in self.modes if own.is_new))
        limits = (*self.given.limits, *(own.rule for own in self.limits if own.rule))
        return validate_settings(dict(self.given) | {"known_modes": modes, "limits": limits})


class AlarmChanges(NamedTuple):
    added: list[GridEvent]
    removed: list[GridEvent]
    kept: list[GridEvent]


def propose_settings(evidence: ArchiveEvidence, folder: Path, settings: Settings) -> Proposal:
    """The folder holds the records of a replay with these settings."""
    write_history(folder, folder, settings)
    with closing(open_history(folder)) as history:
        modes = propose_modes(history, evidence.events, settings)
    limits = propose_limits(evidence, folder, settings)
    exceptions, smaller_lines = propose_exceptions(evidence, limits, settings)
    return Proposal(settings, modes, limits, exceptions, smaller_lines, list_doubts(evidence))


def compare_alarms(before: Sequence[GridEvent], after: Sequence[GridEvent]) -> AlarmChanges:
    """Two alarms are the same if they are of one kind and frequency, and were open together."""
    kept = [new for new in after if any(_is_same_alarm(old, new) for old in before)]
    return AlarmChanges(
        added=[new for new in after if not any(_is_same_alarm(old, new) for old in before)],
        removed=[old for old in before if not any(_is_same_alarm(old, new) for new in kept)],
        kept=kept,
    )


def _is_same_alarm(a: GridEvent, b: GridEvent) -> bool:
    ends_s = [event.end_s for event in (a, b) if event.end_s is not None]
    are_together = all(max(a.earliest_s, b.earliest_s) <= end_s for end_s in ends_s)
    return are_together and a.kind == b.kind and is_same_frequency(a.frequency_hz, b.frequency_hz)
