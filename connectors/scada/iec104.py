"""An IEC 60870-5-104 master is answered here, as by a controlled station that only monitors.

hat-drivers gives the link layer and the encoding of ASDUs.
"""

import asyncio
import logging
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby

from hat.drivers import iec104, net
from hat.drivers.iec104.encoder import Encoder
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.common import APDU
from hat.drivers.iec60870.apci.transport import Transport

from modewatch.connectors.scada.numbering import NumberedPoint
from modewatch.connectors.scada.points import PointValue
from modewatch.connectors.scada.table import EventQueue, PointEvent, PointTable
from modewatch.schemas.settings.scada import ScadaSettings

# It would log a traceback for each connection that sends nonsense, or falls silent.
logging.getLogger("hat.drivers").setLevel(logging.CRITICAL)

_TICK_S = 0.1
_FRAME_PAUSE_S = 0.01  # a master that floods us takes little from the monitor
_ALL_STATIONS, _STATION_INTERROGATION = 0xFFFF, 20
_ASDU_BYTES, _HEADER_BYTES = 249, 6
_TEST_BIT, _NEGATIVE_BIT = 0x80, 0x40
_C_IC_NA, _C_RD_NA, _C_CS_NA, _C_TS_TA = 100, 102, 103, 107
# These are causes of transmission.
_REQUEST, _ACTIVATION, _CONFIRMATION, _TERMINATION = 5, 6, 7, 10
_UNKNOWN_TYPE, _UNKNOWN_CAUSE, _UNKNOWN_STATION, _UNKNOWN_OBJECT = 44, 45, 46, 47
_CAUSES = {_C_IC_NA: _ACTIVATION, _C_RD_NA: _REQUEST, _C_CS_NA: _ACTIVATION, _C_TS_TA: _ACTIVATION}


class _PacedTransport(Transport):
    async def read(self) -> APDU:
        await asyncio.sleep(_FRAME_PAUSE_S)
        return await super().read()


async def serve_master(
    connection: socket.socket, settings: ScadaSettings, table: PointTable, queue: EventQueue
) -> None:
    # The library closes its socket only once all is sent, which a master can put off for ever.
    stream = await net.connect(net.TcpAddress(None, None), sock=connection.dup())
    link = apci.Connection(
        _PacedTransport(stream),
        always_enabled=False,
        response_timeout=15,  # t1, t2, t3, k and w are the standard's defaults
        supervisory_timeout=10,
        test_timeout=20,
        send_window_size=12,
        receive_window_size=8,
        send_queue_size=12,
        receive_queue_size=64,
    )
    try:
        await _Station(link, settings.iec104_address, table, queue).serve()
    finally:
        link.close()
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)


