"""A DNP3 master is answered here, as IEEE 1815 has it for an outstation that has only inputs.

dnp3py gives the link and transport layers, the parser and the objects. Its own outstation is not
used, as it sends analogs as integers, strips events of their times, and drops them unconfirmed.
"""

import asyncio
import socket
import struct
import time
from collections import deque
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

from dnp3.application.fragment import ObjectBlock
from dnp3.application.header import ApplicationControl
from dnp3.application.parser import ParseError, parse_request
from dnp3.core.enums import FunctionCode, LinkFunctionCode
from dnp3.core.flags import IIN, AnalogQuality, BinaryQuality
from dnp3.core.timestamp import DNP3Timestamp
from dnp3.datalink.builder import build_ack, build_link_status, build_unconfirmed_user_data
from dnp3.datalink.frame import DataLinkFrame
from dnp3.datalink.parser import FrameParser
from dnp3.objects.analog_input import AnalogInputEventFloatTime, AnalogInputFloat
from dnp3.objects.binary_input import BinaryInputEventTime, BinaryInputFlags
from dnp3.transport.reassembler import Reassembler
from dnp3.transport.segment import TransportSegment
from dnp3.transport.segmenter import Segmenter

from modewatch.connectors.scada.numbering import NumberedPoint
from modewatch.connectors.scada.points import PointValue
from modewatch.connectors.scada.table import EventQueue, PointEvent, PointTable
from modewatch.schemas.settings.scada import ScadaSettings

_FRAGMENT_BYTES = 2048
_BLOCK_OBJECTS = 100  # so that a block always fits a fragment
_MOST_HEADERS = 32  # in a request
_READ_BYTES, _PAUSE_S = 256, 0.05  # a master that floods us takes little from the monitor
_CONFIRM_S, _SEND_S = 5.0, 15.0

# A qualifier says how a header's range is written.
_ALL, _INDEXED, _START_STOP = 0x06, 0x28, 0x01
_RANGES, _COUNTS = {0x00: "<BB", _START_STOP: "<HH"}, (0x07, 0x08)
# By group and variation, where variation 0 leaves the choice to us: whether the points are binary.
_STATIC = {(1, 0): True, (1, 2): True, (30, 0): False, (30, 5): False}
_EVENTS = {(2, 0): True, (2, 2): True, (32, 0): False, (32, 7): False}
_CLASSES = {(60, 1): 0, (60, 2): 1, (60, 3): 2, (60, 4): 3}
_CLASS_BITS = {1: IIN.CLASS_1_EVENTS, 2: IIN.CLASS_2_EVENTS, 3: IIN.CLASS_3_EVENTS}
_CLEAR_RESTART = bytes([80, 1, 0x00, 7, 7, 0])
_NEVER_ANSWERED = (
    FunctionCode.DIRECT_OPERATE_NO_ACK,
    FunctionCode.IMMEDIATE_FREEZE_NO_ACK,
    FunctionCode.FREEZE_CLEAR_NO_ACK,
    FunctionCode.FREEZE_AT_TIME_NO_ACK,
)
_ACKNOWLEDGED = (
    LinkFunctionCode.PRI_RESET_LINK_STATE,
    LinkFunctionCode.PRI_TEST_LINK_STATE,
    LinkFunctionCode.PRI_CONFIRMED_USER_DATA,
)


class _Objects(NamedTuple):
    """These are encoded objects, and the events among them."""

    data: bytes = b""
    events: tuple[PointEvent, ...] = ()


class _Unconfirmed(NamedTuple):
    sequence: int
    events: tuple[PointEvent, ...]
    deadline: float


async def serve_master(
    connection: socket.socket, settings: ScadaSettings, table: PointTable, queue: EventQueue
) -> None:
    loop, parser = asyncio.get_running_loop(), FrameParser()
    link = _Link(settings.dnp3_address, _Application(table, queue))
    while data := await loop.sock_recv(connection, _READ_BYTES):
        for frame in parser.feed(data):
            answer = b"".join(own.to_bytes() for own in link.answer(frame))
            async with asyncio.timeout(_SEND_S):
                await loop.sock_sendall(connection, answer)
            await asyncio.sleep(_PAUSE_S)
        await asyncio.sleep(_PAUSE_S)


