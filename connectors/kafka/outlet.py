"""The outlet sends each record to its topic, under its key."""

from collections.abc import Callable, Container
from typing import Any

from msgspec import Struct

from modewatch.connectors.kafka.publisher import Publisher
from modewatch.connectors.kafka.saved import digest
from modewatch.schemas import records, reports
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.packing import pack
from modewatch.schemas.settings import Settings

_ADDRESSES: dict[type, tuple[str, Callable[[Any], str]]] = {
    records.ModeRecord: ("modes", lambda mode: mode.network),
    records.AlarmRecord: ("alarms", lambda alarm: alarm.network),
    records.NetworkStatus: ("status", lambda status: status.network),
    records.Heartbeat: ("status", lambda beat: beat.site or "heartbeat"),
    reports.LinkStatus: ("status", lambda status: status.site),
    records.NodeRecord: ("node_estimates", lambda view: view.node),
    records.BandRecord: ("bands", lambda bands: bands.pmu),
    records.PmuStatus: ("pmu_status", lambda status: status.pmu),
    records.DeadLetter: ("dead_letter", lambda letter: f"{letter.topic}/{letter.partition}"),
}


class Outlet:
    def __init__(self, settings: Settings) -> None:
        self._topics = settings.topics
        self._publisher = Publisher(settings.kafka)
        # Any schema registry is asked now, so that no alarm has to wait for one that is down.
        for record_type, (role, _) in _ADDRESSES.items():
            self._publisher.codec.header(getattr(self._topics, role), record_type)

    def send(self, record: Struct, unless: Container[bytes] = ()) -> None:
        """`unless` holds the digests of records that are on their topics already."""
        if isinstance(record, Snapshot):  # one key, so one partition, keeps them in order
            self._publisher.send_bytes(self._topics.state, "state", pack(record))
            return
        role, key_of = _ADDRESSES[type(record)]
        topic, key = getattr(self._topics, role), key_of(record)
        if not unless or digest(self._publisher.codec.encode(topic, record)) not in unless:
            self._publisher.send(topic, key, record)

    def flush(self) -> None:
        self._publisher.flush()
