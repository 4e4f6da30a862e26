"""The service keeps a server's point list numbered and up to date, and serves it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from modewatch.connectors.events.store import EventStore
from modewatch.connectors.scada.numbering import format_points, number_points
from modewatch.connectors.scada.outstations import Outstations
from modewatch.connectors.scada.points import list_points
from modewatch.connectors.scada.values import PointAssessor
from modewatch.schemas.errors import InputError

UPDATE_EVERY_S = 0.5


class ScadaService:
    """`look` holds the store still. Run `outstations`, and call `update` again and again."""

    def __init__(
        self,
        store: EventStore,
        look: Callable[[], AbstractContextManager[None]],
        folder: Path,
        note_trouble: Callable[[str, str], None],
    ) -> None:
        self._latest, self._look, self._folder = store.latest, look, folder
        self._note_trouble, self._assessor = note_trouble, PointAssessor(store)
        settings = self._latest.settings
        self.outstations = Outstations(settings.scada, partial(note_trouble, "outstation"))
        self._points = number_points(folder, list_points(settings))
        self.outstations.offer(self._points, {})

    def update(self) -> None:
        with self._look():
            values = self._assessor.assess()
        self.outstations.offer(self._points, values)
        wanted, trouble = list_points(self._latest.settings), ""
        if not {numbered.point for numbered in self._points}.issuperset(wanted):
            try:
                self._points = number_points(self._folder, wanted, self._points)
            except InputError as error:
                trouble = f"new points are not served: {error}"
        self._note_trouble("point list", trouble)

    def export(self) -> str:
        return format_points(self._points, list_points(self._latest.settings))
