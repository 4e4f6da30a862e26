"""A client keeps a device streaming, over TCP, TLS, UDP, or TCP for commands and UDP for data."""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from modewatch.connectors.c37118.config import Config
from modewatch.connectors.c37118.decoder import Decoder
from modewatch.connectors.c37118.device_client import DeviceClient, describe_failure
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.other_protocols import (
    TELLING_BYTES,
    describe_protocol,
    name_protocol,
)
from modewatch.connectors.c37118.sockets import bind_beside, bind_udp, open_link
from modewatch.connectors.c37118.stream import list_names
from modewatch.connectors.c37118.wire import Command, Splitter, command_frame
from modewatch.connectors.tls import open_connection
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.gateway import Address, GatewaySettings

_TURN_BYTES = 1 << 17  # read from one device before the others have their turn
_TURN_DATAGRAMS = 2000
_MAX_SENDERS = 100  # with a frame half sent
_CHECK_ADDRESS = "check the port and the IDCODE, and whether it needs tls:// or sttp://"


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
        self._decoder = Decoder(self.counters, self._announce, self._report)
        self._splitter = Splitter(self.counters)  # of the connection
        self._splitters: dict[Any, Splitter] = {}  # of datagrams, by sender
        self._asked_at: dict[Command, float] = {}
        self._wanting_since = math.inf  # a configuration
        self._send: Callable[[bytes], object] | None = None  # a listener gives no commands
        self._host = ""  # the only one whose datagrams are read, if any
        self._fault: asyncio.Future[None]
        self._begin_silence()
        self._hint = ""
        # A port that we cannot listen on is the user's mistake, so it is found out at once.
        self._listener = self._listen() if address.transport == "udp-listen" else None

    def explain_silence(self) -> str:
        return self.failure or self._hint

    def _announce(self, config: Config, origin: str) -> list[str]:
        names = self._name(config, origin)
        self._report(f"{list_names(names)} at {config.rate_hz:g} frames/s")
        return names

    def _listen(self) -> socket.socket:
        host, port = self.address.host, self.address.port
        try:
            family, *_, own = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
            return bind_udp(family, own)
        except OSError as error:
            raise InputError(
                f"cannot listen on {self.address}: {describe_failure(error)}"
            ) from None

    async def _follow(self) -> None:
        self._fault, self._asked_at = asyncio.get_running_loop().create_future(), {}
        with ExitStack() as stack:
            stack.callback(self._forget)
            await (self._attach_tls(stack) if self.address.tls else self._attach(stack))
            self._begin_silence()
            try:
                await self._keep_streaming()
            except ConnectionError as error:
                raise ConnectionError(self._explain_hang_up(describe_failure(error))) from None

    async def _attach(self, stack: ExitStack) -> None:
        """Open the sockets and start to read them, until the stack closes."""
        address, loop = self.address, asyncio.get_running_loop()

        def watch(link: socket.socket, read: Callable[[socket.socket], list[Frames]]) -> None:
            stack.enter_context(link)
            loop.add_reader(link, self._handle, read, link)
            stack.callback(loop.remove_reader, link)

        if listener := self._listener:
            self._listener = None
            watch(listener, self._read_datagrams)
            return
        link, peer = await open_link(address, self._settings.silence_s)
        watch(link, self._read_stream if address.transport == "tcp" else self._read_datagrams)
        if address.transport == "tcp":
            self._send, self._host = link.sendall, peer[0]
            if address.local_port:
                watch(bind_beside(link, address.local_port), self._read_datagrams)
        elif address.transport == "udp":
            self._send, self._host = lambda frame: link.sendto(frame, peer), peer[0]
            stack.callback(self._stop_device)

    async def _attach_tls(self, stack: ExitStack) -> None:
        reader, writer = await open_connection(self.address, self._settings)

        async def read() -> None:
            try:
                while not self._fault.done():
                    self._handle(self._take_bytes, await reader.read(_TURN_BYTES))
            except OSError as error:
                self._fail(error)

        self._send = writer.write
        stack.callback(writer.transport.abort)
        stack.callback(asyncio.create_task(read()).cancel)

    def _stop_device(self) -> None:
        """Stop a UDP device, which would go on sending for ever."""
        with suppress(OSError):
            self._command(Command.STOP)

    def _forget(self) -> None:
        for splitter in self._splitter, *self._splitters.values():
            splitter.discard()
        self._splitter, self._splitters = Splitter(self.counters), {}
        self._decoder.forget()
        self._wanting_since = math.inf

    async def _keep_streaming(self) -> None:
        settings = self._settings
        while not self._fault.done():
            silent_s = time.monotonic() - self._heard_at
            is_overdue = silent_s >= settings.request_s
            self._hint = self._guess_cause() if is_overdue else ""
            if silent_s > settings.silence_s:
                self._give_up()
            self._prompt(start=is_overdue)
            await asyncio.wait([self._fault], timeout=settings.request_s)
        self._fault.result()

    def _begin_silence(self) -> None:
        """Start anew to gather the signs of why no samples come."""
        self._heard_at, self._frames_before = time.monotonic(), self.counters.frames_in
        self._unread = b""  # the first bytes that completed no frame
        self._stranger = ""  # a host other than the device's that has sent datagrams

    def _give_up(self) -> None:
        cause = f"no samples for {self._settings.silence_s:g} s"
        if hint := self._guess_cause():
            cause += f": {hint}"
        if self._send:
            raise TimeoutError(cause)
        self.counters.connected, self.failure = False, cause
        self._begin_silence()
        self._report(cause)

    def _guess_cause(self) -> str:
        address, decoder = self.address, self._decoder
        if protocol := name_protocol(self._unread):
            return describe_protocol(protocol)
        if decoder.wants_config and decoder.refusal:
            return decoder.refusal
        if self.counters.frames_in > self._frames_before:
            return "data comes, but no CFG-2 or CFG-3 that fits it" if decoder.wants_config else ""
        if self._stranger:
            return f"datagrams come from {self._stranger}, which is not the device's address"
        if not self._send:
            return "what comes is not C37.118" if self._unread else ""
        if decoder.wants_config and not decoder.has_open_offer:
            return "no usable answer to the requests for CFG-2 and CFG-3; " + _CHECK_ADDRESS
        if self.has_streamed or address.tls:
            return ""
        if address.local_port:
            return f"a configuration came, but no data to our UDP port {address.local_port}"
        return (
            "a configuration came, but no data; if the device sends that by UDP to our port N,"
            " add ?local_port=N to the address"
        )

    def _explain_hang_up(self, cause: str) -> str:
        if protocol := name_protocol(self._unread):
            return describe_protocol(protocol)
        if self.has_streamed or not self._decoder.wants_config:
            return cause
        if self.address.tls:
            return f"{cause}; check the IDCODE, and whether it wants a client certificate"
        return f"{cause}; {_CHECK_ADDRESS}"

    def _prompt(self, start: bool = False) -> None:
        """Ask for what is lacking. Some devices send their CFG-2 only once they are started."""
        if not self._send:
            return
        decoder, now = self._decoder, time.monotonic()
        self._wanting_since = min(self._wanting_since, now) if decoder.wants_config else math.inf
        if decoder.wants_config:
            self._command(Command.CFG_3 if decoder.uses_cfg_3 else Command.CFG_2)
        if start or not (decoder.wants_config or Command.START in self._asked_at):
            self._command(Command.START)
        if now - self._wanting_since >= self._settings.request_s and not decoder.has_open_offer:
            self._command(Command.CFG_2)
            self._command(Command.CFG_3)

    def _command(self, command: Command) -> None:
        now = time.monotonic()
        if self._send and now - self._asked_at.get(command, -math.inf) >= self._settings.request_s:
            self._asked_at[command] = now
            self._send(command_frame(command, self.address.idcode or 0, int(time.time())))

    def _handle(self, read: Callable[[Any], list[Frames]], source: Any) -> None:
        try:
            if readings := read(source):
                self._begin_silence()
                self._hint, self._wanting_since = "", math.inf
                self._pass_on(readings)
            if self._decoder.wants_config or not readings:
                self._prompt()
        except Exception as error:  # `run` decides: it outlives the network's faults, but not ours
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if not self._fault.done():
            self._fault.set_exception(error)

    def _read_stream(self, link: socket.socket) -> list[Frames]:
        try:
            return self._take_bytes(link.recv(_TURN_BYTES))
        except BlockingIOError:
            return []

    def _take_bytes(self, data: bytes) -> list[Frames]:
        if not data:
            raise ConnectionError("the device closed the connection")
        if not (frames := self._splitter.feed(data)):
            self._keep_unread(data)
        return self._decoder.take(frames)

    def _keep_unread(self, data: bytes) -> None:
        self._unread += data[: TELLING_BYTES - len(self._unread)]

    def _read_datagrams(self, link: socket.socket) -> list[Frames]:
        readings, size, idcode = [], 0, self.address.idcode
        for _ in range(_TURN_DATAGRAMS):
            try:
                data, sender = link.recvfrom(0xFFFF)
            except BlockingIOError:
                break
            except ConnectionResetError:  # on Windows, an earlier command found its port closed
                continue
            if self._host and sender[0] != self._host:
                self.counters.bad_bytes += len(data)
                self._stranger = sender[0]
                continue
            splitter = self._splitters.pop(sender, None) or Splitter(self.counters)
            if not (frames := splitter.feed_datagram(data)):
                self._keep_unread(data)
            if splitter.is_midway:
                self._splitters[sender] = splitter
                if len(self._splitters) > _MAX_SENDERS:
                    self._splitters.pop(next(iter(self._splitters))).discard()
            if idcode is not None and not self._host:
                frames = [frame for frame in frames if int.from_bytes(frame[4:6]) == idcode]
            readings += self._decoder.take(frames, "" if self._host else sender[0])
            if (size := size + len(data)) > _TURN_BYTES:
                break
        return readings
