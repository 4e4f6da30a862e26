"""This module makes modewatch's three calls to a Confluent-compatible schema registry."""

import base64
import json
import ssl
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

from modewatch.connectors.kafka.errors import RegistryError
from modewatch.connectors.secrets import pem_path, read_secret
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.kafka import KafkaSettings

# The registry's own codes. A bare HTTP 404 is a wrong address or a proxy, and proves nothing.
_NO_SUBJECT, _NO_SCHEMA = 40401, 40403
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"


class Registry:
    """This client of the registry raises `RegistryError` for every failure."""

    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings

    def schema(self, schema_id: int) -> str | None:
        """Return the schema with that id, or None if the registry says that it has none."""
        return self._call(f"/schemas/ids/{schema_id}", "schema", absent=(_NO_SCHEMA,))

    def schema_id(self, subject: str, schema: str) -> int:
        """Return a schema's id.

        Register it only if it is new, so that read access is otherwise enough.
        """
        path, body = f"/subjects/{quote(subject, safe='')}", {"schema": schema}
        known = self._call(path, "id", body, absent=(_NO_SUBJECT, _NO_SCHEMA))
        return self._call(f"{path}/versions", "id", body) if known is None else known

    def _call(
        self, path: str, field: str, body: dict | None = None, absent: tuple[int, ...] = ()
    ) -> Any:
        settings = self._settings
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
            if code in absent:
                return None
            fault = f"HTTP {error.code} for {path}: {message}"
        except (OSError, HTTPException, InputError) as error:
            fault = str(getattr(error, "reason", None) or error)
        except (ValueError, LookupError, TypeError):
            fault = "the answer is not a schema registry's"
        raise RegistryError(f"schema registry at {settings.registry_url}: {fault}")

    def _make_tls_context(self) -> ssl.SSLContext | None:
        settings = self._settings
        if not str(settings.registry_url).startswith("https"):
            return None
        context = ssl.create_default_context()
        if trusted := pem_path(settings, "ca_file"):
            context.load_verify_locations(trusted)
        if certificate := pem_path(settings, "certificate_file"):
            password = read_secret(settings, "key_password") or ""  # or OpenSSL would prompt
            context.load_cert_chain(certificate, pem_path(settings, "key_file"), password)
        return context


def _parse_refusal(error: HTTPError) -> tuple[int | None, str]:
    try:
        with error:
            answer = json.load(error)
        return answer["error_code"], str(answer["message"])[:300]
    except (OSError, HTTPException, ValueError, LookupError, TypeError):
        return None, error.reason
