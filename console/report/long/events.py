"""Each event of a long recording gets the report of its own few minutes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.ranges import Piece, RangeSource, take_piece
from modewatch.connectors.recording import Recording
from modewatch.console.report.basis import Excerpt
from modewatch.console.report.contents import gather_contents
from modewatch.console.report.long.overview import Overview, narrow_notes
from modewatch.console.report.page import PageContext, render_contents
from modewatch.console.report.tables import name_page
from modewatch.console.wording import format_duration
from modewatch.pipelines.archives.output import read_modes, read_statuses
from modewatch.schemas.settings import Settings

PLOTLY = "plotly.min.js"


@dataclass(frozen=True)
class EventPage:
    """This is all that is needed to write a page, in any process."""

    folder: Path  # of the records, and of the report
    name: str
    note: str
    samples: Piece
    excerpt: Excerpt
    settings: Settings

    @property
    def number(self) -> int:
        return self.excerpt.number

    def write(self) -> bool:
        """Return whether there were any samples to show."""
        recording = self.samples.read(self.settings.input)
        if not recording.blocks:
            return False
        contents = gather_contents(
            replace(recording, name=self.name, damaged=(), notes=narrow_notes(recording.notes)),
            read_modes(self.folder, self.samples.windows),
            [],
            read_statuses(self.folder, self.samples.windows),
            self.settings,
            self.excerpt,
        )
        context = PageContext(self.note, f"../report.html#event-{self.number}", PLOTLY)
        page = render_contents(contents, context)
        (self.folder / name_page(self.number)).write_bytes(page.encode())
        return True


def plan_pages(
    overview: Overview, source: Recording | RangeSource, folder: Path
) -> Iterator[EventPage]:
    """A page spans what the recorder would have kept, and has every alarm that was open then."""
    kept, whole = overview.settings.recorder, source.windows
    for number, event in overview.number_worst().items():
        end_s = min(overview.end_of(event), event.start_s + kept.longest_s)
        first_s = max(event.earliest_s, event.start_s - kept.longest_s)
        start, stop = round(first_s) - 1 - kept.before_s, round(end_s) + kept.after_s
        windows = range(max(start, whole.start), min(stop, whole.stop))
        open_then = {
            n: other
            for n, other in enumerate(overview.events, 1)
            if other.start_s <= stop and overview.end_of(other) > start
        }
        yield EventPage(
            folder=folder,
            name=f"{source.name}, event {number}",
            note=_introduce(event, stop, overview),
            samples=take_piece(source, windows),
            excerpt=Excerpt(open_then, number, overview.clock),
            settings=overview.settings,
        )


def _introduce(event: GridEvent, stop: int, overview: Overview) -> str:
    note = f"This is event {overview.facts_of(event).number:,} of {len(overview.events):,}."
    if overview.end_of(event) > stop:
        note += f" The charts show only its first {format_duration(stop - event.start_s)}."
    return note
