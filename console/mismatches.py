"""Whatever in the settings matches nothing in a recording becomes a warning of that recording."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from modewatch.estimation.monitor.fleet_check import check_fleet
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.connectors.archive.pieces import Archive
    from modewatch.connectors.recording import Recording
    from modewatch.connectors.sttp.historian import Historian

Source = TypeVar("Source", bound="Recording | Archive | Historian")


def note_mismatches(source: Source, settings: Settings) -> Source:
    """They come first, since long lists are cut. Rules that conflict raise `InputError`."""
    found = [text for text in check_fleet(source.fleet, settings) if text not in source.warnings]
    return replace(source, notes=(*found, *source.notes), warnings=(*found, *source.warnings))
