"""STTP publishers of synthetic data: sttpapi's own on loopback, and scripts of bytes.

with Publisher(Grid.of(blocks)) as publisher:
    ...  # subscribe to publisher.address
    publisher.play(publisher.grid.list_frames())
"""

import gzip
import re
import select
import socket
import struct
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from xml.sax.saxutils import escape

import numpy as np
from msgspec.structs import replace
from sttp.data.dataset import DataSet
from sttp.transport.constants import ServerCommand, ServerResponse
from sttp.transport.datapublisher import DataPublisher
from sttp.transport.measurement import Measurement
from sttp.transport.subscriberconnection import SubscriberConnection
from sttp.transport.tssc.encoder import Encoder

from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.sttp.subscription import Subscription
from modewatch.estimation.simulation import Scenario, simulate

START_S = 1_710_752_400  # 2024-03-18 09:00 UTC
_UNIX_TICKS = 621_355_968_000_000_000
_KINDS = {
    "frequency": ("FREQ", 1),
    "voltage_magnitude": ("VPHM", 1000),
    "voltage_angle": ("VPHA", 1),
    "current_magnitude": ("IPHM", 1),
    "current_angle": ("IPHA", 1),
    "active_power": ("ALOG", 1),
}
_COLUMNS = {
    "DeviceDetail": "Acronym AccessID ProtocolName FramesPerSecond CompanyAcronym"
    " Longitude Latitude",
    "MeasurementDetail": "DeviceAcronym ID SignalID PointTag AlternateTag SignalReference"
    " SignalAcronym PhasorSourceIndex Description Internal Enabled UpdatedOn",
    "PhasorDetail": "ID DeviceAcronym Label Type Phase DestinationPhasorID SourceIndex",
    "SchemaVersion": "VersionNumber",
}
_TYPES = {"SignalID": '"xs:string" ms:DataType="System.Guid"', "Enabled": '"xs:boolean"'}


def fleet(pmus, duration_s, channels="phasors", **more):
    blocks = simulate(Scenario(pmus=pmus, duration_s=duration_s, channels=channels, **more))
    return [replace(b, first_frame=b.first_frame + round(START_S * b.rate_hz)) for b in blocks]


def ticks_of(frame, rate_hz=30):
    return _UNIX_TICKS + frame * 2 * 10**7 // round(2 * rate_hz)


def guid_of(device, kind, number=0):
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{device} {kind} {number}")


class Grid:
    """Metadata is built up row by row. A measurement is (GUID, ticks, flags, value)."""

    def __init__(self, newer=False):
        self.newer, self.rows, self.series = newer, [], {}

    @classmethod
    def of(cls, blocks, newer=False):
        grid = cls(newer)
        for block in blocks:
            grid.add_device(block.pmu, FramesPerSecond=round(block.rate_hz))
            numbers = {}
            for channel, values in zip(block.channels, block.values, strict=True):
                kind, scale = _KINDS[channel.quantity]
                if kind[1:3] != "PH":
                    name = f"{channel.name} ({channel.unit})"
                    guid = grid.add_signal(block.pmu, kind, AlternateTag=name)
                else:
                    if (key := (kind[0], channel.line)) not in numbers:
                        numbers[key] = len(numbers) + 1
                        grid.add_phasor(block.pmu, numbers[key], " ".join(key[::-1]), kind[0])
                    guid = guid_of(block.pmu, kind, numbers[key])
                grid.series[guid] = block, scale * values
        return grid

    def add_device(self, name, **cells):
        self.rows.append(("DeviceDetail", {"Acronym": name, "AccessID": 1, **cells}))

    def add_signal(self, device, kind, number=0, **cells):
        guid = guid_of(device, kind, number)
        row = {"DeviceAcronym": device, "ID": f"PPA:{len(self.rows)}", "SignalID": guid}
        row |= {"PointTag": f"{device}:{kind}{number}", "SignalAcronym": kind, "Enabled": "true"}
        self.rows.append(("MeasurementDetail", row | {"PhasorSourceIndex": number} | cells))
        return guid

    def add_phasor(self, device, number, label, kind, phase="+", **cells):
        """Return its ID, and add its magnitude and angle."""
        row = {"ID": len(self.rows), "DeviceAcronym": device, "Label": label, "Type": kind}
        self.rows.append(("PhasorDetail", row | {"Phase": phase, "SourceIndex": number} | cells))
        self.add_signal(device, f"{kind}PHM", number)
        self.add_signal(device, f"{kind}PHA", number)
        return row["ID"]

    @property
    def guids(self):
        return [row["SignalID"] for table, row in self.rows if table == "MeasurementDetail"]

    def xml(self):
        columns = dict(_COLUMNS)
        if self.newer:
            columns["DeviceDetail"] = "Acronym AccessID CompanyAcronym Longitude Latitude"
            columns["PhasorDetail"] = columns["PhasorDetail"].replace(
                "DestinationPhasorID", "PrimaryVoltageID SecondaryVoltageID"
            )
        parts = [
            '<DataSet><xs:schema id="DataSet" xmlns:xs="http://www.w3.org/2001/XMLSchema"'
            ' xmlns:ms="urn:schemas-microsoft-com:xml-msdata">'
            '<xs:element name="DataSet"><xs:complexType><xs:choice>'
        ]
        for table, names in columns.items():
            parts.append(f'<xs:element name="{table}"><xs:complexType><xs:sequence>')
            for name in names.split():
                kind = _TYPES.get(name, '"xs:string"')
                parts.append(f'<xs:element name="{name}" type={kind}/>')
            parts.append("</xs:sequence></xs:complexType></xs:element>")
        parts.append("</xs:choice></xs:complexType></xs:element></xs:schema>")
        for table, row in [*self.rows, ("SchemaVersion", {"VersionNumber": 9})]:
            kept = (name for name in columns[table].split() if name in row)
            cells = "".join(f"<{name}>{escape(str(row[name]))}</{name}>" for name in kept)
            parts.append(f"<{table}>{cells}</{table}>")
        return "".join([*parts, "</DataSet>"]).encode()

    def list_frames(self, start_s=0, end_s=10**10):
        """Yield the fleet's measurements for each time. All PMUs must have one rate and span."""
        block, _ = next(iter(self.series.values()))
        for k, frame in enumerate(range(block.first_frame, block.end_frame)):
            if start_s <= frame / block.rate_hz < end_s:
                ticks = ticks_of(frame, block.rate_hz)
                yield [(guid, ticks, 0, values[k]) for guid, (_, values) in self.series.items()]


