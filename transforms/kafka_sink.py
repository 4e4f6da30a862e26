"""The sink writes records to their topics at least once: a bundle ends when all are delivered."""

import threading
from typing import Any

import apache_beam as beam

from modewatch.connectors.kafka.outlet import Outlet
from modewatch.schemas.settings import Settings
from modewatch.transforms.counters import count

# A runner makes many copies of a DoFn, and a process needs only one producer.
_outlets: dict[str, Outlet] = {}
_lock = threading.Lock()


class PublishFn(beam.DoFn):
    def __init__(self, settings: Settings, published: frozenset[bytes] = frozenset()) -> None:
        self._settings = settings
        self._published = published

    def setup(self) -> None:
        name = self._settings.model_dump_json(include={"kafka", "topics"})
        with _lock:
            if name not in _outlets:
                _outlets[name] = Outlet(self._settings)
        self._outlet = _outlets[name]

    def start_bundle(self) -> None:
        self._sent = False

    def process(self, record: Any) -> None:
        self._outlet.send(record, unless=self._published)
        self._sent = True
        count(record)

    def finish_bundle(self) -> None:
        if self._sent:
            self._outlet.flush()
