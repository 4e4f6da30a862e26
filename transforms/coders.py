"""These Beam coders pack modewatch's types, so that no element and no state is ever pickled."""

from typing import Any

from apache_beam import coders

from modewatch.connectors.intake.assembler import ClosedWindow
from modewatch.estimation.monitor.network_step import WindowRecords
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.estimates import NetworkView, NodeEstimate
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.samples import Block, Feed


class PackedCoder(coders.Coder):
    def __init__(self, kind: Any) -> None:
        self._kind = kind

    def encode(self, value: object) -> bytes:
        return pack(value)

    def decode(self, encoded: bytes) -> object:
        return unpack(encoded, self._kind)

    def to_type_hint(self) -> Any:
        return self._kind

    @classmethod
    def from_type_hint(cls, typehint: Any, _registry: object) -> Any:
        return cls(typehint)


for _kind in (Block, Feed, ClosedWindow, NodeEstimate, NetworkView, WindowRecords, Snapshot):
    coders.registry.register_coder(_kind, PackedCoder)
