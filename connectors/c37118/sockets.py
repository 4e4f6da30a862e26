"""This module opens the plain sockets of a client, which are read with no transport between."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.connectors.tls import find_peers
from modewatch.schemas.settings.gateway import Address

_UDP_BUFFER_BYTES = 1 << 23  # the kernel grants up to net.core.rmem_max


async def open_link(address: Address, timeout_s: float) -> tuple[socket.socket, Any]:
    """Return a socket for the first of the host's addresses that serves, and that address."""
    kind = socket.SOCK_STREAM if address.transport == "tcp" else socket.SOCK_DGRAM
    *others, (last_family, last_peer) = await find_peers(address, kind)
    for family, peer in others:
        with suppress(OSError):
            return await _open(address, family, peer, timeout_s), peer
    return await _open(address, last_family, last_peer, timeout_s), last_peer


async def _open(address: Address, family: int, peer: Any, timeout_s: float) -> socket.socket:
    if address.transport == "udp-listen":
        return bind_udp(family, peer)
    if address.transport == "udp":
        # Left unconnected, since a device may answer from another port than it listens on.
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(peer)  # sends nothing, but picks our address on the way to it
            return bind_beside(probe, address.local_port)
    with _open_socket(family, socket.SOCK_STREAM) as link:
        async with asyncio.timeout(timeout_s):
            await asyncio.get_running_loop().sock_connect(link, peer)
    return link


def bind_beside(link: socket.socket, port: int) -> socket.socket:
    """Bind a UDP port on the address of ours from which `link` reaches its device."""
    own, _, *scope = link.getsockname()
    try:
        return bind_udp(link.family, (own, port, *scope))
    except OSError as error:
        raise OSError(f"cannot listen on UDP port {port}: {describe_socket_error(error)}") from None


def bind_udp(family: int, own: Any) -> socket.socket:
    with _open_socket(family, socket.SOCK_DGRAM) as link:
        with suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        link.bind(own)
    return link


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
