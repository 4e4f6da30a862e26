"""This codec turns sample records into `Frames` and back.

It is fast enough for a record for each frame of a large fleet.

A record is a prefix that seldom changes (header, PMU, rate, channels), a stamp (time, flags, number
of values) that the whole fleet shares, and the doubles. fastavro handles a PMU's first record and
any that is encoded unusually. After that, prefix and stamp are looked up, and the doubles sliced.
"""

import re
import struct
from collections.abc import Callable
from functools import lru_cache

from msgspec import Struct

from modewatch.schemas import avro
from modewatch.schemas.avro.sample_record import (
    MAX_RECORD_BYTES,
    MAX_TIME_S,
    Sample,
    SampleChannel,
    check_size,
    check_source,
    locate,
)
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Channel, Frames, PmuConfiguration

_LONG = rb"[\x80-\xff]{0,8}[\x00-\x7f]"
_NULL_OR_INT = rb"(?:\x00|\x02[\x80-\xff]{0,3}[\x00-\x7f])"
_match_stamp = re.compile(
    b"(%b)([\\x00\\x01])%b%b(%b)" % (_LONG, _NULL_OR_INT, _NULL_OR_INT, _LONG)
).match

# Each cache starts afresh when it is full.
_MAX_PREFIX_BYTES = 16_000_000
_MAX_SOURCES = 20_000
_MAX_STAMPS = 20_000

_Stamp = tuple[int, int, bool, int]  # first frame, frames, clock_ok, bytes of doubles


class _Known(Struct, gc=False):
    prefix: bytes
    source: PmuConfiguration
    stamps: dict[bytes, _Stamp]  # shared by the PMUs of one rate and width
    usual: bool


class SampleDecoder:
    """This decodes sample records. `unframe` tells a message's format and where its body starts."""

    def __init__(self, unframe: Callable[[bytes], tuple[avro.Format, int]] = avro.unframe) -> None:
        self._unframe = unframe
        self._known: dict[bytes | None, _Known] = {}
        self._stamps: dict[tuple[float, int], dict[bytes, _Stamp]] = {}
        self._prefix_bytes = self._stamps_held = 0

    def decode(self, key: bytes | None, value: bytes | None) -> Frames:
        """Return a record's frames, or raise an `InputError` that says why it cannot be used."""
        known = self._known.get(key)
        if known and value and known.usual and value.startswith(known.prefix):
            found = _match_stamp(value, len(known.prefix))
            if found and (stamp := known.stamps.get(found[0]) or self._learn_stamp(known, found)):
                first_frame, count, clock_ok, size = stamp
                data = value[found.end() : -1]
                if len(data) == size and not value[-1] and len(value) <= MAX_RECORD_BYTES:
                    return Frames(known.source, first_frame, count, data, clock_ok)
        return self._decode_in_full(key, value)

    def _learn_stamp(self, known: _Known, found: re.Match[bytes]) -> _Stamp | None:
        values = _read_long(found[3])
        try:
            first_frame, count = locate(known.source, _read_long(found[1]) / 1e6, values)
        except InputError:
            return None  # it may be only the first of several blocks of values
        self._stamps_held += 1
        if self._stamps_held > _MAX_STAMPS:
            self._stamps_held = 0
            for stamps in self._stamps.values():
                stamps.clear()
        stamp = known.stamps[found[0]] = first_frame, count, found[2] == b"\1", 8 * values
        return stamp

    def _decode_in_full(self, key: bytes | None, value: bytes | None) -> Frames:
        if not value:
            raise InputError("the record has no value")
        check_size(len(value))
        written, start = self._unframe(value)
        if written.record_type is not Sample:
            raise InputError(f"a {written.record_type.__name__} record, not a Sample")
        sample = avro.catalogue().read(written, value[start:])
        assert isinstance(sample, Sample)
        if sample.version != 1:
            raise InputError(f"a Sample of version {sample.version}; only version 1 is known")
        channels = tuple(Channel(c.name, c.quantity, c.unit, c.line) for c in sample.channels)
        source = PmuConfiguration(sample.pmu, sample.rate_hz, channels)
        check_source(source)
        if key != source.pmu.encode():
            shown = "null" if key is None else repr(key[:80].decode(errors="replace"))
            raise InputError(f"the key is {shown}, but must be the PMU's name, {source.pmu!r}")
        first_frame, count = locate(source, sample.time, len(sample.values))
        usual = written is avro.catalogue().format_of(Sample)
        source = self._learn_source(source, value[:start] if usual else None)
        data = struct.pack(f"<{len(sample.values)}d", *sample.values)
        return Frames(source, first_frame, count, data, sample.clock_ok)

    def _learn_source(self, source: PmuConfiguration, header: bytes | None) -> PmuConfiguration:
        """Cache a PMU's prefix, and return its configuration.

        With no header the record has another schema, whose fields may lie elsewhere.
        """
        key = source.pmu.encode()
        if before := self._known.pop(key, None):
            self._prefix_bytes -= len(before.prefix)
            source = before.source if before.source == source else source
        held = max(len(self._known), len(self._stamps))
        if self._prefix_bytes > _MAX_PREFIX_BYTES or held >= _MAX_SOURCES:
            self._known, self._stamps, self._prefix_bytes = {}, {}, 0
        stamps = self._stamps.setdefault((source.rate_hz, len(source.channels)), {})
        prefix = (header or b"") + _encode_prefix(source)
        self._known[key] = _Known(prefix, source, stamps, header is not None)
        self._prefix_bytes += len(prefix)
        return source


