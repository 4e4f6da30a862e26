"""A subscription is given its connection to a publisher here."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from modewatch.connectors.sttp.subscription import Subscription
from modewatch.connectors.tls import open_connection
from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.gateway import Address, GatewaySettings

_TURN_BYTES = 1 << 14  # decoded before the other devices have their turn
_TICK_S = 0.05
_LINGER_S = 0.3  # since word that the past is sent can overtake its last packets


async def follow_subscription(
    subscription: Subscription,
    address: Address,
    settings: GatewaySettings,
    deliver: Callable[[list[Frames]], None],
) -> None:
    """Deliver frames until the publisher says that all are sent, which live data never is.

    A lost or silent connection is an OSError, and what cannot be used is an InputError.
    """
    reader, writer = await open_connection(address, settings)
    began_at, data = time.monotonic(), b""
    try:
        while True:
            if frames := subscription.take(data, now := time.monotonic()):
                deliver(frames)
            if subscription.is_complete and not data and now - subscription.heard_at > _LINGER_S:
                return
            if now - max(began_at, subscription.heard_at) > settings.silence_s:
                cause = subscription.explain_silence()
                raise TimeoutError(f"no samples for {settings.silence_s:g} s: {cause}")
            if subscription.commands:
                writer.write(bytes(subscription.commands))
                subscription.commands.clear()
                async with asyncio.timeout(settings.silence_s):
                    await writer.drain()
            data = await _read(reader)
            if reader.at_eof() and not data:
                if subscription.is_complete:
                    return
                raise ConnectionError("the publisher closed the connection")
    finally:
        writer.transport.abort()


async def _read(reader: asyncio.StreamReader) -> bytes:
    """Return what comes within a tick, so that frames that lack a signal do not wait for ever."""
    await asyncio.sleep(0)  # a read of what is buffered would give no other task a turn
    with suppress(TimeoutError):
        async with asyncio.timeout(_TICK_S):
            return await reader.read(_TURN_BYTES)
    return b""