class _Link:
    def __init__(self, address: int, application: "_Application") -> None:
        self._address, self._application = address, application
        self._reassembler, self._segmenter = Reassembler(_FRAGMENT_BYTES), Segmenter()

    def answer(self, frame: DataLinkFrame) -> Iterator[DataLinkFrame]:
        header = frame.header
        if header.destination != self._address or not header.control.prm:
            return
        function, route = header.control.function_code, (header.source, self._address, False)
        if function == LinkFunctionCode.PRI_REQUEST_LINK_STATUS:
            yield build_link_status(*route)
        elif function in _ACKNOWLEDGED:
            yield build_ack(*route)
        if not frame.user_data:
            return
        request = self._reassembler.add(TransportSegment.from_bytes(frame.user_data))
        if request and (response := self._application.answer(request.data)):
            for segment in self._segmenter.segment(response):
                yield build_unconfirmed_user_data(*route, segment.to_bytes())


class _Application:
    """Each connection begins as after a restart, so that its master reads all the points anew."""

    def __init__(self, table: PointTable, queue: EventQueue) -> None:
        self._table, self._queue = table, queue
        self._restart = IIN.DEVICE_RESTART
        self._unsent: deque[_Objects] = deque()  # the further fragments of a response
        self._unconfirmed: _Unconfirmed | None = None

    def answer(self, data: bytes) -> bytes:
        """Return the fragment that answers this one, if any does."""
        if len(data) < 2 or data[1] in _NEVER_ANSWERED:
            return b""
        control, function, body = ApplicationControl.from_byte(data[0]), data[1], data[2:]
        if function == FunctionCode.CONFIRM:
            return b"" if control.uns else self._confirm(control.seq)
        self._unsent.clear()
        error = IIN(0)
        if function == FunctionCode.READ:
            error = self._read(data)
        elif function == FunctionCode.WRITE and body == _CLEAR_RESTART:
            self._restart = IIN(0)
        elif function != FunctionCode.DISABLE_UNSOLICITED:  # which they always are
            error = IIN.NO_FUNC_CODE_SUPPORT
        return self._respond(control.seq, True, error)

    def _confirm(self, sequence: int) -> bytes:
        sent = self._unconfirmed
        if not sent or sent.sequence != sequence or time.monotonic() > sent.deadline:
            return b""
        self._queue.confirm(sent.events)
        self._unconfirmed = None
        return self._respond((sequence + 1) % 16, False, IIN(0)) if self._unsent else b""

    def _respond(self, sequence: int, is_first: bool, error: IIN) -> bytes:
        objects = self._unsent.popleft() if self._unsent else _Objects()
        needs_confirm = bool(objects.events or self._unsent)
        awaited = _Unconfirmed(sequence, objects.events, time.monotonic() + _CONFIRM_S)
        self._unconfirmed = awaited if needs_confirm else None
        indications, sent = self._restart | error, {event.serial for event in objects.events}
        for waiting in {e.numbered.point.event_class for e in self._queue if e.serial not in sent}:
            indications |= _CLASS_BITS[waiting]
        if self._queue.has_overflowed:
            indications |= IIN.EVENT_BUFFER_OVERFLOW
        control = ApplicationControl(
            fir=is_first, fin=not self._unsent, con=needs_confirm, uns=False, seq=sequence
        )
        header = bytes([control.to_byte(), FunctionCode.RESPONSE]) + indications.to_bytes()
        return header + objects.data

    def _read(self, data: bytes) -> IIN:
        """Prepare the response, with events before present values, and return what was wrong."""
        try:
            request = parse_request(data)
        except ParseError:
            return IIN.PARAMETER_ERROR
        if request.truncation or len(request.objects) > _MOST_HEADERS:
            return IIN.PARAMETER_ERROR
        events: set[PointEvent] = set()
        points: set[NumberedPoint] = set()
        error = IIN(0)
        for block in request.objects:
            kind = block.header.group, block.header.variation
            if kind in _STATIC or _CLASSES.get(kind) == 0:
                error |= self._select_points(block, _STATIC.get(kind), points)
            elif kind in _EVENTS or kind in _CLASSES:
                error |= self._select_events(block, kind, events)
            else:
                error |= IIN.OBJECT_UNKNOWN
        values = {numbered: self._table.values[numbered] for numbered in points}
        for objects in *_encode_events(sorted(events)), *_encode_values(values):
            if self._unsent and len(self._unsent[-1].data + objects.data) <= _FRAGMENT_BYTES - 4:
                last = self._unsent.pop()
                objects = _Objects(last.data + objects.data, last.events + objects.events)
            self._unsent.append(objects)
        return error

    def _select_points(
        self, block: ObjectBlock, is_binary: bool | None, into: set[NumberedPoint]
    ) -> IIN:
        found = [own for own in self._table.values if is_binary in (None, own.point.is_binary)]
        if block.header.qualifier == _ALL:
            into.update(found)
            return IIN(0)
        if is_binary is None or block.header.qualifier not in _RANGES:
            return IIN.PARAMETER_ERROR
        start, stop = struct.unpack(_RANGES[block.header.qualifier], block.data)
        into.update(found[start : stop + 1])
        return IIN(0) if start <= stop < len(found) else IIN.PARAMETER_ERROR

    def _select_events(
        self, block: ObjectBlock, kind: tuple[int, int], into: set[PointEvent]
    ) -> IIN:
        if block.header.qualifier not in (_ALL, *_COUNTS):
            return IIN.PARAMETER_ERROR
        if kind in _CLASSES:
            found = [e for e in self._queue if e.numbered.point.event_class == _CLASSES[kind]]
        else:
            found = [e for e in self._queue if e.numbered.point.is_binary == _EVENTS[kind]]
        into.update(found[: int.from_bytes(block.data, "little")] if block.data else found)
        return IIN(0)


