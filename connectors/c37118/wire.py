"""This module builds the envelope of every frame, and finds frames in a stream of bytes."""

import re
import struct
from binascii import crc_hqx
from enum import IntEnum

from modewatch.connectors.c37118.counters import DeviceCounters

HEAD = struct.Struct(">BBHHII")  # 0xAA, type and version, FRAMESIZE, IDCODE, SOC, FRACSEC
ENVELOPE_BYTES = HEAD.size + 2
MAX_FRAME_BYTES = 0xFFFF
CFG_3_HEAD_BYTES = HEAD.size + 2  # with CONT_IDX, which numbers fragments from 1
LAST_FRAGMENT = 0xFFFF

_find_sync = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]").search
# Bytes that keep looking like the start of a long frame would cost a long checksum each. So wrong
# checksums spend an allowance that passing bytes earn, and without it only short frames are tried.
_FULL_ALLOWANCE = 8 * MAX_FRAME_BYTES
_EARNED_PER_BYTE = 16
_SHORT_BYTES = 256


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG_1 = 2
    CFG_2 = 3
    COMMAND = 4
    CFG_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    HEADER = 3
    CFG_1 = 4
    CFG_2 = 5
    CFG_3 = 6


def seal(
    kind: FrameType, idcode: int, soc: int, fracsec: int, body: bytes, version: int = 1
) -> bytes:
    """Wrap a body in its header and checksum. `fracsec` includes the byte of time quality."""
    size = ENVELOPE_BYTES + len(body)
    start = HEAD.pack(0xAA, kind << 4 | version, size, idcode, soc, fracsec) + body
    return start + crc_hqx(start, 0xFFFF).to_bytes(2)


def command_frame(command: Command, idcode: int, soc: int = 0) -> bytes:
    return seal(FrameType.COMMAND, idcode, soc, 0, command.to_bytes(2))


def read_continuation(frame: bytes) -> int:
    return int.from_bytes(frame[HEAD.size : CFG_3_HEAD_BYTES])


def starts_with_frame(data: bytes) -> bool:
    size = int.from_bytes(data[2:4])
    whole = ENVELOPE_BYTES <= size <= len(data) and _find_sync(data, 0, 2)
    return bool(whole) and not crc_hqx(data[:size], 0xFFFF)


class Splitter:
    """The splitter cuts frames with good checksums out of any bytes.

    It takes linear time, and holds under 64 KiB. Only openPDC's fragments of CFG-3 pass with no
    checksum, since it sends one for them all, which is checked when they are joined.
    """

    def __init__(self, counters: DeviceCounters) -> None:
        self._counters = counters
        self.rest = b""
        self._usual = b""  # how the last data frame began: SYNC, FRAMESIZE and IDCODE
        self._allowance = _FULL_ALLOWANCE
        self._unchecked = b""  # the IDCODE of fragments with no checksum, until their last

    @property
    def is_midway(self) -> bool:
        """Return whether a frame, or a series of fragments with no checksum, is unfinished."""
        return bool(self.rest or self._unchecked)

    def feed(self, data: bytes) -> list[bytes]:
        data = self.rest + data
        frames, at, end, good = [], 0, len(data), 0
        while found := _find_sync(data, at):
            start = found.start()
            if start + 4 > end:
                at = start
                break
            size = data[start + 2] << 8 | data[start + 3]
            self._allowance = min(
                self._allowance + _EARNED_PER_BYTE * (start + 2 - at), _FULL_ALLOWANCE
            )
            at = start + 2
            if size < ENVELOPE_BYTES or size > max(self._allowance, _SHORT_BYTES):
                continue
            if start + size > end:
                at = self._find_next_usual(data, start)
                if at == start:
                    break
                continue
            frame = data[start : start + size]
            # Over a frame and its own checksum, the checksum is zero.
            if crc_hqx(frame, 0xFFFF) and not self._admit_fragment(frame):
                self._allowance -= size if size > _SHORT_BYTES else 0
                continue
            frames.append(frame)
            at, good = start + size, good + size
            if frame[1] >> 4 == FrameType.DATA:
                self._usual = frame[:6]
        else:
            at = end - 1 if at < end and data[-1] == 0xAA else end
        self._counters.bad_bytes += at - good
        self.rest = data[at:]
        return frames

    def feed_datagram(self, data: bytes) -> list[bytes]:
        """Return the frames that a datagram completes.

        A frame may span datagrams, but a datagram that starts afresh shows that the rest was lost.
        """
        if self.rest and starts_with_frame(data):
            self.discard()
        return self.feed(data)

    def finish(self) -> list[bytes]:
        """Return the frames that lay behind an unfinished start, when the bytes end or skip."""
        frames = []
        while self.rest:
            data, self.rest = self.rest, b""
            self._counters.bad_bytes += 1
            frames += self.feed(data[1:])
        return frames

    def discard(self) -> None:
        self._counters.bad_bytes += len(self.rest)
        self.rest = b""

    def _admit_fragment(self, frame: bytes) -> bool:
        """All of openPDC's fragments but the last are as long as a frame can be."""
        index = read_continuation(frame)
        if frame[1] >> 4 != FrameType.CFG_3 or not index:
            return False
        if index == LAST_FRAGMENT:
            is_awaited, self._unchecked = frame[4:6] == self._unchecked, b""
            return is_awaited
        if len(frame) == MAX_FRAME_BYTES:
            self._unchecked = frame[4:6]
        return len(frame) == MAX_FRAME_BYTES

    def _find_next_usual(self, data: bytes, start: int) -> int:
        """Return where a whole data frame like the last one begins, or else `start`.

        A false FRAMESIZE must not stall a slow stream while 64 KiB of good frames pile up.
        """
        if not self._usual or data.startswith(self._usual, start):
            return start
        at = data.find(self._usual, start + 1)
        size = int.from_bytes(self._usual[2:4])
        return at if 0 < at <= len(data) - size else start
