"""The clients of all protocols connect again, name PMUs and report their troubles in this way."""

import asyncio
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from modewatch.connectors.c37118.config import Config, Coordinates
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.connectors.tls import make_tls_context
from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.gateway import Address, GatewaySettings

_MOST_MESSAGES, _MESSAGE_SPAN_S = 20, 60


class DeviceClient(ABC):
    """A client reads one device, and passes its samples to `deliver`.

    `run` never ends, and raises nothing for what a device does.
    """

    def __init__(
        self,
        address: Address,
        settings: GatewaySettings,
        names: Names,
        deliver: Callable[[list[Frames]], None],
        say: Callable[[str], None],
    ) -> None:
        self.address, self.counters = address, DeviceCounters()
        self.has_streamed = False
        self.coordinates: dict[str, Coordinates] = {}  # by PMU; replaced whole, for other threads
        self.sampled_at, self.failure = -math.inf, ""  # on the monotonic clock, and since then
        self._settings, self._names, self._deliver, self._say = settings, names, deliver, say
        self._reported: set[str] = set()
        self._reported_since = time.monotonic()
        if address.tls:  # unusable files are the user's mistake, so they are found out at once
            make_tls_context(settings, "gateway")

    def explain_silence(self) -> str:
        """Say why no samples have come since the last, as far as that is known."""
        return self.failure

    async def run(self) -> None:
        settings = self._settings
        wait_s = settings.first_retry_s
        while True:
            try:
                await self._follow()
            except OSError as error:
                self.failure = describe_failure(error)
                self._report(f"{self.failure}; trying again")
            if self.counters.connected:
                wait_s = settings.first_retry_s
            self.counters.connected = False
            # At random, so that a fleet that was cut off together does not return together.
            await asyncio.sleep(min(wait_s, settings.longest_retry_s) * random.uniform(0.7, 1))
            wait_s = min(2 * wait_s, settings.longest_retry_s)
            self.counters.reconnects += 1

    @abstractmethod
    async def _follow(self) -> None:
        """Connect, and pass samples on until an OSError says why that cannot go on."""

    def _pass_on(self, readings: list[Frames]) -> None:
        self.sampled_at, self.failure = time.monotonic(), ""
        self._deliver(readings)
        if not self.counters.connected:
            self.counters.connected = self.has_streamed = True
            self._report("streaming")

    def _name(self, config: Config, origin: str = "") -> list[str]:
        """Name a configuration's PMUs, and keep their coordinates."""
        prefix = self.address.name and f"{self.address.name}/"
        names = self._names.of(config, str(self.address), origin, prefix, self._report)
        placed = zip(names, config.stations, strict=True)
        self.coordinates = self.coordinates | {n: s.coordinates for n, s in placed if s.coordinates}
        return names

    def _report(self, text: str) -> None:
        """Report a message, at most once a minute.

        Only so many are reported in that minute, so that no device can flood the log.
        """
        if time.monotonic() - self._reported_since > _MESSAGE_SPAN_S:
            self._reported, self._reported_since = set(), time.monotonic()
        if text not in self._reported and len(self._reported) < _MOST_MESSAGES:
            self._reported.add(text)
            self._say(f"{self.address}: {text}")


def describe_failure(error: OSError) -> str:
    cause = describe_socket_error(error)
    return "the connection was refused" if cause == "Connection refused" else cause
