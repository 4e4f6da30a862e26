"""This module encodes a subscriber's commands, and splits a publisher's bytes into responses."""

import struct
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime

from modewatch.connectors.c37118.config import make_printable
from modewatch.connectors.sttp.library import (
    CompressionModes,
    DataPacketFlags,
    OperationalEncoding,
    OperationalModes,
    ServerCommand,
    ServerResponse,
)
from modewatch.schemas.errors import InputError

MAX_PACKET_BYTES = 1_000_000  # publishers keep to 32 kB
MAX_METADATA_BYTES = 64_000_000  # compressed or not; this holds about 120,000 signals
GZIP = b"\x1f\x8b"
# The size of all that follows it, the response, the command that it answers, and the body's size.
_HEAD = struct.Struct(">IBB4x")
_VERSION = 2
_MOST_LETTERS = 300


def encode_command(command: ServerCommand, body: bytes = b"") -> bytes:
    return struct.pack(">IB", len(body) + 1, command) + body


def encode_modes() -> bytes:
    """Ask for compression, and for the metadata of forwarded signals as well as of local ones."""
    modes = (
        OperationalEncoding.UTF8,
        CompressionModes.GZIP,
        CompressionModes.TSSC,
        OperationalModes.COMPRESSPAYLOADDATA,
        OperationalModes.COMPRESSMETADATA,
        OperationalModes.COMPRESSSIGNALINDEXCACHE,
        OperationalModes.RECEIVEINTERNALMETADATA,
        OperationalModes.RECEIVEEXTERNALMETADATA,
    )
    body = struct.pack(">I", _VERSION + sum(map(int, modes)))
    return encode_command(ServerCommand.DEFINEOPERATIONALMODES, body)


def encode_subscription(expression: str, past: range | None) -> bytes:
    """Ask for live data, or for the `past` seconds of Unix time as fast as they can be sent."""
    options = {
        "throttled": "false",
        "includeTime": "true",
        "useMillisecondResolution": "false",
        "assemblyInfo": "{source=modewatch}",
        "filterExpression": f"{{{expression}}}",
    }
    if past:
        options["startTimeConstraint"] = format_time(past.start)
        options["stopTimeConstraint"] = format_time(past.stop)
        options["processingInterval"] = "0"
    text = ";".join(f"{key}={value}" for key, value in options.items()).encode(errors="replace")
    body = struct.pack(">BI", DataPacketFlags.COMPACT, len(text)) + text
    return encode_command(ServerCommand.SUBSCRIBE, body)


def format_time(time_s: int) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S}"


def split_responses(buffer: bytearray) -> Iterator[tuple[int, int, bytes]]:
    """Take each whole response from the buffer, as its code, the command's code and its body."""
    while len(buffer) >= _HEAD.size:
        size, response, command = _HEAD.unpack_from(buffer)
        if response < ServerResponse.SUCCEEDED or size + 4 < _HEAD.size:
            raise InputError("what it sends is not STTP; check the port, and whether it needs TLS")
        most = MAX_PACKET_BYTES if response == ServerResponse.DATAPACKET else MAX_METADATA_BYTES
        if size > most:
            raise InputError(f"it announces a response of {size:,} bytes; the limit is {most:,}")
        if len(buffer) < size + 4:
            return
        body = bytes(buffer[_HEAD.size : size + 4])
        del buffer[: size + 4]
        yield response, command, body


def inflate(body: bytes, what: str) -> bytes:
    """A publisher may leave a body uncompressed, whatever it was asked."""
    if not body.startswith(GZIP):
        return body
    inflater = zlib.decompressobj(wbits=31)
    try:
        data = inflater.decompress(body, MAX_METADATA_BYTES + 1)
    except zlib.error:
        raise InputError(f"{what} is damaged: it cannot be decompressed") from None
    if len(data) > MAX_METADATA_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_METADATA_BYTES:,} bytes")
    if not inflater.eof:
        raise InputError(f"{what} is damaged: it is cut short")
    return data


def decode_message(body: bytes) -> str:
    """Return a publisher's words on one line. sttpapi puts their length before them."""
    if int.from_bytes(body[:4]) == len(body) - 4:
        body = body[4:]
    return make_printable(body[:_MOST_LETTERS].decode(errors="replace")).rstrip(".")
