"""Records are converted to and from a topic's bytes, in the framing that the settings choose."""

import time

from msgspec import Struct

from modewatch.connectors.kafka.registry import Registry
from modewatch.schemas import avro
from modewatch.schemas.avro.sample_codec import SampleDecoder, SampleEncoder
from modewatch.schemas.avro.sample_record import Sample
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import Heartbeat
from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.kafka import KafkaSettings

_CONFLUENT_BYTES = 5  # a zero, then the schema's id
_MAX_SCHEMAS = 1000
_REFUSAL_S = 10.0  # a stream of records with a bad id must not become a stream of requests


class Codec:
    """The codec writes single-object encoding or, with a registry, Confluent's framing.

    It reads both. Unusable bytes raise `InputError`, and a registry that cannot be asked raises
    `RegistryError`.
    """

    def __init__(self, settings: KafkaSettings) -> None:
        self._catalogue = avro.catalogue()
        self._registry = Registry(settings) if settings.registry_url else None
        self._headers: dict[tuple[str, type], bytes] = {}
        self._formats: dict[int, avro.Format] = {}
        self._refusals: dict[int, tuple[float, str]] = {}
        self._encode_frames = SampleEncoder().encode
        # (key, value) -> Frames. A method here would cost a call for each record.
        self.decode_frames = SampleDecoder(self._unframe).decode

    def encode(self, topic: str, record: Struct) -> bytes:
        return self.header(topic, type(record)) + self._catalogue.write(record)

    def encode_frames(self, topic: str, frames: Frames) -> bytes:
        header = self._headers.get((topic, Sample)) or self.header(topic, Sample)
        return self._encode_frames(header, frames)

    def decode(self, data: bytes | None) -> Struct:
        if not data:
            raise InputError("the record has no value")
        written, start = self._unframe(data)
        return self._catalogue.read(written, data[start:])

    def header(self, topic: str, record_type: type) -> bytes:
        """Return the bytes that go before such a record.

        The registry is asked only the first time.
        """
        present = self._catalogue.format_of(record_type)
        if (topic, record_type) not in self._headers:
            header = present.header
            if self._registry:
                # A subject holds one type, and heartbeats share their topic with verdicts.
                subject = (
                    f"{topic}-{'modewatch.Heartbeat' if record_type is Heartbeat else 'value'}"
                )
                header = self._registry.schema_id(subject, present.text).to_bytes(_CONFLUENT_BYTES)
            self._headers[topic, record_type] = header
        return self._headers[topic, record_type]

    def _unframe(self, data: bytes) -> tuple[avro.Format, int]:
        if data[0] or len(data) < _CONFLUENT_BYTES:
            return self._catalogue.unframe(data)
        schema_id = int.from_bytes(data[1:_CONFLUENT_BYTES], signed=True)
        return self._formats.get(schema_id) or self._fetch(schema_id), _CONFLUENT_BYTES

    def _fetch(self, schema_id: int) -> avro.Format:
        if not self._registry:
            raise InputError("it looks like Confluent's framing, but kafka.registry_url is not set")
        until, reason = self._refusals.get(schema_id, (0.0, ""))
        if time.monotonic() < until:
            raise InputError(reason)
        if len(self._formats) + len(self._refusals) >= _MAX_SCHEMAS:
            self._formats, self._refusals = {}, {}
        try:
            text = self._registry.schema(schema_id) if schema_id >= 0 else None
            if text is None:
                raise InputError("the registry has no such schema")
            written = self._formats[schema_id] = self._catalogue.adopt(text)
        except InputError as error:
            reason = f"schema id {schema_id}: {error}"
            self._refusals[schema_id] = time.monotonic() + _REFUSAL_S, reason
            raise InputError(reason) from None
        return written
