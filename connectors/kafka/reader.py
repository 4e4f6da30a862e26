"""The reader decodes the samples topic into a lane for each partition, and mends its own faults."""

import logging
import math
import time
from collections import deque
from dataclasses import dataclass

from confluent_kafka import OFFSET_BEGINNING, KafkaError, Message, TopicPartition

from modewatch.connectors.intake.partition import UNUSABLE, Lane
from modewatch.connectors.intake.state import IntakeState
from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.errors import RegistryError, ServiceError
from modewatch.connectors.kafka.offsets import find_samples_from
from modewatch.connectors.kafka.other_readers import OtherReaders
from modewatch.connectors.kafka.survey import Ends, Survey
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)

_NAME_AFTER_S = 2.0  # a shorter failure is only a change of leader
_STUCK_S = 5.0  # with records on the broker and none fetched, after which a new consumer is made
_PAUSE_AT_BYTES, _RESUME_AT_BYTES = 64_000_000, 16_000_000  # in a partition's queue
_ENTRY_BYTES = 500  # Python's share of a queued record
_GIVES_NOTHING = "it has records, but gives none"


@dataclass(kw_only=True)
class _Partition(Lane):
    number: int
    # The offset after the last queued record, and that record's stamp, which tells a topic from
    # its successor. Without an offset, the partition is searched for the fleet's time.
    offset: int | None
    stamp: int | None = None
    checking: bool = False  # the next record should be that last one
    position: int = 0  # the offset, or more if markers of transactions follow
    end: tuple[float, int] | None = None  # the oldest answer of the survey that is not yet reached
    moved_at: float
    failing_since: float | None = None
    error: str = ""  # the consumer's last, since it gave a record
    paused: bool = False


