"""The reader decodes the samples topic, keeps our place, and knows what is still to come."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from confluent_kafka import (
    OFFSET_BEGINNING,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.errors import RegistryError
from modewatch.connectors.kafka.merge import (
    QUIET_S,
    UNUSABLE,
    Entry,
    Lane,
    ListeningClock,
    next_slice,
)
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import DeadLetter
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)

_RETRY_S = 1.0  # between questions to a registry that is down
_LIST_EVERY_S, _LIST_WHEN_QUIET_S = 60.0, 5.0  # for partitions that have come or gone
_PAUSE_AT_BYTES, _RESUME_AT_BYTES = 64_000_000, 16_000_000  # in a partition's queue
_ENTRY_BYTES = 500  # Python's share of a queued record


@dataclass(kw_only=True)
class _Partition(Lane):
    number: int
    position: int  # the next offset to be queued
    stamp: int | None  # that the record before it must have, until this has been checked
    at_end: bool = False
    paused: bool = False


def dead_letter(message: Message, reason: str) -> DeadLetter:
    return DeadLetter(
        topic=message.topic() or "",
        partition=message.partition() or 0,
        offset=message.offset() or 0,
        reason=reason,
        key=message.key(),
        value=message.value(),
    )


class SampleReader:
    """The reader hands out sample records in order of event time.

    For each partition, it keeps `offsets` at the first record that has not been handed out, and
    `stamps` at Kafka's timestamp of the one before, which tells a topic from its successor.
    """

    def __init__(self, settings: Settings, offsets: dict[int, int], stamps: dict[int, int]) -> None:
        self._topic, self._live = settings.topics.samples, settings.live
        self._offsets, self._stamps = offsets, stamps
        self._decode = Codec(settings.kafka).decode_frames
        self._consumer = new_consumer(settings.kafka, out_of_range="error")
        self._partitions: dict[int, _Partition] = {}
        self._undecoded: deque[Message] = deque()
        self._retry_at: float | None = None  # while the registry is down
        self._clock = ListeningClock()
        self._heard_at = -math.inf  # on that clock, as are the partitions' times
        self._listed_at = -math.inf
        for number in offsets:
            self._assign(number)

    def close(self) -> None:
        self._consumer.close()

    @property
    def backlog(self) -> int:
        """Count the records not yet handed out, of those the broker was last known to hold."""
        return sum(
            len(p.queue) + max(self._end_of(p) - p.position, 0) for p in self._partitions.values()
        )

    def ends(self) -> dict[int, int] | None:
        """Ask the broker where each partition now ends. Return None if it does not answer."""
        ends = {}
        for number in self._partitions:
            try:
                held = self._consumer.get_watermark_offsets(self._locate(number), timeout=1)
            except KafkaException:
                return None
            if not held:
                return None
            ends[number] = held[1]
        return ends

    def has_reached(self, ends: dict[int, int]) -> bool:
        """Return whether every record before those offsets has been handed out."""
        return all(
            (self._offsets[number] if p.queue else p.position) >= ends.get(number, 0)
            for number, p in self._partitions.items()
        )

    def fetch(self, timeout_s: float) -> None:
        """Queue what the broker has. While the registry is down, the records in hand wait."""
        now = time.monotonic()
        quiet = self._clock.now - self._heard_at > QUIET_S
        if now - self._listed_at > (_LIST_WHEN_QUIET_S if quiet else _LIST_EVERY_S):
            self._list_partitions()
            self._listed_at = time.monotonic()
        if self._retry_at is None:
            self._undecoded.extend(self._consumer.consume(10_000, timeout_s))
        elif now < self._retry_at:
            time.sleep(timeout_s)
            return
        now = self._clock.note_fetch()
        try:
            self._queue(now)
            self._retry_at = None
        except RegistryError as error:
            if self._retry_at is None:
                _log.warning("%s. Samples wait until it answers.", error)
            self._retry_at = time.monotonic() + _RETRY_S
        heard = any(partition.heard_at == now for partition in self._partitions.values())
        self._heard_at = now if heard else self._heard_at
        for partition in self._partitions.values():
            if heard and quiet:  # when a feed begins, any partition may be about to speak
                partition.heard_at = now
            self._regulate(partition)

    def slices(self) -> Iterator[tuple[list[Entry], bool]]:
        """Yield queued records by slices of event time, and whether all partitions are that far."""
        partitions, starved = self._partitions.values(), self._is_starved()
        while not starved and (entries := next_slice(partitions, self._clock.now, self._live)):
            for partition in partitions:
                if (last := partition.last) is not None:
                    self._offsets[partition.number] = (last.offset() or 0) + 1
                    self._stamps[partition.number] = last.timestamp()[1]
            starved = self._is_starved()
            yield entries, not starved

    def _queue(self, now: float) -> None:
        messages, decode = self._undecoded, self._decode
        while messages:
            message = messages[0]
            partition = self._partitions.get(message.partition())  # type: ignore[arg-type]
            if partition and (message.error() or partition.stamp is not None):
                self._note(partition, messages.popleft())
                continue
            if partition:
                try:
                    frames = decode(message.key(), message.value())
                    time_s = frames.first_frame / frames.source.rate_hz
                    partition.queue.append((time_s, frames, message, now))
                    partition.heard_at = now
                except InputError as refusal:
                    partition.queue.append((UNUSABLE, str(refusal), message, now))
                partition.position, partition.at_end = (message.offset() or 0) + 1, False
            messages.popleft()

    def _note(self, partition: _Partition, message: Message) -> None:
        """Handle a consumer event, or the first record after a restart.

        That record should be one that we have had already.
        """
        error, offset = message.error(), message.offset() or 0
        if error is None:
            stamp, partition.stamp = partition.stamp, None
            if offset >= partition.position:  # that one was compacted away
                self._undecoded.appendleft(message)
            elif message.timestamp()[1] != stamp:
                self._start_over(partition)
        elif error.code() == KafkaError._PARTITION_EOF:
            # Markers of transactions take up offsets, so the end may lie beyond the last record.
            partition.at_end, partition.position = True, max(partition.position, offset)
        elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            self._start_over(partition)

    def _start_over(self, partition: _Partition) -> None:
        number = partition.number
        _log.warning(
            "%s, partition %d: our place, offset %d, has expired or the topic was made anew."
            " Reading on from the oldest record.",
            *(self._topic, number, partition.position),
        )
        self._drop(number)
        self._assign(number)
        self._partitions[number].queue = partition.queue

    def _is_starved(self) -> bool:
        """Return whether a partition has nothing queued but may have a backlog."""
        return bool(self._undecoded) or any(
            not (p.queue or p.at_end or (p.stamp is None and self._end_of(p) == p.position))
            for p in self._partitions.values()
        )

    def _end_of(self, partition: _Partition) -> int:
        return self._consumer.get_watermark_offsets(self._locate(partition.number), cached=True)[1]

    def _regulate(self, partition: _Partition) -> None:
        queue = partition.queue
        size = len(queue) * (_ENTRY_BYTES + 2 * len(queue[-1][2])) if queue else 0
        if not partition.paused and size > _PAUSE_AT_BYTES:
            self._consumer.pause([self._locate(partition.number)])
            partition.paused = True
        elif partition.paused and size < _RESUME_AT_BYTES:
            self._consumer.resume([self._locate(partition.number)])
            partition.paused = False

    def _locate(self, number: int) -> TopicPartition:
        return TopicPartition(self._topic, number)

    def _assign(self, number: int) -> None:
        position, stamp = self._offsets.setdefault(number, 0), self._stamps.get(number)
        self._partitions[number] = _Partition(number=number, position=position, stamp=stamp)
        start = position - (stamp is not None) if position else OFFSET_BEGINNING
        self._consumer.incremental_assign([TopicPartition(self._topic, number, start)])

    def _drop(self, number: int) -> None:
        if self._partitions.pop(number).paused:
            self._consumer.resume([self._locate(number)])
        self._consumer.incremental_unassign([self._locate(number)])
        del self._offsets[number]
        self._stamps.pop(number, None)
        others = [message for message in self._undecoded if message.partition() != number]
        self._undecoded.clear()
        self._undecoded.extend(others)

    def _list_partitions(self) -> None:
        try:
            topic = self._consumer.list_topics(self._topic, timeout=1).topics[self._topic]
        except KafkaException:
            return
        if topic.partitions and not topic.error:
            for number in self._partitions.keys() - topic.partitions.keys():
                self._drop(number)
            for number in topic.partitions.keys() - self._partitions.keys():
                self._assign(number)
