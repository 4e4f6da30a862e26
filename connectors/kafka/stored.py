"""A stored checkpoint leaves its snapshots on the state topic until a worker asks for them.

They run to megabytes, which is more than a runner takes in a job's graph. A worker reads only
those of its own keys, and keeps none.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from confluent_kafka import Consumer

from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.offsets import read_range
from modewatch.connectors.kafka.parts import PartJoiner, Places
from modewatch.schemas.checkpoint import Step
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.kafka import KafkaSettings

_log = logging.getLogger(__name__)

_KEEP_S = 10.0  # how long a consumer waits for the next key
_idle: dict[str, tuple[Consumer, threading.Timer]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class StoredCheckpoint:
    window: int | None
    settings: Settings
    places: dict[str, Places]  # by the snapshot's name

    def state_of(self, step: Step, key: str) -> bytes | None:
        name, topic, joiner = f"{step}/{key}", self.settings.topics.state, PartJoiner()
        if name not in self.places:
            return None
        with _borrow_consumer(self.settings.kafka) as consumer:
            for partition, offset in self.places[name]:
                for message in read_range(consumer, topic, partition, range(offset, offset + 1)):
                    if found := joiner.take(message):
                        return found.snapshot.state
        _log.warning("%s no longer holds the saved state of %s, which starts anew.", topic, name)
        return None


@contextmanager
def _borrow_consumer(kafka: KafkaSettings) -> Iterator[Consumer]:
    """A worker asks for hundreds of keys at its start, and should not log in for each."""
    name = kafka.model_dump_json()
    with _lock:
        consumer, timer = _idle.pop(name, None) or (new_consumer(kafka), None)
        if timer:
            timer.cancel()
        try:
            yield consumer
        finally:
            consumer.unassign()
            _idle[name] = consumer, (timer := threading.Timer(_KEEP_S, _release, [name]))
            timer.daemon = True
            timer.start()


def _release(name: str) -> None:
    with _lock:
        if kept := _idle.pop(name, None):
            kept[0].close()
