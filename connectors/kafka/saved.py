"""State is saved on a topic, for a runner that has no checkpoints.

Every few seconds each stateful step writes a Snapshot. The source's lists the others that belong
with it. A restart takes the last complete set *but one*: that a later set exists shows that every
record from before this one was delivered. It then writes again what followed, less whatever the
output topics already hold.
"""

import hashlib
from collections import defaultdict
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import Consumer

from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.offsets import extents, read_range, written_since
from modewatch.connectors.kafka.stored import StoredCheckpoint
from modewatch.schemas.checkpoint import ResumePoint, Snapshot
from modewatch.schemas.errors import InputError
from modewatch.schemas.packing import UnreadableError, unpack
from modewatch.schemas.settings import Settings

_FIRST_READ = 64  # records from the topic's end; doubled until enough are found
_STAMP_SLACK_S = 60
_MOST_DIGESTS = 20_000  # for each partition; they travel in the job's graph


class Resumption(NamedTuple):
    checkpoint: ResumePoint
    intake: bytes  # the source's packed state
    published: frozenset[bytes]  # digests of the records written since


def digest(value: bytes) -> bytes:
    return hashlib.blake2b(value, digest_size=12).digest()


def state_topic_config(pmus: int) -> dict[str, str]:
    """Return the state topic's configuration, which keeps records by size and never by age.

    An alarm must outlive any outage of the monitor.
    """
    sizes = {"retention.bytes": 2**27 + 300_000 * pmus, "segment.bytes": 2**26}
    sizes["max.message.bytes"] = 2**26
    return {"retention.ms": "-1"} | {name: str(size) for name, size in sizes.items()}


def find_resumption(settings: Settings) -> Resumption | None:
    topics = settings.topics
    with closing(new_consumer(settings.kafka)) as consumer:
        held, length = extents(consumer, topics.state)[0], _FIRST_READ
        while len(found := _find_complete_sets(consumer, topics.state, held[-length:])) < 2:
            if length >= len(held) or (found and not found[0][0].expects):
                break
            length *= 2
        if not found:
            return None
        source, stamp_s = found[-2:][0]
    checkpoint = StoredCheckpoint(source.window, settings, held[-length:])
    return Resumption(checkpoint, source.state, published_since(settings, stamp_s))


def published_since(settings: Settings, wall_time_s: float) -> frozenset[bytes]:
    """Return the digests of the records that a restart should not write a second time."""
    topics, since_s = settings.topics, wall_time_s - _STAMP_SLACK_S
    with closing(new_consumer(settings.kafka)) as consumer:
        return frozenset(
            digest(message.value() or b"")
            for topic in (topics.alarms, topics.modes, topics.dead_letter)
            for number, offsets in written_since(consumer, topic, since_s).items()
            for message in read_range(consumer, topic, number, offsets[-_MOST_DIGESTS:])
        )


def _find_complete_sets(
    consumer: Consumer, topic: str, offsets: range
) -> list[tuple[Snapshot, float]]:
    """Return each complete set's source snapshot and the time it was written, oldest first."""
    sources: dict[int | None, tuple[Snapshot, float]] = {}
    others: dict[int | None, set[str]] = defaultdict(set)
    for message in read_range(consumer, topic, 0, offsets):
        try:
            snapshot = unpack(message.value() or b"", Snapshot)
        except UnreadableError as error:
            place = f"{topic}, offset {message.offset()}"
            raise InputError(f"{place}: unreadable state ({error}); --fresh starts anew") from None
        if snapshot.step != "intake":
            others[snapshot.window].add(snapshot.name)
            continue
        if snapshot.window is None:  # a fresh start: nothing before it counts
            sources.clear()
            others.clear()
        first_stamp_s = sources.get(snapshot.window, (None, message.timestamp()[1] / 1000))[1]
        sources[snapshot.window] = snapshot, first_stamp_s
    return [
        (source, stamp_s)
        for window, (source, stamp_s) in sorted(
            sources.items(), key=lambda s: (s[0] is not None, s[0])
        )
        if others[window] >= set(source.expects)
    ]
