"""`watch` and `dashboard` keep their history here. No fault of it stops the monitoring."""

import threading

from msgspec import Struct

from modewatch.connectors.database import StorageError
from modewatch.connectors.events.log import EventLog
from modewatch.connectors.events.store import EventStore
from modewatch.connectors.history.layout import HISTORY_FILE
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.connectors.status.latest import LONG_AGO, Latest

_EVERY_S = 5.0  # what came since the last save is lost if the process is killed
_UNSETTLED_S = 3.0  # networks' statuses for one window arrive this far apart


class LiveHistory:
    """The history lies beside the event log. If it cannot, a day of it is kept in memory."""

    def __init__(self, latest: Latest, store: EventStore, log: EventLog) -> None:
        self._latest, self._store, self._log = latest, store, log
        self.is_fully_watched = False  # as the page last judged it
        self._opening_fault = self._saving_fault = ""
        self._saved_at, self._saving = latest.clock(), threading.Lock()
        self._has_copied_log = False
        self._saved_events: set[EventBrief] = set()
        try:
            path = log.path and log.path.with_name(HISTORY_FILE)
            self._writer = HistoryWriter(path, latest.settings, is_live=True)
        except StorageError as error:
            self._opening_fault = f"it is kept in memory, and lost at the end: {error}"
            self._writer = HistoryWriter(None, latest.settings, is_live=True)
        latest.identities = self._writer.identities

    @property
    def fault(self) -> str:
        return self._opening_fault or self._saving_fault

    def close(self) -> None:
        self._writer.close()

    def take(self, record: Struct, arrived: float | None = None) -> None:
        """`arrived` is as for `Latest.take`. The page's judgement is of the present alone."""
        self._writer.settings = self._latest.settings
        self._writer.take(record, has_gaps=arrived != LONG_AGO and not self.is_fully_watched)

    def read(self) -> HistoryReader:
        """The reader shares the writer's database, and must not be closed."""
        return HistoryReader(self._writer.database)

    def save_if_due(self) -> None:
        if self._latest.clock() - self._saved_at >= _EVERY_S:
            self.save(_UNSETTLED_S)

    def save(self, unsettled_s: float = 0.0) -> None:
        with self._saving:
            self._saved_at = self._latest.clock()
            try:
                self._writer.save(unsettled_s)
                self._save_events()
            except StorageError as error:
                self._saving_fault = f"it is not being saved: {error}"
                self._has_copied_log = False
            else:
                self._saving_fault = ""

    def _save_events(self) -> None:
        if not self._has_copied_log:
            self._writer.copy_events(self._log)
            self._has_copied_log = True
        with self._latest.lock:
            events = set(map(EventBrief.of, self._store.events))
        self._writer.save_events(events - self._saved_events)
        self._saved_events = events
