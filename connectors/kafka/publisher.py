"""The publisher writes to Kafka so that nothing is lost unnoticed."""

from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message
from msgspec import Struct, structs

from modewatch.connectors.kafka.client import MAX_MESSAGE_BYTES, new_producer
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.errors import DeliveryError
from modewatch.schemas.records import DeadLetter
from modewatch.schemas.settings.kafka import KafkaSettings

_POLL_EVERY = 256  # records
_WAIT_S = 0.1
_CUT_BYTES = 4096


class Publisher:
    """This idempotent producer delivers a key's records in order and once, across broker restarts.

    Sending waits while the queue is full. Once a record has been refused, or has gone undelivered
    for `delivery_timeout_s`, `flush` and later sends raise `DeliveryError`.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self.codec = Codec(settings)
        self._bootstrap = settings.bootstrap
        self._faults: list[str] = []
        self._oversized: list[tuple[str, str, DeadLetter]] = []
        self._sent = 0
        self._producer = new_producer(
            settings,
            {
                "enable.idempotence": True,
                "partitioner": "murmur2_random",  # Java's, so that a key has one partition
                "message.max.bytes": MAX_MESSAGE_BYTES,
                "message.timeout.ms": round(1000 * settings.delivery_timeout_s),
                "queue.buffering.max.messages": settings.queue_records,
                "queue.buffering.max.kbytes": 2 * MAX_MESSAGE_BYTES // 1000,
                "delivery.report.only.error": True,
                "on_delivery": partial(_note_fault, self._faults),
            },
        )

    def send(self, topic: str, key: str, record: Struct) -> None:
        value = self.codec.encode(topic, record)
        if isinstance(record, DeadLetter) and len(value) > 4 * _CUT_BYTES:
            self._send_large_letter(topic, key, record, value)
        else:
            self.send_bytes(topic, key, value)

    def send_bytes(self, topic: str, key: str | bytes | None, value: bytes | None) -> None:
        self._produce(topic, key, value)

    def flush(self) -> None:
        """Wait until the broker has everything sent so far."""
        while True:
            self._cut_oversized()
            waiting = self._producer.flush(_WAIT_S)
            self._raise_faults()
            if not waiting and not self._oversized:
                return

    def _produce(
        self, topic: str, key: str | bytes | None, value: bytes | None, **options: Any
    ) -> None:
        try:
            while True:
                try:
                    self._producer.produce(topic, value, key, **options)
                    break
                except BufferError:
                    self._producer.flush(_WAIT_S)
                    self._raise_faults()
            self._sent += 1
            if self._sent % _POLL_EVERY == 0:
                self._producer.poll(0)
        except KafkaException as error:
            self._faults.append(f"topic {topic}: {error.args[0].str()}")
        if self._faults:
            self._raise_faults()

    def _send_large_letter(self, topic: str, key: str, letter: DeadLetter, value: bytes) -> None:
        """Send a large dead letter, or only its start if the topic will not take it whole.

        A bad record must not stop a job.
        """

        def delivered(error: KafkaError | None, message: Message) -> None:
            if error and error.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                self._oversized.append((topic, key, letter))
            else:
                _note_fault(self._faults, error, message)

        if len(value) > MAX_MESSAGE_BYTES - _CUT_BYTES:
            self._oversized.append((topic, key, letter))
        else:
            self._produce(topic, key, value, on_delivery=delivered)

    def _cut_oversized(self) -> None:
        while self._oversized:
            topic, key, letter = self._oversized.pop(0)
            cut = structs.replace(
                letter,
                reason=f"{letter.reason} (cut to {_CUT_BYTES} bytes to fit this topic)",
                key=letter.key and letter.key[:_CUT_BYTES],
                value=letter.value and letter.value[:_CUT_BYTES],
            )
            self._produce(topic, key, self.codec.encode(topic, cut))

    def _raise_faults(self) -> None:
        if self._faults:
            raise DeliveryError(
                f"records were not delivered to Kafka at {self._bootstrap}: {self._faults[0]}"
            )


def _note_fault(faults: list[str], error: KafkaError | None, message: Message) -> None:
    if error and not faults:
        faults.append(f"topic {message.topic()}: {error.str()}")