def response(code, body=b"", command=ServerCommand.SUBSCRIBE):
    return struct.pack(">IBBI", len(body) + 6, code, command, len(body)) + body


class Sender:
    """This makes a publisher's bytes, with sttpapi's encoder of TSSC."""

    def __init__(self, grid, guids=None):
        self.grid, self.sequence, self._encoder = grid, 0, Encoder()
        self.indexes = {guid: index for index, guid in enumerate(guids or grid.guids)}

    def greet(self):
        return self.metadata() + self.cache()

    def metadata(self, xml=None):
        body = gzip.compress(self.grid.xml() if xml is None else xml)
        return response(ServerResponse.SUCCEEDED, body, ServerCommand.METADATAREFRESH)

    def list_signals(self):
        records = (struct.pack(">i16s12x", i, guid.bytes) for guid, i in self.indexes.items())
        return struct.pack(">20xI", len(self.indexes)) + b"".join(records)

    def cache(self, listed=None, which=0):
        body = bytes([which]) + gzip.compress(self.list_signals() if listed is None else listed)
        return response(ServerResponse.UPDATESIGNALINDEXCACHE, body)

    def base_times(self):
        bases = ticks_of(30 * START_S), ticks_of(30 * (START_S - 100))
        return response(ServerResponse.UPDATEBASETIMES, struct.pack(">4xqq", *bases))

    def tssc(self, measurements, which=0):
        buffer = bytearray(200 + 30 * len(measurements))
        self._encoder.set_buffer(buffer, np.uint32(0), np.uint32(len(buffer)))
        with np.errstate(over="ignore"):
            for guid, ticks, flags, value in measurements:
                signed = np.uint64(ticks).astype(np.int64)
                index = np.int32(self.indexes[guid])
                assert self._encoder.try_add_measurement(index, signed, np.uint32(flags), value)
        head = struct.pack(">BIBH", 8 | 16 * which, len(measurements), 85, self.sequence)
        self.sequence = self.sequence % 0xFFFF + 1
        return head + buffer[: self._encoder.finish_block()]

    def compact(self, measurements):
        """Times are given in turn whole, from the first base time and from the second."""
        parts = [struct.pack(">BI", 2, len(measurements))]
        for n, (guid, ticks, flags, value) in enumerate(measurements):
            form, base_s = [(0, None), (0x40, START_S), (0xC0, START_S - 100)][n % 3]
            parts.append(struct.pack(">Bif", flags | form, self.indexes[guid], value))
            parts.append((ticks - ticks_of(30 * base_s)).to_bytes(4) if form else ticks.to_bytes(8))
        return b"".join(parts)

    def packets(self, frames, which=0):
        bodies = (self.tssc(measurements, which) for measurements in frames)
        return b"".join(response(ServerResponse.DATAPACKET, body) for body in bodies)


