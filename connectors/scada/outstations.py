"""The outstations listen for masters, on a thread of their own that takes no lock of the monitor's.

Another thread offers them the points' values. If it stops doing so, their quality turns bad.
"""

import asyncio
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from ipaddress import ip_address
from typing import NamedTuple

from modewatch.connectors.scada.numbering import NumberedPoint
from modewatch.connectors.scada.points import Point, PointValue
from modewatch.connectors.scada.table import EventQueue, PointTable
from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.scada import ScadaSettings

_TITLES = {"dnp3": "DNP3", "iec104": "IEC 60870-5-104"}  # by the name of its module and its extra
_TICK_S = 0.1
_FRESH_S = 3.0  # values that are older than this have bad quality
_LAST_EVENTS_S = 2.0  # at a stop, for masters to learn of it
_ACCEPT_EVERY_S = 0.02  # so that a flood of connections takes little from the monitor
_MOST_CONNECTIONS = 4  # of one master by one protocol; a further one replaces the oldest
_ALONE_S = 60.0  # with no master, before that is a trouble
_SHOWN_S = 60.0

Serve = Callable[[socket.socket, ScadaSettings, PointTable, EventQueue], Awaitable[None]]


class _Offer(NamedTuple):
    points: Sequence[NumberedPoint]
    values: Mapping[Point, PointValue]
    made: float  # on the monotonic clock


class Outstations:
    """`note_trouble` is told what is wrong, and an empty string when nothing is."""

    def __init__(self, settings: ScadaSettings, note_trouble: Callable[[str], None]) -> None:
        self._settings, self._note_trouble = settings, note_trouble
        ports = {"dnp3": settings.dnp3_port, "iec104": settings.iec104_port}
        self._ports = {protocol: port for protocol, port in ports.items() if port}
        self._serves = {protocol: _import_protocol(protocol) for protocol in self._ports}
        self._table = PointTable(settings, self._ports)
        self.offer((), {})
        self._ending = threading.Event()
        self._connections: dict[tuple[str, str], list[asyncio.Task[None]]] = {}
        self._connected_at = dict.fromkeys(self._ports, time.monotonic())
        self._incident, self._incident_at = "", -_SHOWN_S

    def offer(self, points: Sequence[NumberedPoint], values: Mapping[Point, PointValue]) -> None:
        """Hand over the present values, from any thread."""
        self._offer = _Offer(points, values, time.monotonic())

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            listeners = {name: stack.enter_context(self._listen(name)) for name in self._ports}
            thread = threading.Thread(target=self._run, args=[listeners], daemon=True)
            thread.start()
            try:
                yield
            finally:
                self._ending.set()
                thread.join(2 * _LAST_EVENTS_S)

    def _listen(self, protocol: str) -> socket.socket:
        host, port = self._settings.host, self._ports[protocol]
        try:
            family = socket.AF_INET6 if ip_address(host).version == 6 else socket.AF_INET
            listener = socket.create_server((host, port), family=family)
        except OSError as error:
            place = f"{_TITLES[protocol]} on {host}, port {port}"
            raise InputError(f"cannot serve {place}: {describe_socket_error(error)}") from None
        listener.setblocking(False)
        return listener

    def _run(self, listeners: dict[str, socket.socket]) -> None:
        """A failure closes every connection, which an EMS shows as bad quality."""
        try:
            asyncio.run(self._serve_all(listeners))
        except Exception as error:
            self._note_trouble(f"no master is served, after a failure with {type(error).__name__}")
        finally:
            for listener in listeners.values():
                listener.close()

    async def _serve_all(self, listeners: dict[str, socket.socket]) -> None:
        accepting = [asyncio.create_task(self._accept(*pair)) for pair in listeners.items()]
        taken = None
        while not self._ending.is_set():
            offer = self._offer
            is_stale = time.monotonic() - offer.made > _FRESH_S
            if is_stale:
                self._table.invalidate(time.time())
            elif offer is not taken:
                self._table.update(offer.points, offer.values, time.time())
                taken = offer
            self._note_trouble("; ".join(self._list_troubles(is_stale)))
            failed, _ = await asyncio.wait(accepting, timeout=_TICK_S)
            for task in failed:
                task.result()
        self._table.invalidate(time.time())
        deadline = time.monotonic() + _LAST_EVENTS_S
        while not self._table.is_delivered() and time.monotonic() < deadline:
            await asyncio.sleep(_TICK_S)

    def _list_troubles(self, is_stale: bool) -> Iterator[str]:
        now = time.monotonic()
        if is_stale:
            yield "the points are not being updated, so they all have bad quality"
        for (protocol, _), connections in self._connections.items():
            if connections:
                self._connected_at[protocol] = now
        for protocol, connected_at in self._connected_at.items():
            if now - connected_at > _ALONE_S:
                yield f"no master is connected by {_TITLES[protocol]}"
        if now - self._incident_at < _SHOWN_S:
            yield self._incident

    def _note_incident(self, incident: str) -> None:
        """Only one is told at a time, or a stranger could fill the log."""
        if time.monotonic() - self._incident_at >= _SHOWN_S:
            self._incident, self._incident_at = incident, time.monotonic()

    async def _accept(self, protocol: str, listener: socket.socket) -> None:
        while True:
            await asyncio.sleep(_ACCEPT_EVERY_S)
            try:
                connection, (master, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                self._note_incident(f"a connection failed: {describe_socket_error(error)}")
                continue
            if master not in self._settings.masters:
                connection.close()
                self._note_incident(f"a connection from {master} was refused, as it is not listed")
                continue
            own = self._connections.setdefault((protocol, master), [])
            own.append(task := asyncio.create_task(self._answer(protocol, master, connection)))
            task.add_done_callback(own.remove)
            for oldest in own[:-_MOST_CONNECTIONS]:
                oldest.cancel()

    async def _answer(self, protocol: str, master: str, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._table.open_queue(protocol, master) as queue:
                await self._serves[protocol](connection, self._settings, self._table, queue)
        except ConnectionError:
            pass
        except Exception as error:
            cause = f"its {_TITLES[protocol]} failed with {type(error).__name__}"
            self._note_incident(f"the master at {master} was cut off, as {cause}")
        finally:
            connection.close()


def _import_protocol(protocol: str) -> Serve:
    try:
        return import_module(f"modewatch.connectors.scada.{protocol}").serve_master
    except ImportError:
        raise InputError(
            f"scada.{protocol}_port: {_TITLES[protocol]} needs the {protocol} extra;"
            f" in the clone, run pip install -e '.[{protocol}]'"
        ) from None