class _Station:
    def __init__(
        self, link: apci.Connection, address: int, table: PointTable, queue: EventQueue
    ) -> None:
        self._link, self._address, self._table, self._queue = link, address, table, queue
        self._encoder = Encoder()
        self._sent = -1  # the serial of the last event
        self._switches = 0  # how often the master has started or stopped the transfer of data
        link.register_enabled_cb(self._note_switch)

    async def serve(self) -> None:
        """Send events as they come, and always before an answer that has newer values."""
        while self._link.is_open:
            request = b""
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    request = bytes(await self._link.receive())
            if not self._link.is_enabled:
                continue
            switches, answers = self._switches, self._answer(request) if request else []
            if events := [event for event in self._queue if event.serial > self._sent]:
                self._sent = events[-1].serial
                cause = iec104.DataResCause.SPONTANEOUS
                for asdu in _pack(
                    self._encode(e.numbered, e.value, cause, 0, e.time) for e in events
                ):
                    await self._link.send(asdu)
                self._link.async_group.spawn(self._confirm, events, switches)
            for answer in answers:
                await self._link.send(answer)
            if request:
                await asyncio.sleep(_TICK_S)

    def _note_switch(self, _: bool) -> None:
        """The library discards what is sent during a stop, so what is unconfirmed goes again."""
        self._switches += 1
        self._sent = -1

    async def _confirm(self, events: list[PointEvent], switches: int) -> None:
        with suppress(ConnectionError):
            await self._link.drain(wait_ack=True)
            if switches == self._switches and self._link.is_open:
                self._queue.confirm(events)

    def _answer(self, request: bytes) -> list[bytes]:
        """Return the ASDUs that answer one. It is mirrored as it came, as its type may be any."""
        if len(request) < _HEADER_BYTES + 3:
            raise ValueError("the ASDU is too short")
        kind, _, cause, originator = request[:4]
        station = int.from_bytes(request[4:_HEADER_BYTES], "little")
        is_for_all = station == _ALL_STATIONS and kind in (_C_IC_NA, _C_CS_NA)

        def mirror(new_cause: int) -> bytes:
            own = (self._address if is_for_all else station).to_bytes(2, "little")
            flagged = bytes([cause & _TEST_BIT | new_cause, originator])
            return request[:2] + flagged + own + request[_HEADER_BYTES:]

        if station != self._address and not is_for_all:
            return [mirror(_NEGATIVE_BIT | _UNKNOWN_STATION)]
        if kind not in _CAUSES:
            return [mirror(_NEGATIVE_BIT | _UNKNOWN_TYPE)]
        if cause & ~_TEST_BIT != _CAUSES[kind]:
            return [mirror(_NEGATIVE_BIT | _UNKNOWN_CAUSE)]
        values = self._table.values.items()
        if kind == _C_RD_NA:
            address = int.from_bytes(request[_HEADER_BYTES:], "little")
            found = [(own, value) for own, value in values if own.address == address]
            read = [self._encode(*own, iec104.DataResCause.REQUEST, originator) for own in found]
            return read or [mirror(_NEGATIVE_BIT | _UNKNOWN_OBJECT)]
        if kind == _C_IC_NA and request[-1] == _STATION_INTERROGATION:
            asked = iec104.DataResCause.INTERROGATED_STATION
            by_type = sorted(values, key=lambda pair: pair[0].point.is_binary)
            points = _pack(self._encode(own, value, asked, originator) for own, value in by_type)
            return [mirror(_CONFIRMATION), *points, mirror(_TERMINATION)]
        return [mirror(_CONFIRMATION if kind == _C_TS_TA else _NEGATIVE_BIT | _CONFIRMATION)]

    def _encode(
        self,
        numbered: NumberedPoint,
        value: PointValue,
        cause: iec104.DataResCause,
        originator: int,
        time: float | None = None,
    ) -> bytes:
        is_bad = not value.is_good
        flags = {"invalid": is_bad, "not_topical": is_bad, "substituted": False, "blocked": False}
        if numbered.point.is_binary:
            state = iec104.SingleValue(int(value.value))
            data = iec104.SingleData(state, iec104.IndicationQuality(**flags))
        else:
            quality = iec104.MeasurementQuality(**flags, overflow=False)
            data = iec104.FloatingData(iec104.FloatingValue(value.value), quality)
        message = iec104.DataMsg(
            is_test=False,
            originator_address=originator,
            asdu_address=self._address,
            io_address=numbered.address,
            data=data,
            time=None if time is None else _stamp(time),
            cause=cause,
        )
        (asdu,) = self._encoder.encode([message])
        return bytes(asdu)


def _pack(asdus: Iterable[bytes]) -> Iterator[bytes]:
    """Join ASDUs of one object each, as the library does not, to save round trips."""
    for header, alike in groupby(asdus, lambda asdu: asdu[:_HEADER_BYTES]):
        objects = [asdu[_HEADER_BYTES:] for asdu in alike]
        most = (_ASDU_BYTES - _HEADER_BYTES) // len(objects[0])
        for start in range(0, len(objects), most):
            own = objects[start : start + most]
            yield bytes([header[0], len(own)]) + header[2:] + b"".join(own)


def _stamp(time: float) -> iec104.Time:
    """Return the time in UTC, where the library's own function gives the host's local time."""
    moment = datetime.fromtimestamp(time, UTC)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * moment.second + moment.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=moment.minute,
        summer_time=False,
        hours=moment.hour,
        day_of_week=moment.isoweekday(),
        day_of_month=moment.day,
        months=moment.month,
        years=moment.year % 100,
    )
