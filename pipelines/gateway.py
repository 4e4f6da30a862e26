"""The gateway forwards frames from C37.118 devices to the samples topic, in one thread.

socket ─ Splitter ─ Decoder ─ Forwarder ─ Kafka
         frames     samples   batches, and a buffer
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from modewatch.connectors.c37118.client import Client
from modewatch.connectors.c37118.counters import Counters
from modewatch.connectors.c37118.forwarder import Forwarder
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.kafka.client import check_broker, ensure_topics
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.gateway import parse_address

_PUMP_S = 0.01
_SPARE_FILES = 200


def run_gateway(
    settings: Settings,
    counters: Counters,
    folder: Path,
    stopping: Callable[[], bool],
    say: Callable[[str], None],
) -> None:
    """Forward the devices' frames until `stopping()`.

    `folder` gets a file only if two devices give their PMUs one name.
    """
    addresses = [parse_address(text) for text in settings.gateway.devices]
    if not addresses:
        raise InputError(
            "no devices: give --device tcp://HOST:PORT/IDCODE, or gateway.devices in the settings"
        )
    _allow_files(len(addresses) + _SPARE_FILES)
    names = Names(folder / "gateway-names.json")
    check_broker(settings.kafka)
    ensure_topics(settings.kafka, [settings.topics.samples], settings.kafka.sample_partitions)
    forwarder = Forwarder(settings, counters, say)
    clients = [
        Client(address, settings.gateway, names, forwarder.add, say) for address in addresses
    ]
    counters.devices.update({str(client.address): client.counters for client in clients})

    async def work() -> None:
        tasks = [asyncio.create_task(client.run()) for client in clients]
        ended: list[asyncio.Task[None]] = []
        for task in tasks:
            task.add_done_callback(ended.append)
        reported_at = time.monotonic()
        while not (stopping() or ended):
            await asyncio.sleep(_PUMP_S)
            forwarder.pump()
            if time.monotonic() - reported_at >= settings.gateway.report_s:
                reported_at = time.monotonic()
                waiting = f"{counters.buffered_records:,} records await Kafka"
                say(f"{summarise_counters(counters)}; {waiting}")
        for task in ended:
            task.result()

    say(f"Publishing to {settings.topics.samples}. Devices: {len(clients)}")
    try:
        # Named, since the default loop on Windows cannot watch a socket.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(work())
    finally:
        forwarder.close()


def summarise_counters(counters: Counters) -> str:
    devices = counters.devices.values()

    def total(name: str) -> str:
        return f"{sum(getattr(device, name) for device in devices):,}"

    return (
        f"{total('connected')} of {len(devices)} devices streaming,"
        f" {total('reconnects')} reconnects; in: {total('frames_in')} frames,"
        f" {total('missed_frames')} missed, {total('dropped_frames')} unreadable,"
        f" {total('bad_bytes')} bad bytes; out: {counters.frames_out:,} PMU frames"
        f" in {counters.records_out:,} records,"
        f" {counters.overflowed_frames + counters.undelivered_frames:,} lost"
    )


def _allow_files(count: int) -> None:
    """Raise the limit on open files to `count`, as far as the system allows.

    The usual limit of 1,024 is too low for a connection to each PMU of a large fleet.
    """
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard % 2**63), hard))
