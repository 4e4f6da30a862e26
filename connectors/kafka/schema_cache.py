"""The cache finds the schemas that records name, and shields their reader from the registry."""

import math
import threading
import time

from modewatch.connectors.kafka.errors import RegistryError
from modewatch.connectors.kafka.registry import Registry
from modewatch.schemas import avro
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.kafka import KafkaSettings

_MAX_SCHEMAS = 1000
_REFUSAL_S = 10.0  # a stream of records with a bad id must not become a stream of requests
_REST_S = 1.0  # after the registry has failed
_TURN_S = 0.5  # more for the id that it failed on, so that one id cannot keep the others out


class SchemaCache:
    """One question at a time is put to the registry, by a thread that the reader need not await."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._registry = Registry(settings)
        self._unanswered = f"schema registry at {settings.registry_url}: no answer yet"
        self._formats: dict[int, avro.Format] = {}
        self._refusals: dict[int, tuple[float, str]] = {}  # when, and why
        self._question: threading.Thread | None = None
        self._failure: tuple[float, int | None, str] = -math.inf, None, ""  # when, the id, and why

    def find(self, schema_id: int, wait_s: float | None) -> avro.Format:
        """Return the id's format, or raise `InputError` if its records cannot be read.

        Raise `RegistryError` if that is not known within `wait_s`. A refusal stands until the
        registry says otherwise, so an outage never makes a reader wait for a record that was bad.
        """
        if written := self._formats.get(schema_id):
            return written
        if not (self._question and self._question.is_alive()) and self._is_due(schema_id):
            self._question = threading.Thread(target=self._ask, args=[schema_id], daemon=True)
            self._question.start()
            self._question.join(wait_s)
        if written := self._formats.get(schema_id):
            return written
        if refusal := self._refusals.get(schema_id):
            raise InputError(f"schema id {schema_id}: {refusal[1]}")
        raise RegistryError(self._failure[2] or self._unanswered)

    def _is_due(self, schema_id: int) -> bool:
        refused_at, _ = self._refusals.get(schema_id, (-math.inf, ""))
        failed_at, failed_id, _ = self._failure
        rest_s = _REST_S + _TURN_S * (schema_id == failed_id)
        return time.monotonic() >= max(refused_at + _REFUSAL_S, failed_at + rest_s)

    def _ask(self, schema_id: int) -> None:
        try:
            text = self._registry.schema(schema_id) if schema_id >= 0 else None
            if text is None:
                raise InputError("the registry has no such schema")
            _keep(self._formats, schema_id, avro.catalogue().adopt(text))
        except InputError as error:
            _keep(self._refusals, schema_id, (time.monotonic(), str(error)))
        except RegistryError as error:
            self._failure = time.monotonic(), schema_id, str(error)
            return
        self._failure = -math.inf, None, ""


def _keep(by_id: dict, schema_id: int, item: object) -> None:
    by_id[schema_id] = item
    if len(by_id) > _MAX_SCHEMAS:
        del by_id[next(iter(by_id))]
