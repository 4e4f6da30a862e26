"""An overview holds all that the report of a long recording says."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from modewatch.connectors.events.event import GridEvent, gather_events
from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.console.report.basis import ReportBasis
from modewatch.console.report.exceptions import tally_exceptions
from modewatch.console.report.long.ambient import LastingMode, gather_ambient_modes
from modewatch.console.report.statuses import StatusTally
from modewatch.console.report.verdict import Headline, compose_verdict
from modewatch.console.wording import Clock
from modewatch.pipelines.archives.history import open_history
from modewatch.pipelines.archives.output import MODES, STATUSES, StatusRun, read_alarms, read_lines
from modewatch.schemas.records import Peak
from modewatch.schemas.settings import Settings

MOST_LISTED = 1000  # events, each with a page


class BriefMode(Struct, gc=False):
    """These are the fields of a ModeRecord that the tally of exceptions needs."""

    time: float
    frequency_hz: float
    why_no_alarm: str = ""
    measured: Peak | None = None


class PmuQuality(NamedTuple):
    """The shares are of the whole recording, in percent."""

    pmu: str
    good_pct: float
    gappy_pct: float
    frozen_pct: float
    silent_pct: float
    outages: int
    longest_outage_s: int


@dataclass(frozen=True)
class Overview(ReportBasis):
    ambient: list[LastingMode]

    @classmethod
    def read(cls, folder: Path, recording: RecordingOutline, settings: Settings) -> "Overview":
        tally = StatusTally(read_lines(folder / STATUSES, StatusRun), recording)
        with closing(open_history(folder)) as history:
            ambient = gather_ambient_modes(history, Clock.of(recording))
        events = gather_events(read_alarms(folder), tally.summaries)
        exceptions = tally_exceptions(read_lines(folder / MODES, BriefMode), settings)
        return cls(recording, settings, events, tally, ambient, exceptions=exceptions)

    @property
    def notes(self) -> tuple[str, ...]:
        whole = self.recording
        return whole.notes if isinstance(whole, Recording) else narrow_notes(whole.notes)

    def number_worst(self, count: int = MOST_LISTED) -> dict[int, GridEvent]:
        """Return the most urgent events, by their numbers among all the events."""
        return {self.facts_of(event).number: event for event in self.pick_worst(count)}

    def list_quality(self) -> list[PmuQuality]:
        """List the PMUs, the worst first."""
        total_s, rows = len(self.recording.windows), []
        for pmu in dict.fromkeys([*(pmu.pmu for pmu in self.recording.fleet), *self.tally.pmus]):
            own = self.tally.pmus[pmu]
            bad_s = [own.seconds[health] for health in ("gappy", "frozen", "silent")]
            good, gappy, frozen, silent = (
                100 * s / total_s for s in (total_s - sum(bad_s), *bad_s)
            )
            outages = own.outages, own.longest_outage_s
            rows.append(PmuQuality(pmu, good, gappy, frozen, silent, *outages))
        return sorted(rows, key=lambda row: row.good_pct)

    @cached_property
    def headline(self) -> Headline:
        return compose_verdict(self)


def narrow_notes(notes: tuple[str, ...]) -> tuple[str, ...]:
    """The reader speaks of the few files that it had, which are not the whole recording."""
    return tuple(note.replace("no data at all", "no data in one or more files") for note in notes)