class Listener:
    """This is a subscription that is fed by hand, and keeps all that comes of it."""

    def __init__(self, *chunks, expression=""):
        self.frames, self.said, self.counters = [], [], DeviceCounters()
        self.subscription = Subscription(expression, self._name, self.counters, self.said.append)
        self.feed(*chunks)

    def _name(self, stations):
        self.stations = stations
        return [station.name for station in stations]

    def feed(self, *chunks, now=0.0):
        for chunk in chunks:
            self.frames += self.subscription.take(chunk, now)
        return self

    def finish(self):
        self.frames += self.subscription.finish()
        return self


class _Connection(SubscriberConnection):
    """sttpapi's connection, with a sequence number that wraps, and with a historian's answers."""

    def publish_measurements(self, measurements):
        with np.errstate(over="ignore"):  # TSSC's first steps of time are the largest int64
            super().publish_measurements(measurements)

    def _send_tssc_packet(self, count):
        if self._tssc_sequence_number > 0xFFFF:
            self._tssc_sequence_number = 1
        super()._send_tssc_packet(count)

    def _handle_subscribe(self, data):
        super()._handle_subscribe(data)
        stamps = re.findall(r"(?:start|stop)TimeConstraint=([^;]+)", data[5:].decode())
        publisher = self._parent
        if stamps and self.is_subscribed:
            times_s = [datetime.fromisoformat(s).replace(tzinfo=UTC).timestamp() for s in stamps]
            publisher.requests.append(times_s)
            publisher.answer(self, *times_s)


def serve_past(connection, start_s, stop_s):
    """A historian includes the frame at the stop time."""
    for frame in connection._parent.grid.list_frames(start_s, stop_s + 1e-3):
        connection.publish_measurements(make_measurements(frame))
    connection.send_response(ServerResponse.PROCESSINGCOMPLETE, ServerCommand.SUBSCRIBE)


def make_measurements(frame):
    """sttpapi's encoder needs these types, and not those of its own defaults."""
    return [Measurement(g, value, np.int64(t), np.uint32(flags)) for g, t, flags, value in frame]


class Publisher(DataPublisher):
    """sttpapi's publisher, on loopback. `answer` is called for each request for the past."""

    def __init__(self, grid, answer=serve_past):
        super().__init__()
        self.answer, self.requests = answer, []
        self.define(grid)

    def define(self, grid):
        self.grid = grid
        metadata, error = DataSet.from_xml(grid.xml())
        assert error is None
        self.define_metadata(metadata)

    def __enter__(self):
        self._server_socket = socket.create_server(("127.0.0.1", 0))
        self._port, self._started = self._server_socket.getsockname()[1], True
        self.address = f"sttp://127.0.0.1:{self._port}"
        threading.Thread(target=self._accept, args=[self._server_socket], daemon=True).start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._server_socket.shutdown(socket.SHUT_RDWR)
        self.dispose()

    def _accept(self, server):
        with suppress(OSError):
            while True:
                connection = _Connection(self, *server.accept())
                with self._subscriber_connections_lock:
                    self._subscriber_connections.add(connection)
                connection.start()

    def cut(self):
        for connection in list(self._subscriber_connections):
            connection.stop()

    def wait_for_subscriber(self):
        deadline = time.monotonic() + 180
        while not any(c.is_subscribed for c in list(self._subscriber_connections)):
            assert time.monotonic() < deadline, "nobody subscribed"
            time.sleep(0.01)

    def play(self, frames, per_s=None):
        self.wait_for_subscriber()
        began = time.monotonic()
        for n, frame in enumerate(frames):
            if per_s:
                time.sleep(max(began + n / per_s - time.monotonic(), 0))
            self.publish(frame)

    def publish(self, frame):
        self.publish_measurements(make_measurements(frame))


@contextmanager
def tls_relay(port, context):
    """Yield a port on loopback that speaks TLS, and passes all on to the plain `port`."""

    def relay(plain):
        with (
            suppress(OSError),
            context.wrap_socket(plain, server_side=True) as outer,
            socket.create_connection(("127.0.0.1", port)) as inner,
        ):
            others = {outer: inner, inner: outer}
            while True:
                for end in select.select(others, [], [])[0]:
                    if not (data := end.recv(1 << 16)):
                        return
                    others[end].sendall(data)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=relay, args=[server.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield server.getsockname()[1]
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)
