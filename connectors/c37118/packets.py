"""This module extracts the TCP and UDP payloads of a pcap or pcapng capture."""

import heapq
import struct
from collections import Counter
from collections.abc import Iterator
from ipaddress import ip_address
from typing import BinaryIO, NamedTuple

import dpkt

from modewatch.schemas.errors import InputError

_MAX_RECORD_BYTES = 16_000_000
_MAX_WAITING = 1000  # segments behind a hole, or datagrams in pieces, before we give up on them
_MAX_LEAP_BYTES = 1 << 26  # a segment further than this from its place is of another connection
_RAW_IP, _LOOPBACK = (12, 14, 101, 228, 229), (0, 108)
_LINKS = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}


class Conversation(NamedTuple):
    tcp: bool
    source: bytes
    source_port: int
    target: bytes
    target_port: int


class Payload(NamedTuple):
    flow: Conversation
    data: bytes  # empty at a hole in a TCP stream, or at its new start


class _Sequence:
    """A sequence puts the segments of one direction of a TCP connection back in order."""

    def __init__(self, number: int) -> None:
        self.start = self.next = number  # `next` does not wrap
        self._waiting: list[tuple[int, bytes]] = []

    def ahead(self, number: int) -> int:
        return (number - self.next + (1 << 31)) % (1 << 32) - (1 << 31)

    def add(self, number: int, data: bytes) -> None:
        heapq.heappush(self._waiting, (self.next + self.ahead(number), data))

    def ready(self, patience: int) -> Iterator[bytes]:
        while self._waiting and (self._waiting[0][0] <= self.next or len(self._waiting) > patience):
            start, data = heapq.heappop(self._waiting)
            if start > self.next:
                self.next = start
                yield b""
            if fresh := data[self.next - start :]:
                self.next += len(fresh)
                yield fresh


class Packets:
    """This iterable yields a capture's payloads, in order within each conversation.

    `faults` counts what was wrong.
    """

    def __init__(self, file: BinaryIO, ng: bool) -> None:
        self._records = _read_pcapng(file) if ng else _read_pcap(file)
        self.faults: Counter[str] = Counter()
        self._sequences: dict[Conversation, _Sequence] = {}
        self._servers: set[tuple[bytes, int]] = set()
        self._pieces: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def sender(self, flow: Conversation) -> str:
        """Return an address for the sender that stays the same across reconnections."""
        port = min(flow.source_port, flow.target_port)
        if (flow.source, flow.source_port) in self._servers:
            port = flow.source_port
        elif (flow.target, flow.target_port) in self._servers:
            port = flow.target_port
        return f"{ip_address(flow.source)}:{port}"

    def __iter__(self) -> Iterator[Payload]:
        try:
            for link, record in self._records:
                if ip := self._unwrap(link, record):
                    yield from self._extract_payloads(ip)
        except EOFError:
            self.faults["records at the end that are cut short or damaged"] += 1
        for conversation in self._sequences:
            yield from self._drain(conversation, 0)

    def _unwrap(self, link: int, record: bytes) -> dpkt.ip.IP | dpkt.ip6.IP6 | None:
        if link not in _LINKS and link not in _RAW_IP + _LOOPBACK:
            self.faults[f"packets of link type {link}, which is not supported"] += 1
            return None
        try:
            if link in _LINKS:
                layer = _LINKS[link](record).data
            else:
                record = record[4:] if link in _LOOPBACK else record
                layer = (dpkt.ip6.IP6 if record[0] >> 4 == 6 else dpkt.ip.IP)(record)
            if isinstance(layer, dpkt.ip.IP) and layer.p == 17 and (layer.mf or layer.offset):
                return self._join(layer)
        except Exception:  # dpkt parses many protocols, and fails on bad ones in many ways
            self.faults["packets that could not be parsed"] += 1
            return None
        return layer if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6) else None

    def _join(self, ip: dpkt.ip.IP) -> dpkt.ip.IP | None:
        """Collect an IP fragment, and return the datagram once it is whole.

        A concentrator's datagrams are often longer than a packet.
        """
        key = ip.src, ip.dst, ip.id
        pieces = self._pieces.setdefault(key, {})
        pieces[8 * ip.offset] = bytes(ip.data), bool(ip.mf)
        whole, more = b"", True
        while more and (piece := pieces.get(len(whole))) and piece[0]:
            whole, more = whole + piece[0], piece[1]
        if not more:
            del self._pieces[key]
            ip.data = dpkt.udp.UDP(whole)
            return ip
        if len(self._pieces) > _MAX_WAITING:
            del self._pieces[next(iter(self._pieces))]
            self.faults["datagrams with a piece missing"] += 1
        return None

    def _extract_payloads(self, ip: dpkt.ip.IP | dpkt.ip6.IP6) -> Iterator[Payload]:
        segment = ip.data
        if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
            return
        conversation = Conversation(
            isinstance(segment, dpkt.tcp.TCP), ip.src, segment.sport, ip.dst, segment.dport
        )
        data = bytes(segment.data)
        if not conversation.tcp:
            if data:
                yield Payload(conversation, data)
            return
        opens = bool(segment.flags & dpkt.tcp.TH_SYN)
        if not (opens or data):
            return
        number, known = segment.seq + opens, self._sequences.get(conversation)
        if opens and segment.flags & dpkt.tcp.TH_ACK:
            self._servers.add((conversation.source, conversation.source_port))
        if known and (
            number != known.start if opens else abs(known.ahead(number)) > _MAX_LEAP_BYTES
        ):
            yield from self._drain(conversation, 0)
            yield Payload(conversation, b"")
            known = None
        if known is None:
            known = self._sequences[conversation] = _Sequence(number)
        if data:
            known.add(number, data)
            yield from self._drain(conversation, _MAX_WAITING)

    def _drain(self, conversation: Conversation, patience: int) -> Iterator[Payload]:
        return (
            Payload(conversation, data) for data in self._sequences[conversation].ready(patience)
        )


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _read_pcap(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    head = _read(file, 24)
    order = ">" if head[0] == 0xA1 else "<"
    link = struct.unpack_from(f"{order}I", head, 20)[0] & 0xFFFF
    while head := file.read(16):
        head += _read(file, 16 - len(head))
        yield link, _read(file, struct.unpack_from(f"{order}I", head, 8)[0])


def _read_pcapng(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield the link type and the bytes of each packet.

    dpkt's own reader gives every packet the first interface's link type, and trusts lengths.
    """
    order = "<"
    links: list[int] = []
    while head := file.read(12):
        head += _read(file, 12 - len(head))
        if head[:4] == b"\n\r\r\n":
            if head[8:] not in (b"\x1a\x2b\x3c\x4d", b"\x4d\x3c\x2b\x1a"):
                raise InputError("it starts like a pcapng capture, but is none")
            order, links = ">" if head[8] == 0x1A else "<", []
        kind, size = struct.unpack_from(f"{order}II", head)
        body = head[8:] + _read(file, size - 12)
        if kind == dpkt.pcapng.PCAPNG_BT_IDB:
            links.append(struct.unpack_from(f"{order}H", body)[0])
        elif kind == dpkt.pcapng.PCAPNG_BT_SPB and links:
            yield links[0], body[4:-4]
        elif kind == dpkt.pcapng.PCAPNG_BT_EPB and len(body) >= 24:
            interface, length = struct.unpack_from(f"{order}I8xI", body)
            if interface < len(links):
                yield links[interface], body[20 : 20 + length]
