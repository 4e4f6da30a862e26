"""Data packets are decoded to measurements, by the signal index cache that each one names."""

import struct
from collections.abc import Iterator

import numpy as np

from modewatch.connectors.sttp.library import (
    CompactStateFlags,
    DataPacketFlags,
    StateFlags,
    Ticks,
    TsscDecoder,
)
from modewatch.connectors.sttp.wire import GZIP, inflate
from modewatch.schemas.errors import InputError

MAX_SIGNALS = 50_000  # in one subscription
TICKS_PER_S, UNIX_TICKS = int(Ticks.PERSECOND), int(Ticks.UNIXBASEOFFSET)

# The signal's GUID, its time in ticks with the two bits of a leap second, its flags and its value.
Measurement = tuple[bytes, int, int, float]
_Indexed = tuple[int, int, int, float]

_PACKET = struct.Struct(">BI")  # flags and count
_TSSC = struct.Struct(">BH")  # version and sequence number
_COMPACT = struct.Struct(">Bif")  # flags, signal index and value
_CACHE = struct.Struct(">20xI")  # size, subscriber and count
_CACHED = struct.Struct(">i16sI")  # index, GUID and the size of a name, which an 8-byte key follows
_TSSC_VERSION, _LAST_SEQUENCE = 85, 0xFFFF
_FULL_FLAGS = {
    int(CompactStateFlags.DATAQUALITY): int(StateFlags.BADDATA),
    int(CompactStateFlags.TIMEQUALITY): int(StateFlags.BADTIME),
    int(CompactStateFlags.SYSTEMISSUE): int(StateFlags.SYSTEMERROR),
    int(CompactStateFlags.ALARMVALUE): int(StateFlags.DISCARDEDVALUE),
}
_EXPANDED = [sum(full for bit, full in _FULL_FLAGS.items() if byte & bit) for byte in range(256)]
_HAS_OFFSET, _SECOND_BASE = int(CompactStateFlags.BASETIMEOFFSET), int(CompactStateFlags.TIMEINDEX)


class PacketDecoder:
    """This decodes one connection's packets. After an `InputError` it cannot go on."""

    def __init__(self) -> None:
        # There are two, so that packets that are under way keep their meaning during a change.
        self.caches: dict[bool, dict[int, bytes]] = {}
        self._base_ticks: tuple[int, ...] = ()
        self._tssc, self._sequence = TsscDecoder(), 0
        self._indexes: set[int] = set()  # for each of which TSSC keeps a state

    def take_cache(self, body: bytes) -> set[bytes]:
        """Take a signal index cache, and return its signals. Version 1 has no byte for which."""
        which, body = (b"", body) if body.startswith(GZIP) else (body[:1], body[1:])
        data, cache, at = inflate(body, "the list of subscribed signals"), {}, _CACHE.size
        try:
            (count,) = _CACHE.unpack_from(data)
            if count > MAX_SIGNALS:
                raise InputError(
                    f"the subscription has {count:,} signals, and the limit is {MAX_SIGNALS:,};"
                    " choose fewer with ?filter="
                )
            for _ in range(count):
                index, signal, name_bytes = _CACHED.unpack_from(data, at)
                cache[index] = signal
                at += _CACHED.size + name_bytes + 8
        except struct.error:
            raise InputError("the list of subscribed signals is damaged: it is cut short") from None
        if len(cache) < count:
            raise InputError("the list of subscribed signals is damaged: two share an index")
        self.caches[any(which)] = cache
        return set(cache.values())

    def take_base_times(self, body: bytes) -> None:
        try:
            self._base_ticks = struct.unpack_from(">4xqq", body)
        except struct.error:
            raise InputError("its base times are damaged: they are cut short") from None

    def decode(self, body: bytes) -> list[Measurement]:
        """Return the measurements of the signals that the packet's cache has."""
        try:
            flags, count = _PACKET.unpack_from(body)
            if flags & DataPacketFlags.COMPRESSED:
                with np.errstate(over="ignore"):  # the bits of a leap second overflow, by design
                    found = list(self._read_tssc(body[_PACKET.size :]))
            elif flags & DataPacketFlags.COMPACT:
                found = list(self._read_compact(body[_PACKET.size :]))
            else:
                raise InputError("a data packet is neither compact nor compressed with TSSC")
        except (struct.error, IndexError, OverflowError):
            raise InputError("a data packet is damaged: it ends within a measurement") from None
        if len(found) != count:
            raise InputError(
                f"a data packet is damaged: it has {len(found):,} of {count:,} measurements"
            )
        cache = self.caches.get(bool(flags & DataPacketFlags.CACHEINDEX), {})
        return [(cache[i], ticks, state, value) for i, ticks, state, value in found if i in cache]

    def _read_tssc(self, data: bytes) -> Iterator[_Indexed]:
        """Each packet builds on the last. Sequence 0 starts anew, and 1 follows 65,535."""
        version, sequence = _TSSC.unpack_from(data)
        if version != _TSSC_VERSION:
            raise InputError(f"a data packet has the unknown TSSC version {version}")
        if sequence == 0:
            self._tssc, self._indexes = TsscDecoder(), set()
        elif sequence != self._sequence:
            raise InputError(f"data packet {sequence} came where {self._sequence} was due")
        self._sequence = sequence % _LAST_SEQUENCE + 1
        self._tssc.set_buffer(data[_TSSC.size :])
        read, indexes = self._tssc.try_get_measurement, self._indexes
        while True:
            index, ticks, state, value, is_read, error = read()
            if error:
                raise InputError("a data packet is damaged: it is not valid TSSC")
            if not is_read:
                return
            indexes.add(index := int(index))
            if len(indexes) > MAX_SIGNALS:
                raise InputError(f"its data packets hold over {MAX_SIGNALS:,} signals")
            yield index, int(ticks), int(state), float(value)

    def _read_compact(self, data: bytes) -> Iterator[_Indexed]:
        """A publisher that forbids compression sends this form.

        sttpapi's reader of it fails on the flag for the second base time.
        """
        at = 0
        while at < len(data):
            flags, index, value = _COMPACT.unpack_from(data, at)
            at += _COMPACT.size
            if not flags & _HAS_OFFSET:
                (ticks,) = struct.unpack_from(">q", data, at)
                at += 8
            elif self._base_ticks:
                (offset,) = struct.unpack_from(">I", data, at)
                ticks = self._base_ticks[bool(flags & _SECOND_BASE)] + offset
                at += 4
            else:
                raise InputError("a data packet counts from a base time that was never sent")
            yield index, ticks, _EXPANDED[flags], value
