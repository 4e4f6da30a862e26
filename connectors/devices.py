"""A fleet of devices is kept streaming, in one thread: for the gateway, the intake or a survey."""

import asyncio
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from modewatch.connectors.c37118.client import Client
from modewatch.connectors.c37118.config import Coordinates
from modewatch.connectors.c37118.device_client import DeviceClient
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.selector import BatchSelector
from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.intake.pushed import PushedFrames
from modewatch.connectors.recording import Recording
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Block, Frames, join_blocks
from modewatch.schemas.settings.gateway import Address, GatewaySettings, parse_address

NAMES_FILE = "gateway-names.json"  # under --state, and only if two devices give their PMUs one name
_TICK_S = 0.01
_SPARE_FILES = 200
_LISTEN_S = 2.5  # over one frame at the slowest rate
_MOST_ATTEMPTS = 3
_UNASKED_CONFIG_S = 65  # a device that sends unasked gives its CFG-2 once a minute
_MOST_WINDOWS = 30


def make_clients(
    settings: GatewaySettings,
    names: Names,
    deliver: Callable[[list[Frames]], None],
    say: Callable[[str], None],
) -> list[DeviceClient]:
    _allow_files(len(settings.devices) + _SPARE_FILES)
    return [
        _choose_client(address)(address, settings, names, deliver, say)
        for address in map(parse_address, settings.devices)
    ]


def _choose_client(address: Address) -> type[DeviceClient]:
    if address.transport != "sttp":
        return Client
    from modewatch.connectors.sttp.client import SttpClient  # this needs an extra

    return SttpClient


def run_clients(
    clients: list[DeviceClient],
    stopping: Callable[[], bool],
    tick: Callable[[], None] = lambda: None,
) -> None:
    """Run the clients until `stopping()`, and call `tick` a hundred times a second."""

    async def work() -> None:
        tasks = [asyncio.create_task(client.run()) for client in clients]
        ended: list[asyncio.Task[None]] = []
        for task in tasks:
            task.add_done_callback(ended.append)
        while not (stopping() or ended):
            await asyncio.sleep(_TICK_S)
            tick()
        for task in ended:
            task.result()

    # Named, since the default loop on Windows cannot watch a socket.
    selector = BatchSelector() if sys.platform == "win32" else None
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
        runner.run(work())


def _allow_files(count: int) -> None:
    """Raise the limit on open files to `count`, as far as the system allows.

    The usual limit of 1,024 is too low for a connection to each PMU of a large fleet.
    """
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard % 2**63), hard))


def _gather_coordinates(clients: list[DeviceClient]) -> dict[str, Coordinates]:
    return {pmu: place for client in clients for pmu, place in client.coordinates.items()}


class DeviceReader(PushedFrames):
    """Devices are a source of pushed frames, with no broker between them and the intake."""

    def __init__(self, settings: GatewaySettings, names: Names, say: Callable[[str], None]) -> None:
        super().__init__(settings.buffer_mb)
        self._gathered: list[Frames] = []
        self._closing = threading.Event()
        self.clients = make_clients(settings, names, self._gathered.extend, say)
        self._thread = ThreadPoolExecutor(1)
        self._running = self._thread.submit(
            run_clients, self.clients, self._closing.is_set, self._hand_over
        )

    def close(self) -> None:
        self._closing.set()
        self._thread.shutdown()

    def explain_silence(self, silent_s: float) -> dict[str, str]:
        """Say by address why each device has sent nothing for that long, or "" if it has sent."""
        since = time.monotonic() - silent_s
        return {
            str(c.address): "" if c.sampled_at > since else c.explain_silence() or "no samples come"
            for c in self.clients
        }

    @property
    def coordinates(self) -> dict[str, Coordinates]:
        return _gather_coordinates(self.clients)

    def fetch(self, timeout_s: float) -> None:
        if self._running.done():
            self._running.result()
        super().fetch(timeout_s)

    def _hand_over(self) -> None:
        self.push(self._gathered)
        self._gathered.clear()


def survey_devices(settings: GatewaySettings) -> Recording:
    """Record a few seconds of every device. One that sends nothing is an InputError."""
    heard: list[Frames] = []
    said: dict[str, None] = {}
    clients = make_clients(settings, Names(), heard.extend, said.setdefault)
    began_at = last_unheard_at = time.monotonic()

    def is_hopeless(client: DeviceClient) -> bool:
        listens = client.address.transport == "udp-listen"
        waited = time.monotonic() - began_at > (
            _UNASKED_CONFIG_S if listens else settings.silence_s
        )
        return waited or client.counters.reconnects >= _MOST_ATTEMPTS

    def is_done() -> bool:
        nonlocal last_unheard_at
        for client in (client for client in clients if not client.has_streamed):
            last_unheard_at = time.monotonic()
            if is_hopeless(client):
                if cause := client.explain_silence():
                    raise InputError(f"{client.address}: {cause}")
                own = [line for line in said if line.startswith(f"{client.address}: ")]
                silent = f"{client.address}: no samples came; check the port and the IDCODE"
                raise InputError(own[-1].removesuffix("; trying again") if own else silent)
        return time.monotonic() - last_unheard_at > _LISTEN_S

    run_clients(clients, is_done)
    by_pmu: dict[str, list[Block]] = defaultdict(list)
    for frames in heard:
        by_pmu[frames.source.pmu].append(frames.block())
    blocks = []
    for own in by_pmu.values():
        end = own[-1].end_frame
        near = (b.first_frame for b in own if 0 < end - b.first_frame < _MOST_WINDOWS * b.rate_hz)
        blocks.append(join_blocks(own, range(min(near, default=end - 1), end)))
    doubted = sorted({frames.source.pmu for frames in heard if not frames.clock_ok})
    warnings = [f"{pmu} reports that its clock is not synchronised." for pmu in doubted[:20]]
    name = ", ".join(str(client.address) for client in clients[:3])
    notes = (*(f"{line}." for line in said if not line.endswith(": streaming")), *warnings)
    dated, places = is_dated(blocks[0].start_s), _gather_coordinates(clients)
    return Recording(name, tuple(blocks), dated, notes, (), tuple(warnings), coordinates=places)
