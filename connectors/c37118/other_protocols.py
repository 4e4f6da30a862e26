"""A stream that cannot be read is named, as far as its first bytes tell."""

import re
from binascii import crc_hqx
from collections.abc import Callable
from functools import reduce
from itertools import islice, pairwise
from operator import xor

from modewatch.connectors.c37118.wire import ENVELOPE_BYTES, MAX_FRAME_BYTES

TELLING_BYTES = 2 * MAX_FRAME_BYTES  # so many hold a whole frame, wherever they start
STTP, TLS, HTTP = "STTP", "TLS", "HTTP"

_VERSION_3 = re.compile(rb"\xaa(?=[%s])" % re.escape(bytes(range(3, 256, 16))))
_MOST_CANDIDATES = 100
_OPENINGS = {
    rb"\xa5\x46": "SEL Fast Message",
    rb"[\x15\x16]\x03[\x00-\x04]": TLS,  # an alert, or a handshake
    rb"HTTP/\d\.\d \d{3}": HTTP,
}
_NTP_1995 = 95 * 365 * 86_400


def name_protocol(head: bytes) -> str:
    """Name the protocol of bytes that hold no frame that we can read, or return ""."""
    if _holds_version_3(head):
        return "the 2024 edition of C37.118 (version 3)"
    if _is_sttp(head):
        return STTP
    if _is_pdcstream(head):
        return "BPA PDCstream"
    if _is_ieee_1344(head):
        return "IEEE 1344"
    return next((name for opening, name in _OPENINGS.items() if re.match(opening, head)), "")


def describe_protocol(name: str) -> str:
    """Say what a device sends, and what to do about it."""
    advice = {
        STTP: "use sttp://",
        TLS: "use tls://, or sttps:// for STTP",
        HTTP: "check the port",
    }.get(name, "set the device to the 2005 or 2011 edition of C37.118")
    return f"what it sends looks like {name}; {advice}"


def _holds_version_3(head: bytes) -> bool:
    for found in islice(_VERSION_3.finditer(head), _MOST_CANDIDATES):
        start = found.start()
        size = int.from_bytes(head[start + 2 : start + 4])
        frame = head[start : start + size]
        if ENVELOPE_BYTES <= size == len(frame) and not crc_hqx(frame, 0xFFFF):
            return True
    return False


def _is_sttp(head: bytes) -> bool:
    """A response is its size, its code, the command's code, and the size of the rest."""
    if len(head) < 10 or head[4] < 0x80:
        return False
    return int.from_bytes(head[:4]) == int.from_bytes(head[6:10]) + 6


def _is_pdcstream(head: bytes) -> bool:
    """A packet is 0xAA, its number and its count of words, and ends with their XOR."""
    packets = _cut(head, 2, lambda start: 2 * int.from_bytes(start[2:4]))
    return bool(packets) and all(p[0] == 0xAA and not reduce(xor, p) for p in packets)


def _is_ieee_1344(head: bytes) -> bool:
    """A frame has no SYNC. It is the second from 1900, a sample count, and a word with its size."""
    frames = _cut(head, 3, lambda start: int.from_bytes(start[6:8]) & 0x7FF)
    return bool(frames) and all(
        _NTP_1995 < int.from_bytes(a[:4]) <= int.from_bytes(b[:4]) <= int.from_bytes(a[:4]) + 1
        and a[:6] != b[:6]
        for a, b in pairwise(frames)
    )


def _cut(head: bytes, count: int, read_size: Callable[[bytes], int]) -> list[bytes]:
    """Return so many whole frames, each sized by its first eight bytes, or else none."""
    frames = []
    for _ in range(count):
        size = read_size(head[:8])
        if not 10 <= size <= len(head):
            return []
        frames.append(head[:size])
        head = head[size:]
    return frames
