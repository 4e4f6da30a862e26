"""Records use Avro's single-object encoding: a marker, the schema's fingerprint, then the body.

A record type has a line in `RECORD_TYPES` and its schema in `schemas/NAME.avsc`, where other
programs read it. Before changing a schema that has been released, keep a copy as `NAME.v1.avsc`
(then `v2`...) and give new fields defaults: old messages are then recognised by their fingerprint
and read as the present type.
"""

import io
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import fastavro
import msgspec
from fastavro.read import SchemaResolutionError
from fastavro.schema import SchemaParseException, fingerprint, to_parsing_canonical_form
from fastavro.types import Schema

from modewatch.schemas import records, reports
from modewatch.schemas.avro.sample_record import Sample
from modewatch.schemas.errors import InputError

RECORD_TYPES: dict[str, type[msgspec.Struct]] = {
    "sample": Sample,
    "mode_record": records.ModeRecord,
    "alarm_record": records.AlarmRecord,
    "network_status": records.NetworkStatus,
    "pmu_status": records.PmuStatus,
    "heartbeat": records.Heartbeat,
    "dead_letter": records.DeadLetter,
    "node_record": records.NodeRecord,
    "band_record": records.BandRecord,
    "site_report": reports.SiteReport,
    "link_status": reports.LinkStatus,
}

_MARKER = b"\xc3\x01"
_HEADER_BYTES = len(_MARKER) + 8


class Format(NamedTuple):
    """A format is one version of one record type."""

    record_type: type[msgspec.Struct]
    text: str  # the schema as it was written
    header: bytes
    schema: Schema
    time_fields: tuple[str, ...]


def encode(record: msgspec.Struct) -> bytes:
    """Encode a record as a message. Times are rounded to the microsecond."""
    return catalogue().encode(record)


def decode(message: bytes) -> msgspec.Struct:
    """Return the message's record, of any type and version. Anything else raises `InputError`."""
    return catalogue().decode(message)


def unframe(message: bytes) -> tuple[Format, int]:
    """Return a message's format, and where its body starts."""
    return catalogue().unframe(message)


class Catalogue:
    """A catalogue encodes and decodes the given record types, by the schema files in `folder`."""

    def __init__(self, record_types: Mapping[str, type[msgspec.Struct]], folder: Path) -> None:
        self._by_type: dict[type, Format] = {}
        self._by_header: dict[bytes, Format] = {}
        for name, record_type in record_types.items():
            for path in [*folder.glob(f"{name}.v*.avsc"), folder / f"{name}.avsc"]:
                version = _parse(path.read_text(encoding="utf-8"), record_type)
                self._by_header[version.header] = self._by_type[record_type] = version

    def format_of(self, record_type: type) -> Format:
        return self._by_type[record_type]

    def adopt(self, text: str) -> Format:
        """Return the format of a schema from elsewhere, which must bear a record type's name."""
        types = {record_type.__name__: record_type for record_type in self._by_type}
        try:
            written = _parse(text, types[json.loads(text)["name"].rpartition(".")[2]])
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, SchemaParseException):
            raise InputError("not the Avro schema of any modewatch record") from None
        return self._by_header.get(written.header, written)

    def encode(self, record: msgspec.Struct) -> bytes:
        return self._by_type[type(record)].header + self.write(record)

    def decode(self, message: bytes) -> msgspec.Struct:
        written, start = self.unframe(message)
        return self.read(written, message[start:])

    def unframe(self, message: bytes) -> tuple[Format, int]:
        header = message[:_HEADER_BYTES]
        if written := self._by_header.get(header):
            return written, _HEADER_BYTES
        if len(header) < _HEADER_BYTES or not header.startswith(_MARKER):
            hint = ": it looks like JSON" if header.lstrip().startswith((b"{", b"[")) else ""
            raise InputError(f"not an Avro single-object message{hint}")
        raise InputError(
            f"unknown Avro schema fingerprint {header[len(_MARKER) :].hex()}:"
            " the message is from another program, or from a newer modewatch"
        )

    def write(self, record: msgspec.Struct) -> bytes:
        """Encode the record's body alone."""
        present = self._by_type[type(record)]
        fields = msgspec.to_builtins(
            record, builtin_types=(bytes,), enc_hook=lambda numpy_scalar: numpy_scalar.item()
        )
        for name in present.time_fields:
            fields[name] = round(fields[name] * 1e6)
        body = io.BytesIO()
        fastavro.schemaless_writer(body, present.schema, fields, disable_tuple_notation=True)
        return body.getvalue()

    def read(self, written: Format, data: bytes) -> msgspec.Struct:
        """Decode a body, as the present version of its type."""
        present, body = self._by_type[written.record_type], io.BytesIO(data)
        name = present.record_type.__name__
        try:
            reader_schema = None if written is present else present.schema
            fields: Any = fastavro.schemaless_reader(body, written.schema, reader_schema)
            for field in present.time_fields:
                fields[field] /= 1e6
            record = msgspec.convert(fields, present.record_type)
        except SchemaResolutionError as error:
            raise InputError(f"the schema does not fit {name}: {str(error)[:200]}") from None
        except EOFError:
            raise InputError(f"damaged {name} message: it ends early") from None
        except (IndexError, OverflowError, ValueError) as error:
            raise InputError(f"damaged {name} message: {error}") from None
        if body.read(1):
            raise InputError(f"damaged {name} message: bytes follow the record")
        return record


@cache
def catalogue() -> Catalogue:
    return Catalogue(RECORD_TYPES, Path(__file__).parents[1])


def _parse(text: str, record_type: type[msgspec.Struct]) -> Format:
    schema = json.loads(text)
    times = []
    for field in schema["fields"]:
        logical = field["type"].get("logicalType", "") if isinstance(field["type"], dict) else ""
        if logical == "timestamp-micros":
            # As plain longs, times skip fastavro's datetimes, which end at the years 1 and 9999.
            field["type"] = "long"
            times.append(field["name"])
        elif logical and field["name"] in record_type.__struct_fields__:
            raise InputError(f"its field {field['name']!r} may not be a {logical}")
    header = _MARKER + bytes.fromhex(fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO"))
    return Format(record_type, text, header, fastavro.parse_schema(schema), tuple(times))
