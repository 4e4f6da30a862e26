"""A stored checkpoint leaves its snapshots on the state topic until a worker asks for them.

They run to megabytes, which is more than a runner takes in a job's graph.
"""

import threading
from contextlib import closing
from dataclasses import dataclass

from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.offsets import extents, read_range
from modewatch.schemas.checkpoint import Snapshot, Step
from modewatch.schemas.packing import unpack
from modewatch.schemas.settings import Settings

_loaded: dict[tuple[str, range], dict[str, bytes]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class StoredCheckpoint:
    window: int | None
    settings: Settings
    offsets: range  # of the state topic

    def state_of(self, step: Step, key: str) -> bytes | None:
        place = self.settings.topics.state, self.offsets
        with _lock:
            if place not in _loaded:
                _loaded[place] = self._load()
        return _loaded[place].get(f"{step}/{key}")

    def _load(self) -> dict[str, bytes]:
        topic = self.settings.topics.state
        with closing(new_consumer(self.settings.kafka)) as consumer:
            kept = range(
                max(self.offsets.start, extents(consumer, topic)[0].start), self.offsets.stop
            )
            messages = read_range(consumer, topic, 0, kept)
            snapshots = (unpack(message.value() or b"", Snapshot) for message in messages)
            return {s.name: s.state for s in snapshots if s.window == self.window}
