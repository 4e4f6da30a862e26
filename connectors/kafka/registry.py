"""This module makes the few calls to a Confluent-compatible schema registry, and caches them."""

import base64
import json
import math
import ssl
import threading
import time
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

from modewatch.connectors.secrets import read_secret
from modewatch.connectors.tls import make_tls_context
from modewatch.schemas import avro
from modewatch.schemas.errors import InputError, RegistryError
from modewatch.schemas.settings.kafka import KafkaSettings

# The registry's own codes. A bare HTTP 404 is a wrong address or a proxy, and proves nothing.
_DENIED, _NO_SUBJECT, _NO_SCHEMA, _INVALID_SCHEMA = 40301, 40401, 40403, 42201
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_MAX_SCHEMAS = 1000
_REFUSAL_S = 10.0  # a stream of records with a bad id must not become a stream of requests
_REST_S = 1.0  # after the registry has failed
_TURN_S = 0.5  # more for the id that it failed on, so that one id cannot keep the others out


class _RefusalError(RegistryError):
    def __init__(self, message: str, status: int, code: int | None) -> None:
        super().__init__(message)
        self.status, self.code = status, code


class Registry:
    """This client raises `RegistryError` for every failure that is not one schema id's own."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings

    def schema(self, schema_id: int) -> str | None:
        """Return the schema with that id, or None if the registry says that it has none.

        Raise `InputError` if the registry works and takes our login, but will not give this one.
        """
        try:
            return self._call(f"/schemas/ids/{schema_id}", "schema")
        except _RefusalError as refusal:
            forbidden = refusal.status == HTTPStatus.FORBIDDEN
            if refusal.code == _NO_SCHEMA and not forbidden:
                return None
            if refusal.code in (_DENIED, _NO_SCHEMA, _INVALID_SCHEMA) or (
                forbidden and self._admits_us()
            ):
                raise InputError(str(refusal)) from None
            raise

    def schema_id(self, subject: str, schema: str, spare_subject: str | None = None) -> int:
        """Return a schema's id, under the spare subject if it is incompatible with the first.

        Register it only if it is new, so that read access is otherwise enough.
        """
        path, body = f"/subjects/{quote(subject, safe='')}", {"schema": schema}
        try:
            return self._call(path, "id", body)
        except _RefusalError as refusal:
            if refusal.code not in (_NO_SUBJECT, _NO_SCHEMA):
                raise
        try:
            return self._call(f"{path}/versions", "id", body)
        except _RefusalError as refusal:
            if refusal.status != HTTPStatus.CONFLICT or not spare_subject:
                raise
        return self.schema_id(spare_subject, schema)

    def _admits_us(self) -> bool:
        """Ask what needs no right to any subject, since a proxy or a wrong role forbids it all."""
        try:
            self._call("/schemas/types", 0)
        except _RefusalError as refusal:
            return refusal.status == HTTPStatus.NOT_FOUND  # it is too old to have that list
        return True

    def _call(self, path: str, field: str | int, body: dict | None = None) -> Any:
        settings = self._settings
        place = f"schema registry at {settings.registry_url}"
        try:
            request = Request(
                f"{settings.registry_url}{path}",
                data=json.dumps(body).encode() if body else None,
                headers={"Content-Type": _MEDIA_TYPE, "Accept": f"{_MEDIA_TYPE}, application/json"},
            )
            if password := read_secret(settings, "registry_password"):
                login = base64.b64encode(f"{settings.registry_username}:{password}".encode())
                request.add_unredirected_header("Authorization", f"Basic {login.decode()}")
            with urlopen(
                request, timeout=settings.connect_timeout_s, context=self._make_tls_context()
            ) as reply:
                return json.load(reply)[field]
        except HTTPError as error:
            code, message = _parse_refusal(error)
            fault = f"HTTP {error.code} for {path}: {message}"
            raise _RefusalError(f"{place}: {fault}", error.code, code) from None
        except (OSError, HTTPException, InputError) as error:
            fault = str(getattr(error, "reason", None) or error)
        except (ValueError, LookupError, TypeError):
            fault = "the answer is not a schema registry's"
        raise RegistryError(f"{place}: {fault}")

    def _make_tls_context(self) -> ssl.SSLContext | None:
        settings = self._settings
        if not str(settings.registry_url).startswith("https"):
            return None
        context = make_tls_context(settings, "kafka")
        if settings.ca_file:  # which may be the brokers' alone
            context.load_default_certs()
        return context


def _parse_refusal(error: HTTPError) -> tuple[int | None, str]:
    try:
        with error:
            answer = json.load(error)
        return answer["error_code"], str(answer["message"])[:300]
    except (OSError, HTTPException, ValueError, LookupError, TypeError):
        return None, error.reason


class SchemaCache:
    """The cache finds the schemas that records name, and shields their reader from the registry.

    One question at a time is put to the registry, by a thread that the reader need not await.
    """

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