def _encode_events(events: list[PointEvent]) -> Iterator[_Objects]:
    for is_binary, alike in groupby(events, lambda event: event.numbered.point.is_binary):
        kind, run = BinaryInputEventTime if is_binary else AnalogInputEventFloatTime, tuple(alike)
        for start in range(0, len(run), _BLOCK_OBJECTS):
            block = run[start : start + _BLOCK_OBJECTS]
            data = struct.pack("<BBBH", kind.GROUP, kind.VARIATION, _INDEXED, len(block))
            for event in block:
                stamp = DNP3Timestamp(round(1000 * event.time))
                data += struct.pack("<H", event.numbered.dnp3_index)
                data += kind(*_convert(event.value, is_binary), stamp).to_bytes()
            yield _Objects(data, block)


def _encode_values(values: dict[NumberedPoint, PointValue]) -> Iterator[_Objects]:
    """Yield a block for each run of consecutive indexes."""

    def find_run(entry: tuple[int, NumberedPoint]) -> tuple[bool, int, int]:
        place, (point, _, index) = entry
        return point.is_binary, index - place, index // _BLOCK_OBJECTS

    in_order = sorted(values, key=lambda own: (not own.point.is_binary, own.dnp3_index))
    for (is_binary, *_), entries in groupby(enumerate(in_order), find_run):
        kind, run = BinaryInputFlags if is_binary else AnalogInputFloat, [own for _, own in entries]
        span = run[0].dnp3_index, run[-1].dnp3_index
        header = struct.pack("<BBBHH", kind.GROUP, kind.VARIATION, _START_STOP, *span)
        objects = (kind(*_convert(values[own], is_binary)).to_bytes() for own in run)
        yield _Objects(header + b"".join(objects))


def _convert(value: PointValue, is_binary: bool) -> tuple[Any, Any]:
    """Return an object's flags and its value."""
    flags = BinaryQuality if is_binary else AnalogQuality
    quality = flags.ONLINE if value.is_good else flags.COMM_LOST
    return quality, bool(value.value) if is_binary else float(value.value)
