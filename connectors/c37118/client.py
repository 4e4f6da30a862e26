"""A client keeps a device streaming, over TCP, commanded UDP or spontaneous UDP."""

import asyncio
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from modewatch.connectors.c37118.decoder import Decoder
from modewatch.connectors.c37118.device_client import DeviceClient, describe_failure
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.wire import Command, Splitter, command_frame
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.gateway import Address, GatewaySettings

_TURN_BYTES = 1 << 17  # read from one device before the others have their turn
_TURN_DATAGRAMS = 2000
_UDP_BUFFER_BYTES = 1 << 23  # the kernel grants up to net.core.rmem_max
_MAX_SENDERS = 100  # with a frame half sent


class Client(DeviceClient):
    """This client speaks C37.118."""

    def __init__(
        self,
        address: Address,
        settings: GatewaySettings,
        names: Names,
        deliver: Callable[[list[Frames]], None],
        say: Callable[[str], None],
    ) -> None:
        super().__init__(address, settings, names, deliver, say)
        self._decoder = Decoder(self.counters, self._name, self._report)
        self._splitters: dict[Any, Splitter] = {}
        self._heard_at = time.monotonic()
        self._asked_at: dict[Command, float] = {}
        self._peer: Any = None  # where UDP commands go
        self._fault: asyncio.Future[None]
        # A port that we cannot listen on is the user's mistake, so it is found out at once.
        self._listener = self._listen() if address.transport == "udp-listen" else None

    async def _follow(self) -> None:
        with self._listener or await self._connect() as link:
            self._listener = None
            await self._stream(link)

    async def _connect(self) -> socket.socket:
        address, loop = self.address, asyncio.get_running_loop()
        kind = socket.SOCK_STREAM if address.transport == "tcp" else socket.SOCK_DGRAM
        try:  # a number need not queue behind others' slow names
            found = socket.getaddrinfo(
                address.host, address.port, 0, kind, 0, socket.AI_NUMERICHOST
            )
        except socket.gaierror:
            found = await loop.getaddrinfo(address.host, address.port, type=kind)
        *others, last = found
        for family, *_, peer in others:
            with suppress(OSError):
                return await self._open(family, kind, peer)
        return await self._open(last[0], kind, last[-1])

    async def _open(self, family: int, kind: int, peer: Any) -> socket.socket:
        if self.address.transport == "udp-listen":
            return _bind_udp(family, peer)
        if kind == socket.SOCK_DGRAM:
            # Left unconnected, since a device may answer from another port than it listens on.
            with socket.socket(family, kind) as probe:
                probe.connect(peer)  # sends nothing, but picks our address on the way to it
                own, _, *scope = probe.getsockname()
            self._peer = peer
            return _bind_udp(family, (own, self.address.local_port, *scope))
        with _open_socket(family, kind) as link:
            async with asyncio.timeout(self._settings.silence_s):
                await asyncio.get_running_loop().sock_connect(link, peer)
        return link

    def _listen(self) -> socket.socket:
        host, port = self.address.host, self.address.port
        try:
            family, *_, own = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
            return _bind_udp(family, own)
        except OSError as error:
            raise InputError(
                f"cannot listen on {self.address}: {describe_failure(error)}"
            ) from None

    async def _stream(self, link: socket.socket) -> None:
        loop, settings = asyncio.get_running_loop(), self._settings
        self._fault, self._asked_at, self._heard_at = loop.create_future(), {}, time.monotonic()
        frames_before = self.counters.frames_in
        read = self._read_stream if link.type == socket.SOCK_STREAM else self._read_datagrams
        loop.add_reader(link, self._on_readable, link, read)
        try:
            while not self._fault.done():
                silent_s = time.monotonic() - self._heard_at
                if silent_s > settings.silence_s:
                    self._give_up(self.counters.frames_in > frames_before)
                self._prompt(link, start=silent_s >= settings.request_s)
                await asyncio.wait([self._fault], timeout=settings.request_s)
            self._fault.result()
        finally:
            loop.remove_reader(link)
            if self._peer:  # or it would go on sending for ever
                with suppress(OSError):
                    self._command(link, Command.STOP)
            for splitter in self._splitters.values():
                splitter.discard()
            self._splitters.clear()
            self._decoder.forget()

    def _give_up(self, data_came: bool) -> None:
        cause = f"no samples for {self._settings.silence_s:g} s"
        if self._decoder.wants_config and data_came:
            cause += ": data comes, but no CFG-2 that fits it"
        if self.address.transport == "udp-listen":
            self.counters.connected, self._heard_at = False, time.monotonic()
            return self._report(cause)
        if self._decoder.wants_config and not data_came:
            cause += ": no usable answer to the request for CFG-2; check the port and the IDCODE"
        raise TimeoutError(cause)

    def _prompt(self, link: socket.socket, start: bool = False) -> None:
        """Ask for what is lacking. Some devices send their CFG-2 only once they are started."""
        if self.address.transport == "udp-listen":
            return
        if self._decoder.wants_config:
            self._command(link, Command.CFG_2)
        if start or not (self._decoder.wants_config or Command.START in self._asked_at):
            self._command(link, Command.START)

    def _command(self, link: socket.socket, command: Command) -> None:
        now = time.monotonic()
        if command in self._asked_at and now - self._asked_at[command] < self._settings.request_s:
            return
        self._asked_at[command] = now
        frame = command_frame(command, self.address.idcode or 0, int(time.time()))
        if self._peer:
            link.sendto(frame, self._peer)
        else:
            link.sendall(frame)

    def _on_readable(
        self, link: socket.socket, read: Callable[[socket.socket], list[Frames]]
    ) -> None:
        try:
            if readings := read(link):
                self._heard_at = time.monotonic()
                self._pass_on(readings)
            if self._decoder.wants_config or not readings:
                self._prompt(link)
        except Exception as error:  # `run` decides: it outlives the network's faults, but not ours
            if not self._fault.done():
                self._fault.set_exception(error)

    def _read_stream(self, link: socket.socket) -> list[Frames]:
        try:
            data = link.recv(_TURN_BYTES)
        except BlockingIOError:
            return []
        if not data:
            raise ConnectionError("the device closed the connection")
        if not self._splitters:
            self._splitters[None] = Splitter(self.counters)
        return self._decoder.take(self._splitters[None].feed(data))

    def _read_datagrams(self, link: socket.socket) -> list[Frames]:
        readings, size, idcode = [], 0, self.address.idcode
        for _ in range(_TURN_DATAGRAMS):
            try:
                data, sender = link.recvfrom(0xFFFF)
            except BlockingIOError:
                break
            except ConnectionResetError:  # on Windows, an earlier command found its port closed
                continue
            if self._peer and sender[0] != self._peer[0]:
                self.counters.bad_bytes += len(data)
                continue
            splitter = self._splitters.pop(sender, None) or Splitter(self.counters)
            frames = splitter.feed_datagram(data)
            if splitter.rest:
                self._splitters[sender] = splitter
                if len(self._splitters) > _MAX_SENDERS:
                    self._splitters.pop(next(iter(self._splitters))).discard()
            if idcode is not None and not self._peer:
                frames = [frame for frame in frames if int.from_bytes(frame[4:6]) == idcode]
            readings += self._decoder.take(frames, "" if self._peer else sender[0])
            if (size := size + len(data)) > _TURN_BYTES:
                break
        return readings


@contextmanager
def _open_socket(family: int, kind: int) -> Iterator[socket.socket]:
    """Yield a non-blocking socket, which is closed only if setting it up fails."""
    link = socket.socket(family, kind)
    try:
        link.setblocking(False)
        yield link
    except BaseException:
        link.close()
        raise


def _bind_udp(family: int, own: Any) -> socket.socket:
    with _open_socket(family, socket.SOCK_DGRAM) as link:
        with suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        link.bind(own)
    return link
