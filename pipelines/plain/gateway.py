"""The gateway forwards frames from C37.118 devices to the samples topic, in one thread.

socket ─ Splitter ─ Decoder ─ Forwarder ─ Kafka
         frames     samples   batches, and a buffer
"""

import time
from collections.abc import Callable
from pathlib import Path

from modewatch.connectors.c37118.counters import Counters
from modewatch.connectors.c37118.forwarder import Forwarder
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.devices import NAMES_FILE, make_clients, run_clients
from modewatch.connectors.kafka.client import check_broker, ensure_topics
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings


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
    if not settings.gateway.devices:
        raise InputError(
            "no devices: give --device tcp://HOST:PORT/IDCODE, or gateway.devices in the settings"
        )
    names = Names(folder / NAMES_FILE)
    check_broker(settings.kafka)
    ensure_topics(settings.kafka, [settings.topics.samples], settings.kafka.sample_partitions)
    forwarder = Forwarder(settings, counters, say)
    clients = make_clients(settings.gateway, names, forwarder.add, say)
    counters.devices.update({str(client.address): client.counters for client in clients})
    reported_at = time.monotonic()

    def tick() -> None:
        nonlocal reported_at
        forwarder.pump()
        if time.monotonic() - reported_at >= settings.gateway.report_s:
            reported_at = time.monotonic()
            waiting = f"{counters.buffered_records:,} records await Kafka"
            say(f"{summarise_counters(counters)}; {waiting}")

    say(f"Publishing to {settings.topics.samples}. Devices: {len(clients)}")
    try:
        run_clients(clients, stopping, tick)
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