class SampleEncoder:
    def __init__(self) -> None:
        self._prefixes: dict[PmuConfiguration, bytes] = {}
        self._prefix_bytes = 0

    def encode(self, header: bytes, frames: Frames) -> bytes:
        """Return the header followed by the encoded record.

        Frames that a decoder would refuse raise `InputError`.
        """
        source, data = frames.source, frames.data
        prefix = self._prefixes.get(source) or self._learn(source)
        time_s, values = frames.first_frame / source.rate_hz, frames.count * len(source.channels)
        if len(data) != 8 * values:
            raise InputError(f"PMU {source.pmu!r}: the data is not {frames.count} whole frames")
        if frames.count != 1 or not abs(time_s) <= MAX_TIME_S:
            locate(source, time_s, values)  # raises if past a limit
        stamp = _encode_stamp(time_s, frames.clock_ok, frames.stat, frames.time_quality, values)
        message = b"".join((header, prefix, stamp, data, b"\0"))
        if len(message) > MAX_RECORD_BYTES:
            check_size(len(message))
        return message

    def _learn(self, source: PmuConfiguration) -> bytes:
        check_source(source)
        if self._prefix_bytes > _MAX_PREFIX_BYTES or len(self._prefixes) >= _MAX_SOURCES:
            self._prefixes, self._prefix_bytes = {}, 0
        prefix = self._prefixes[source] = _encode_prefix(source)
        self._prefix_bytes += len(prefix)
        return prefix


def _encode_prefix(source: PmuConfiguration) -> bytes:
    channels = tuple(SampleChannel(c.name, c.quantity, c.unit, c.line) for c in source.channels)
    empty = Sample(pmu=source.pmu, rate_hz=source.rate_hz, channels=channels, time=0, values=())
    return avro.catalogue().write(empty)[:-5]  # each field from `time` on takes one byte


@lru_cache(maxsize=1024)
def _encode_stamp(
    time_s: float, clock_ok: bool, stat: int | None, time_quality: int | None, values: int
) -> bytes:
    words = (b"\0" if word is None else b"\2" + _write_long(word) for word in (stat, time_quality))
    time = _write_long(round(time_s * 1e6))
    return b"".join((time, bytes([clock_ok]), *words, _write_long(values)))


def _read_long(data: bytes) -> int:
    zigzag = 0
    for byte in reversed(data):
        zigzag = zigzag << 7 | byte & 0x7F
    return zigzag >> 1 ^ -(zigzag & 1)


def _write_long(number: int) -> bytes:
    zigzag, data = number << 1 ^ number >> 63, bytearray()
    while zigzag > 0x7F:
        data.append(zigzag & 0x7F | 0x80)
        zigzag >>= 7
    data.append(zigzag)
    return bytes(data)
