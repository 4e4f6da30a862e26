"""A publisher's metadata says which PMU and phasor each signal belongs to.

The older schema pairs a current by DestinationPhasorID. The newer has PrimaryVoltageID and
SecondaryVoltageID, and no frame rate. sttpapi's DataSet is not used: it converts every cell, which
takes six times as long as parsing, and all other devices wait meanwhile.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID
from xml.etree.ElementTree import ParseError, XMLParser

from modewatch.connectors.c37118.config import (
    Coordinates,
    Phase,
    Phasor,
    Station,
    make_coordinates,
    make_printable,
)
from modewatch.schemas.avro.sample_record import MAX_RATE_HZ, MIN_RATE_HZ
from modewatch.schemas.errors import InputError

# The other kinds are the server's statistics, digitals, status words, dF/dt and calculated values.
KINDS = ("FREQ", "VPHM", "VPHA", "IPHM", "IPHA", "ALOG")
_PHASES: dict[str, Phase] = {
    "A": "a",
    "B": "b",
    "C": "c",
    "N": "neutral",
    "+": "positive",
    "1": "positive",
    "-": "negative",
    "2": "negative",
    "0": "zero",
}
_PAIRINGS = "PrimaryVoltageID", "SecondaryVoltageID", "DestinationPhasorID"
_REFERENCE = re.compile(r"(.*)-[A-Z]{2}(\d{0,9})")  # as in SHELBY-PM3
_DEEPEST, _MOST_COLUMNS, _CHUNK = 20, 200, 1 << 16

_Row = dict[str, str]


class _Device(NamedTuple):
    idcode: int = 0
    rate_hz: float | None = None
    coordinates: Coordinates | None = None


class _Phasor(NamedTuple):
    label: str = ""
    phase: Phase = ""
    key: str = ""
    voltage_keys: tuple[str, ...] = ()  # the better first


class _Signal(NamedTuple):
    device: str
    kind: str
    number: int  # of its phasor or analog
    name: str


class PublishedPmu(NamedTuple):
    station: Station
    rate_hz: float | None  # as stated
    places: dict[bytes, int]  # of each signal, among values in the order that a ChannelMap takes
    surplus: tuple[str, ...]  # the signals whose place another has


@dataclass
class Metadata:
    devices: dict[str, _Device] = field(default_factory=dict)
    phasors: dict[tuple[str, int], _Phasor] = field(default_factory=dict)
    signals: dict[bytes, _Signal] = field(default_factory=dict)  # of `KINDS`, by GUID

    def list_pmus(self, subscribed: Collection[bytes]) -> list[PublishedPmu]:
        """Describe each PMU that has any of these signals, as if it had no others."""
        by_device = defaultdict(list)
        for signal, guid in sorted((s, g) for g, s in self.signals.items() if g in subscribed):
            by_device[signal.device].append((signal, guid))
        return [self._describe(device, signals) for device, signals in by_device.items()]

    def _describe(self, name: str, signals: list[tuple[_Signal, bytes]]) -> PublishedPmu:
        numbers = sorted({(s.number, s.kind[0]) for s, _ in signals if s.kind[1:3] == "PH"})
        order = {key: i for i, key in enumerate(numbers)}
        analogs: list[str] = []
        taken: dict[int, bytes] = {}
        surplus = []
        for signal, guid in signals:
            if signal.kind == "FREQ":
                place = 2 * len(order)
            elif signal.kind == "ALOG":
                place = 2 * len(order) + 2 + len(analogs)
                analogs.append(signal.name)
            else:
                place = 2 * order[signal.number, signal.kind[0]] + signal.kind.endswith("A")
            if taken.setdefault(place, guid) != guid:
                surplus.append(signal.name)
        device = self.devices.get(name, _Device())
        phasors = self._list_phasors(name, numbers)
        station = Station(
            name, device.idcode, phasors, tuple(analogs), coordinates=device.coordinates
        )
        places = {guid: place for place, guid in taken.items()}
        return PublishedPmu(station, device.rate_hz, places, tuple(surplus))

    def _list_phasors(self, device: str, numbers: list[tuple[int, str]]) -> tuple[Phasor, ...]:
        rows = [self.phasors.get((device, number), _Phasor()) for number, _ in numbers]
        voltages = {row.key: i for i, row in enumerate(rows) if numbers[i][1] == "V"}
        phasors = []
        for row, (number, kind) in zip(rows, numbers, strict=True):
            stated = (voltages[key] for key in row.voltage_keys if key in voltages)
            phasor = Phasor(
                row.label or f"phasor #{number}",
                current=kind == "I",
                phase=row.phase,
                voltage=next(stated, None) if kind == "I" else None,
            )
            phasors.append(phasor)
        return tuple(phasors)


def read_metadata(data: bytes) -> Metadata:
    """Read the XML of either schema, or raise `InputError`."""
    metadata = Metadata()
    for table, row in _read_rows(data):
        if table == "DeviceDetail":
            metadata.devices[row.get("Acronym", "")] = _read_device(row)
        elif table == "PhasorDetail":
            key = row.get("DeviceAcronym", ""), _read_integer(row, "SourceIndex")
            phase = _PHASES.get(row.get("Phase", "").upper(), "")
            voltages = tuple(row[column] for column in _PAIRINGS if column in row)
            metadata.phasors[key] = _Phasor(
                row.get("Label", ""), phase, row.get("ID", ""), voltages
            )
        elif table == "MeasurementDetail" and row.get("SignalAcronym", "").upper() in KINDS:
            guid, signal = _read_signal(row)
            if signal.device and metadata.signals.setdefault(guid, signal) != signal:
                raise InputError(f"its metadata is damaged: two signals are {UUID(bytes=guid)}")
    if not metadata.signals:
        raise InputError("its metadata lists no PMU's frequency, phasor or analog")
    return metadata


def _read_device(row: _Row) -> _Device:
    place = make_coordinates(_read_number(row, "Latitude"), _read_number(row, "Longitude"))
    rate_hz = _read_number(row, "FramesPerSecond")
    is_usable = MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ
    return _Device(_read_integer(row, "AccessID"), rate_hz if is_usable else None, place)


def _read_signal(row: _Row) -> tuple[bytes, _Signal]:
    name = row.get("PointTag") or row.get("SignalReference", "")
    try:
        guid = UUID(row.get("SignalID", "")).bytes
    except ValueError:
        raise InputError(
            f"its metadata is damaged: the SignalID of {name[:80]!r} is no GUID"
        ) from None
    reference = _REFERENCE.fullmatch(row.get("SignalReference", ""))
    device, number = reference.groups() if reference else ("", "")
    return guid, _Signal(
        device=row.get("DeviceAcronym", device),
        kind=row["SignalAcronym"].upper(),
        number=_read_integer(row, "PhasorSourceIndex") or int(number or 0),
        name=row.get("AlternateTag", name),
    )


def _read_number(row: _Row, column: str) -> float:
    try:
        return float(row.get(column, "nan"))
    except ValueError:
        return math.nan


def _read_integer(row: _Row, column: str) -> int:
    text = row.get(column, "0")
    if not re.fullmatch(r"-?[0-9]{1,10}", text):
        raise InputError(f"its metadata is damaged: the {column} {text[:40]!r} is no whole number")
    return int(text)


def _read_rows(data: bytes) -> Iterator[tuple[str, _Row]]:
    text, target = data.decode("utf-8-sig", errors="replace"), _RowGatherer()
    parser = XMLParser(target=target)
    try:
        for at in range(0, len(text), _CHUNK):
            parser.feed(text[at : at + _CHUNK])
            yield from target.take_rows()
        parser.close()
    except ParseError as error:
        raise InputError(f"its metadata is damaged: {error}") from None
    yield from target.take_rows()


class _RowGatherer:
    """The XML parser calls this. The root's children are rows, and theirs are cells."""

    def __init__(self) -> None:
        self._rows: list[tuple[str, _Row]] = []
        self._row: _Row = {}
        self._text: list[str] = []
        self._depth = 0

    def take_rows(self) -> list[tuple[str, _Row]]:
        rows, self._rows = self._rows, []
        return rows

    def doctype(self, *_: object) -> None:
        raise ParseError("it has a DOCTYPE, whose entities could expand without limit")

    def start(self, tag: str, attributes: object) -> None:
        self._depth, self._text = self._depth + 1, []
        if self._depth > _DEEPEST or len(self._row) > _MOST_COLUMNS:
            raise ParseError(f"it has over {_DEEPEST} levels or {_MOST_COLUMNS} columns")

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        name = tag.rpartition("}")[2]
        if self._depth == 3 and (text := make_printable("".join(self._text))):
            self._row[name] = text
        elif self._depth == 2:
            self._rows.append((name, self._row))
            self._row = {}
        self._depth -= 1
