"""A snapshot is one record of the state topic or, if it is too large for one, several parts.

A part is the byte "P" and then a packed SnapshotPart. A whole snapshot starts with its format's
version instead. Parts may come in any order, among those of other snapshots, and more than once.
"""

import hashlib
from typing import NamedTuple

from confluent_kafka import Message
from msgspec import Struct

from modewatch.connectors.kafka.client import RECORD_BYTES
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.errors import InputError
from modewatch.schemas.packing import UnreadableError, pack, unpack

_PART = b"P"

Places = tuple[tuple[int, int], ...]  # the partition and offset of each of a snapshot's records


class SnapshotPart(Struct, frozen=True, array_like=True):
    whole: bytes  # a digest of the packed snapshot, so that two runs' parts are never mixed
    index: int
    count: int
    data: bytes


class PlacedSnapshot(NamedTuple):
    snapshot: Snapshot
    places: Places


def split_snapshot(snapshot: Snapshot) -> list[bytes]:
    """Return the values of the records that hold a snapshot."""
    packed = pack(snapshot)
    if len(packed) <= RECORD_BYTES:
        return [packed]
    whole = hashlib.blake2b(packed, digest_size=16).digest()
    pieces = [packed[i : i + RECORD_BYTES] for i in range(0, len(packed), RECORD_BYTES)]
    return [
        _PART + pack(SnapshotPart(whole, index, len(pieces), piece))
        for index, piece in enumerate(pieces)
    ]


class PartJoiner:
    """The joiner holds a snapshot's parts until it has them all."""

    def __init__(self) -> None:
        self._held: dict[bytes, dict[int, tuple[bytes, tuple[int, int]]]] = {}

    def take(self, message: Message) -> PlacedSnapshot | None:
        """Return the snapshot that this record holds or completes, if any."""
        value, place = message.value() or b"", (message.partition() or 0, message.offset() or 0)
        try:
            if not value.startswith(_PART):
                return PlacedSnapshot(unpack(value, Snapshot), (place,))
            part = unpack(value.removeprefix(_PART), SnapshotPart)
            held = self._held.setdefault(part.whole, {})
            held[part.index] = part.data, place
            if len(held) < part.count:
                return None
            del self._held[part.whole]
            pieces, places = zip(*(held[index] for index in sorted(held)), strict=True)
            return PlacedSnapshot(unpack(b"".join(pieces), Snapshot), places)
        except UnreadableError as error:
            raise InputError(
                f"{message.topic()}, partition {place[0]}, offset {place[1]}:"
                f" unreadable state ({error}); --fresh starts anew"
            ) from None