class SampleReader:
    """The reader begins at the offsets in `state`, and takes that reader's share of partitions."""

    def __init__(self, settings: Settings, state: IntakeState) -> None:
        self._settings, self._state, self._topic = settings, state, settings.topics.samples
        self._decode = Codec(settings.kafka).decode_frames
        self._consumer = new_consumer(settings.kafka, out_of_range="error")
        self._survey = Survey(settings.kafka, self._topic, state.reads)
        self._others = OtherReaders(settings, state.reader) if state.readers > 1 else None
        self._ends: Ends | None = None
        self._undecoded: deque[Message] = deque()
        self._decoded_any = False
        self._outage = "", -math.inf, -math.inf  # the registry's fault, its start and last sight
        self._partitions: dict[int, _Partition] = {}
        self.lanes: dict[int, Lane] = self._partitions  # type: ignore[assignment]
        self.fault = ""
        for number, offset in state.offsets.items():
            self._add_partition(number, offset, state.stamps.get(number))

    def close(self) -> None:
        self._survey.close()
        self._consumer.close()
        if self._others:
            self._others.close()

    def find_others_window(self) -> int | None:
        return self._others.find_window() if self._others else None

    def fetch(self, timeout_s: float) -> None:
        if self._undecoded:  # they wait for the registry
            time.sleep(timeout_s)
        else:
            self._undecoded.extend(self._consumer.consume(10_000, timeout_s))
        now = time.monotonic()
        self._queue(now)
        if (ends := self._survey.latest) is not self._ends and ends:
            self._ends = ends
            self._take_survey(ends, now)
        for partition in self._partitions.values():
            self._review(partition, now)
        if any(p.unread and now - p.moved_at > _STUCK_S for p in self._partitions.values()):
            self._renew(now)
        cause, _, seen_at = self._outage
        self.fault = cause if now - seen_at < _STUCK_S else ""
        if ends and ends.fault and not self._partitions:
            self.fault = f"{self._topic}: {ends.fault}."

    def _queue(self, now: float) -> None:
        messages, decode = self._undecoded, self._decode
        while messages:
            message = messages[0]
            partition = self._partitions.get(message.partition())  # type: ignore[arg-type]
            if not partition or partition.offset is None:
                messages.popleft()
                continue
            if partition.checking or message.error():
                self._note(partition, messages.popleft())
                continue
            try:
                frames = decode(message.key(), message.value())
                time_s = frames.first_frame / frames.source.rate_hz
                partition.queue.append((time_s, frames, message, now))
                partition.heard_at, self._decoded_any = now, True
            except InputError as refusal:
                partition.queue.append((UNUSABLE, str(refusal), message, now))
            except RegistryError as error:
                if self._waits_for_registry(error, now):
                    break
                partition.queue.append((UNUSABLE, str(error), message, now))
            messages.popleft()
        for partition in self._partitions.values():
            if partition.queue and partition.queue[-1][3] == now and partition.offset is not None:
                last = partition.queue[-1][2]
                partition.offset, partition.stamp = (last.offset() or 0) + 1, last.timestamp()[1]
                partition.position = max(partition.position, partition.offset)
                partition.moved_at, partition.waited_s, partition.error = now, 0.0, ""

    def _waits_for_registry(self, error: RegistryError, now: float) -> bool:
        """Say whether a record with a new schema may still hold back those that can be read."""
        _, began_at, seen_at = self._outage
        began_at = began_at if now - seen_at < _STUCK_S else now
        self._outage = f"{error}. Samples with a new schema cannot be read.", began_at, now
        return not self._decoded_any or now - began_at < self._settings.live.partition_wait_s

    def _note(self, partition: _Partition, message: Message) -> None:
        """Handle a consumer's event, or the first record after it was assigned the partition."""
        error, offset = message.error(), message.offset() or 0
        if error is None:
            partition.checking = False
            if offset >= (partition.offset or 0):  # the last one was compacted away
                self._undecoded.appendleft(message)
            elif message.timestamp()[1] != partition.stamp:
                self._lose_place(partition)
        elif error.code() == KafkaError._PARTITION_EOF:
            partition.position, partition.error = max(partition.position, offset), ""
        elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            self._lose_place(partition)
        else:
            partition.error = error.str()

    def _take_survey(self, ends: Ends, now: float) -> None:
        if not ends.fault:
            for number in self._partitions.keys() - ends.partitions.keys():
                self._unassign(self._partitions.pop(number))
                self._state.offsets.pop(number, None)
                self._state.stamps.pop(number, None)
            for number in ends.partitions.keys() - self._partitions.keys():
                self._add_partition(number, None, None)
        for partition in self._partitions.values():
            end = ends.partitions.get(partition.number, ends.fault)
            if isinstance(end, int):
                if end < (partition.offset or 0) and ends.asked_at > partition.moved_at:
                    self._lose_place(partition)
                cause = self._find_place(partition) if partition.offset is None else ""
                partition.end = partition.end or (ends.asked_at, end)
                partition.unread = max(end - partition.position, 0)
                self._judge(partition, cause or partition.error, now)
            else:
                partition.unread = 0
                self._judge(partition, end, now)

    def _judge(self, partition: _Partition, cause: str, now: float) -> None:
        if not cause:
            partition.failing_since, partition.fault = None, ""
            return
        partition.failed_at, partition.failing_since = now, partition.failing_since or now
        if now - partition.failing_since >= _NAME_AFTER_S:
            partition.fault = cause

    def _review(self, partition: _Partition, now: float) -> None:
        """Confirm what the survey found once it has been read, and keep the queue within bounds."""
        queue, place = partition.queue, TopicPartition(self._topic, partition.number)
        if partition.end and partition.position >= partition.end[1]:
            partition.confirm(partition.end[0])
            partition.end = None
        end = self._ends.partitions.get(partition.number) if self._ends else None
        partition.unread = max(end - partition.position, 0) if isinstance(end, int) else 0
        if not partition.unread or partition.paused or self._undecoded:
            partition.idle_at = now
        size = len(queue) * (_ENTRY_BYTES + 2 * len(queue[-1][2].value() or b"")) if queue else 0
        if not partition.paused and size > _PAUSE_AT_BYTES:
            self._consumer.pause([place])
            partition.paused = True
        elif partition.paused and size < _RESUME_AT_BYTES:
            self._consumer.resume([place])
            partition.paused = False
