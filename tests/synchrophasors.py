"""C37.118 frames, captures and a scripted device, for tests."""

import asyncio
import math
import queue
import socket
import struct
import threading
from binascii import crc_hqx
from contextlib import contextmanager, suppress

import dpkt
import numpy as np

from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.c37118.decoder import Decoder
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.playback import as_devices
from modewatch.connectors.c37118.server import Service, serve
from modewatch.connectors.c37118.wire import Command, FrameType, Splitter, seal

SOC = 1_700_000_000
FIRST = 30 * SOC
STATION = Station("NORTH", 7, (Phasor("V1"), Phasor("I1", current=True)))
CONFIG = Config(1, (STATION,), 30)


def frame(index, config=CONFIG, stat=0, quality=0, frequency_hz=None):
    """Its frequency tells its index, unless one is given."""
    frequency_hz = frequency_hz or 60 + index % 512 / 1024
    blocks = [
        BlockCodec(s).encode([1000.0, 0.5] * len(s.phasors) + [frequency_hz, 0], stat)
        for s in config.stations
    ]
    return data_frame(config, index, b"".join(blocks), quality)


def frames(count, start=0, config=CONFIG, **flags):
    first = SOC * config.data_rate + start
    return [frame(index, config, **flags) for index in range(first, first + count)]


def stream(count, start=0, config=CONFIG):
    return b"".join([encode_config(config), *frames(count, start, config)])


def config_3_body(config):
    """What follows CONT_IDX."""
    codes = {"zero": 0, "positive": 1, "negative": 2, "": 3, "a": 4, "b": 5, "c": 6}

    def name(text):
        return bytes([len(text.encode())]) + text.encode()

    parts = [struct.pack(">IH", config.time_base, len(config.stations))]
    for s in config.stations:
        form = s.polar + 2 * s.float_phasors + 4 * s.float_analogs + 8 * s.float_frequency
        counts = len(s.phasors), len(s.analogs), s.digital_words
        parts += [name(s.name), struct.pack(">H16s4H", s.idcode, bytes(range(16)), form, *counts)]
        bits = [f"BIT {n}" for n in range(16 * s.digital_words)]
        parts += map(name, [*(p.name for p in s.phasors), *s.analogs, *bits])
        for p in s.phasors:
            kind = 8 * p.current + codes[p.phase]
            parts.append(struct.pack(">HBBff", 0, kind, 0, p.factor, p.offset_rad))
        parts += [struct.pack(">ff", *own) for own in s.analog_scales or [(1, 0)] * len(s.analogs)]
        parts.append(b"\0\0\xff\xff" * s.digital_words)
        place = s.coordinates or (math.inf, math.inf)
        parts.append(struct.pack(">3fc2i", *place, 120, b"M", 80_000, 40_000))
        parts.append(struct.pack(">HH", s.nominal_hz == 50, s.revision))
    return b"".join([*parts, struct.pack(">h", config.data_rate)])


def config_3(config=CONFIG, body=None, index=0, soc=SOC):
    body = config_3_body(config) if body is None else body
    return seal(FrameType.CFG_3, config.idcode, soc, 0, index.to_bytes(2) + body, version=2)


def fragments(config, size, soc=SOC):
    body = config_3_body(config)
    pieces = [body[at : at + size] for at in range(0, len(body), size)]
    numbers = [*range(1, len(pieces)), 0xFFFF]
    return [config_3(config, *pair, soc) for pair in zip(pieces, numbers, strict=True)]


def openpdc_fragments(config):
    """The Grid Solutions Framework cuts up one long frame, with its single checksum."""

    def head(size, index):
        return struct.pack(">HHHIIH", 0xAA52, 16 + size, config.idcode, SOC, 0, index)

    most, body = 0xFFFF - 16, config_3_body(config)
    body += crc_hqx(head(most, 1) + body, 0xFFFF).to_bytes(2)
    pieces = [body[at : at + most] for at in range(0, len(body), most)]
    numbers = [*range(1, len(pieces)), 0xFFFF]
    return [head(len(piece), n) + piece for piece, n in zip(pieces, numbers, strict=True)]


def values(runs):
    """[frame, channel]"""
    return np.hstack([run.block().values for run in runs]).T


def indexes(runs, first=FIRST):
    return [run.first_frame + k - first for run in runs for k in range(run.count)]


class Receiver:
    """Bytes to readings, with no network."""

    def __init__(self, *chunks):
        self.counters, self.told, self.readings, names = DeviceCounters(), [], [], Names()
        self.splitter = Splitter(self.counters)
        self.decoder = Decoder(
            self.counters,
            lambda config, origin: names.of(config, "", origin, "", self.told.append),
            self.told.append,
        )
        self.feed(*chunks)

    def feed(self, *chunks):
        for chunk in chunks:
            self.readings += self.decoder.take(self.splitter.feed(chunk))


def tcp(data, number, host=1, client_port=40000, flags=dpkt.tcp.TH_ACK):
    segment = dpkt.tcp.TCP(sport=4712, dport=client_port, seq=number % 2**32, flags=flags)
    segment.data = data
    return ip(segment, host, p=6)


def udp(data, host=1):
    return ip(dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(data), data=data), host, p=17)


def ip(layer, host=1, **fields):
    source, target = bytes([192, 0, 2, host]), bytes([192, 0, 2, 200])
    return dpkt.ip.IP(src=source, dst=target, data=layer, **fields)


def write_pcap(path, packets, writer=dpkt.pcap.Writer):
    with path.open("wb") as file:
        out = writer(file, snaplen=65535)
        for number, packet in enumerate(packets):
            kind = 0x86DD if isinstance(packet, dpkt.ip6.IP6) else 0x0800
            out.writepkt(bytes(dpkt.ethernet.Ethernet(type=kind, data=packet)), SOC + number / 1000)
    return path


class ScriptedDevice:
    """A TCP device on loopback. `script(device)` is called for each connection, in a thread."""

    def __init__(self, script, tls=None):
        self.commands, self.connections, self._tls = [], 0, tls
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"{'tls' if tls else 'tcp'}://127.0.0.1:{self._server.getsockname()[1]}/1"
        threading.Thread(target=self._serve, args=(script,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _serve(self, script):
        with suppress(OSError):
            while True:
                self._link, _ = self._server.accept()
                self.connections += 1
                with suppress(OSError):
                    if self._tls:
                        self._link = self._tls.wrap_socket(self._link, server_side=True)
                    with self._link, self._link.makefile("rb") as self._incoming:
                        script(self)

    def expect(self, wanted):
        """Ignore commands until that one comes. With None, until the client leaves."""
        while len(data := self._incoming.read(18)) == 18:
            self.commands.append(Command(struct.unpack_from(">H", data, 14)[0]))
            if self.commands[-1] == wanted:
                return
        raise ConnectionError

    def send(self, *chunks):
        self._link.sendall(b"".join(chunks))

    def greet(self, config=CONFIG):
        self.expect(Command.CFG_2)
        self.send(encode_config(config))
        self.expect(Command.START)


@contextmanager
def device(blocks, speed, port=0):
    ending, announced = threading.Event(), queue.SimpleQueue()
    service = Service("tcp", "127.0.0.1", port, speed)
    playing = serve(as_devices(blocks), service, announced.put, ending.is_set)
    thread = threading.Thread(target=asyncio.run, args=[playing])
    thread.start()
    try:
        yield str(announced.get(timeout=60)[0])
    finally:
        ending.set()
        thread.join(60)
