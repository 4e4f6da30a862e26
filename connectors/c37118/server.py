"""Simulated devices serve the network. Like real ones, they keep nothing for an absent client."""

import asyncio
import math
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

from modewatch.connectors.c37118.config import encode_config
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.playback import Playback
from modewatch.connectors.c37118.wire import HEAD, Command, FrameType, Splitter, seal
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.gateway import Address

_PATIENCE_S = 10  # for the other devices' clients, once one has been started
_CONFIG_EVERY_S = 60  # of spontaneous UDP
_MAX_UNSENT_BYTES = 16_000_000  # a client that is further behind is cut off
_MAX_UDP_CLIENTS = 16
_HEADER = b"Simulated by modewatch. This is no real device."


@dataclass(frozen=True)
class Service:
    """A service says where and how devices play.

    With "udp-listen", the host and port are where the devices send to.
    """

    transport: str
    host: str
    port: int  # the first device's, and the others follow; 0 takes any that are free
    speed: float = 1.0  # times real time
    now: bool = False  # move the clock to the present, by whole seconds
    drop_at_s: Sequence[float] = ()  # after the start, when the first device loses its clients


class _Device(asyncio.DatagramProtocol):
    def __init__(self, playback: Playback) -> None:
        self.playback, self.next_frame = playback, playback.frames.start
        self.connections: set[asyncio.WriteTransport] = set()
        self.started: dict[Any, Callable[[bytes], None]] = {}  # by connection or UDP address
        self.datagrams: asyncio.DatagramTransport | None = None

    def obey(self, frames: list[bytes], client: Any, send: Callable[[bytes], None]) -> None:
        config = self.playback.config
        for frame in frames:
            if frame[1] >> 4 != FrameType.COMMAND or HEAD.unpack_from(frame)[3] != config.idcode:
                continue
            match int.from_bytes(frame[HEAD.size : HEAD.size + 2]):
                case Command.STOP:
                    self.started.pop(client, None)
                case Command.START:
                    self.started[client] = send
                case Command.HEADER:
                    send(seal(FrameType.HEADER, config.idcode, 0, 0, _HEADER))
                case Command.CFG_1:
                    send(encode_config(config, kind=FrameType.CFG_1))
                case Command.CFG_2:
                    send(self.playback.config_frame)

    def datagram_received(self, data: bytes, client: Any) -> None:
        self.obey(Splitter(DeviceCounters()).feed(data), client, self.sender(client))
        if len(self.started) > _MAX_UDP_CLIENTS:
            del self.started[next(iter(self.started))]

    def sender(self, client: Any) -> Callable[[bytes], None]:
        datagrams = self.datagrams
        assert datagrams
        return lambda frame: datagrams.sendto(frame, client)

    def drop_clients(self) -> None:
        self.started.clear()
        for connection in list(self.connections):
            connection.close()


class _Connection(asyncio.Protocol):
    def __init__(self, device: _Device) -> None:
        self._device, self._splitter = device, Splitter(DeviceCounters())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.WriteTransport, transport)
        self._device.connections.add(self._transport)

    def data_received(self, data: bytes) -> None:
        self._device.obey(self._splitter.feed(data), self, self._send)

    def connection_lost(self, error: Exception | None) -> None:
        self._device.connections.discard(self._transport)
        self._device.started.pop(self, None)

    def _send(self, frame: bytes) -> None:
        if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(frame)


async def serve(
    playbacks: Sequence[Playback],
    service: Service,
    announce: Callable[[list[Address]], None],
    stopped: Callable[[], bool] = lambda: False,
) -> bool:
    """Play once, from when every device has been started, and tell whether the end was reached."""
    devices = [_Device(playback) for playback in playbacks]
    start_s = min(p.frames.start / p.config.rate_hz for p in playbacks)
    end_s = max(p.frames.stop / p.config.rate_hz for p in playbacks)
    if not (service.now or 0 <= start_s <= end_s < 2**32):
        raise InputError("C37.118 has no times before 1970 or after 2105; use --now")
    listeners: list[asyncio.Server | asyncio.DatagramTransport] = []
    try:
        announce([await _open(device, service, i, listeners) for i, device in enumerate(devices)])
        while not (stopped() or any(device.started for device in devices)):
            await asyncio.sleep(0.01)
        deadline = time.monotonic() + _PATIENCE_S
        while not (stopped() or all(d.started for d in devices) or time.monotonic() > deadline):
            await asyncio.sleep(0.01)
        return await _play(devices, service, start_s, stopped)
    finally:
        for listener in listeners:
            listener.close()
        for device in devices:
            device.drop_clients()
        deadline = time.monotonic() + _PATIENCE_S
        while any(d.connections for d in devices) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)  # until they have sent what they hold


async def _open(device: _Device, service: Service, number: int, listeners: list[Any]) -> Address:
    loop, host, idcode = asyncio.get_running_loop(), service.host, device.playback.config.idcode
    spontaneous = service.transport == "udp-listen"
    port = service.port if spontaneous else service.port and service.port + number
    try:
        family, *_, place = (await loop.getaddrinfo(host, port, type=socket.SOCK_DGRAM))[0]
        if service.transport == "tcp":
            server = await loop.create_server(lambda: _Connection(device), str(place[0]), port)
            listeners.append(server)
            return Address("tcp", host, server.sockets[0].getsockname()[1], idcode)
        end = {"remote_addr" if spontaneous else "local_addr": place[:2]}
        device.datagrams, _ = await loop.create_datagram_endpoint(
            lambda: device, family=family, **cast(Any, end)
        )
    except (OSError, OverflowError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot use {host} port {port}: {cause}") from None
    listeners.append(device.datagrams)
    if spontaneous:
        device.started[None] = device.sender(None)
        return Address("udp-listen", host, port)
    return Address("udp", host, device.datagrams.get_extra_info("sockname")[1], idcode)


async def _play(
    devices: list[_Device], service: Service, start_s: float, stopped: Callable[[], bool]
) -> bool:
    began, shift_s = time.monotonic(), 0
    if service.now:
        step_s = max(1, *(-device.playback.config.data_rate for device in devices))
        shift_s = step_s * math.ceil((time.time() - start_s) / step_s)
        began += start_s + shift_s - time.time()
    drops = sorted(service.drop_at_s)
    while playing := [d for d in devices if d.next_frame < d.playback.frames.stop]:
        time_s = min(d.next_frame / d.playback.config.rate_hz for d in playing)
        due = began + (time_s - start_s) / service.speed
        await asyncio.sleep(min(max(due - time.monotonic(), 0), 0.1))
        if stopped():
            return False
        if due - time.monotonic() > 0.002:
            continue
        if drops and time_s - start_s >= drops[0]:
            del drops[0]
            devices[0].drop_clients()
        for device in playing:
            playback, index = device.playback, device.next_frame
            if index / playback.config.rate_hz > time_s:
                continue
            device.next_frame += 1
            frames = [playback.frame(index, shift_s)] if device.started else []
            since_config = (index - playback.frames.start) % math.ceil(
                _CONFIG_EVERY_S * playback.config.rate_hz
            )
            if service.transport == "udp-listen" and not since_config:
                frames.insert(0, playback.config_frame)
            for send in list(device.started.values()):
                for frame in frames:
                    send(frame)
    return True
