"""The outlet sends each record to its topic, under its key, in a size that any topic takes."""

from collections.abc import Callable, Container
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from modewatch.connectors.kafka.client import RECORD_BYTES
from modewatch.connectors.kafka.parts import split_snapshot
from modewatch.connectors.kafka.publisher import Publisher
from modewatch.connectors.kafka.saved import digest
from modewatch.schemas import records, reports
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.settings import Settings

_LONGEST_LABEL = 4096  # of the key and the reason in a dead letter that is cut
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
            for value in split_snapshot(record):
                self._publisher.send_bytes(self._topics.state, "state", value)
            return
        if isinstance(record, records.DeadLetter):
            record = _cut_to_fit(record)
        role, key_of = _ADDRESSES[type(record)]
        topic, key = getattr(self._topics, role), key_of(record)
        if not unless or digest(self._publisher.codec.encode(topic, record)) not in unless:
            self._publisher.send(topic, key, record)

    def flush(self) -> None:
        self._publisher.flush()


def _cut_to_fit(letter: records.DeadLetter) -> records.DeadLetter:
    """Keep only the start of a large record. The letter's place still leads to all of it."""
    size = len(letter.key or b"") + len(letter.value or b"")
    if size + len(letter.reason.encode()) <= RECORD_BYTES:
        return letter
    return replace(
        letter,
        reason=f"{letter.reason[:_LONGEST_LABEL]} (cut from {size:,} bytes to fit this topic)",
        key=letter.key and letter.key[:_LONGEST_LABEL],
        value=letter.value and letter.value[:RECORD_BYTES],
    )
