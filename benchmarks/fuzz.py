"""Feed damaged input to the parsers that are the project's own, and count crashes and hangs.

Each case is a synthetic sample with a few random changes. It must give a result or an InputError,
within a cap on CPU time and on memory. Frames get a good checksum after they are changed, or the
parser behind the checksum would never see them.
"""

import argparse
import binascii
import io
import random
import resource
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import dpkt
import numpy as np
import publishers

from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.data import CONFIG_CHANGING, BlockCodec, data_frame
from modewatch.connectors.c37118.decoder import Decoder
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.wire import Splitter
from modewatch.connectors.recordings import read_recording
from modewatch.connectors.sttp.library import ServerCommand, ServerResponse
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

CASE_CPU_S, MEMORY_BYTES = 5, 2 * 10**9
SETTINGS = {"max_values": 5_000_000}
BYTES = [b"\0", b"\xff", b"\x7f\xff", b"\x80\0", b"\xff" * 4, b"\x7f\x80\0\0", b"\x7f\x7f\xff\xff"]
WORDS = b"0 -1 99999999999 1e308 nan inf , ; : / . - + T Z AM PM UTC Feb 60 24 31 0000 9999".split()
WORDS += [b"\n", b'"', b" ", "٣".encode(), "²".encode()]
STAMPS = [
    "2024-03-18T09:00:{:06.3f}Z",
    "2024-03-31 01:59:{:06.3f}+01:00",
    "18/03/2024 09:00:{:06.3f}",
    "3/18/24 9:00:{:06.3f} PM EST",
    "18 Mar 2024 09:00:{:06.3f}",
    "20240318T0900{:06.3f}",
    "23:59:{:06.3f}",
    "18.03.2024,09:00:{:06.3f}",
    "2024,3,18,9,0,{:.3f}",
    "17107524{:06.3f}",
    "{:.4f}",
]


class HangError(BaseException):
    """No handler of the product's catches this."""


def mutate(data, rng, pieces):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 16])):
        at, piece = rng.randrange(len(data) + 1), rng.choice([*pieces, rng.randbytes(1)])
        if rng.random() < 0.5:
            at = min(at, rng.randrange(400))  # headers hold most of the structure
        match rng.randrange(8):
            case 0:
                del data[at : at + rng.choice([1, 4, 50, len(data)])]
            case 1:
                data[at:at] = piece
            case 2:
                data[at:at] = data[rng.randrange(len(data) + 1) :][: rng.randrange(200)]
            case _:
                data[at : at + len(piece)] = piece
    return bytes(data)


def make_frames(rng):
    """Return a stream of two stations, which swap places under a flag."""
    names = rng.choice([["VA", "VB", "VC", "I1"], ["CH1", "CH2", "CH3", "CH4"], ["V1", "IL1"]])
    phasors = tuple(Phasor(name, name[0] == "I") for name in names)
    forms = [rng.random() < 0.5 for _ in range(4)]
    stations = [Station(name, 1, phasors, ("P MW",), 1, *forms) for name in ("ELM", "OAK")]
    old, new = (Config(1, tuple(order), 30) for order in (stations, stations[::-1]))
    frames, changes_at = [encode_config(old)], rng.choice([10, 20])
    for k in range(30):
        config = new if k >= changes_at else old
        values = [x for i in range(len(phasors)) for x in (9000.0, -2.094 * i)] + [60.01, 0, 5, 0]
        stat = CONFIG_CHANGING * (10 <= k < 20)
        blocks = b"".join(BlockCodec(station).encode(values, stat) for station in config.stations)
        frames.append(data_frame(config, 51_000_000_000 + k, blocks))
    frames.insert(rng.randrange(10, 25), encode_config(new))
    for _ in range(rng.randrange(4)):
        i = rng.choice([0, rng.randrange(len(frames))])
        frame = mutate(frames[i][:-2], rng, BYTES)[:60_000].ljust(4)
        frame = frame[:2] + struct.pack(">H", len(frame) + 2) + frame[4:]
        frames[i] = frame + struct.pack(">H", binascii.crc_hqx(frame, 0xFFFF))
    return frames


def fuzz_frames(rng, folder):
    data = b"".join(make_frames(rng))
    data = mutate(data, rng, BYTES) if rng.random() < 0.3 else data
    (folder / "case.bin").write_bytes(data)
    counters, names, told = DeviceCounters(), Names(), []
    decoder = Decoder(counters, lambda c, by: names.of(c, "", by, "", told.append), told.append)
    splitter, size = Splitter(counters), rng.choice([7, 500, len(data) + 1])
    for at in range(0, len(data), size):
        decoder.take(splitter.feed(data[at : at + size]))
    decoder.take(splitter.finish())
    decoder.finish()


def fuzz_captures(rng, folder):
    file, frames = io.BytesIO(), make_frames(rng)
    if (form := rng.choice([dpkt.pcap, dpkt.pcapng, None])) is None:
        file.write(b"".join(frames))
    else:
        writer, is_tcp, sequence = form.Writer(file), rng.random() < 0.5, 0
        for frame in frames:
            ports = {"sport": 4712, "dport": 5000, "data": frame}
            part = dpkt.udp.UDP(ulen=len(frame) + 8, **ports)
            part = dpkt.tcp.TCP(seq=sequence, flags=dpkt.tcp.TH_ACK, **ports) if is_tcp else part
            packet = dpkt.ip.IP(src=bytes(4), dst=bytes(4), p=6 if is_tcp else 17, data=part)
            writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), ts=1.7e9)
            sequence += len(frame)
    data = file.getvalue()
    read(folder, {"case.pcap": mutate(data, rng, BYTES) if rng.random() < 0.7 else data})


def fuzz_sttp(rng, folder):
    """The metadata and the cache are changed before they are compressed."""
    grid = publishers.Grid.of(publishers.fleet(2, 1), newer=rng.random() < 0.5)
    sender, is_compact = publishers.Sender(grid), rng.random() < 0.3
    encode = sender.compact if is_compact else sender.tssc
    parts = [grid.xml(), sender.list_signals(), *map(encode, grid.list_frames())]
    i = rng.choice([0, 1, rng.randrange(len(parts)), rng.randrange(len(parts))])
    at = rng.randrange(len(parts[i])) if i == 0 else 0
    parts[i] = parts[i][:at] + mutate(parts[i][at:], rng, WORDS + BYTES if i == 0 else BYTES)
    xml, cache, *packets = parts
    data = b"".join(
        [
            publishers.response(ServerResponse.SUCCEEDED, xml, ServerCommand.METADATAREFRESH),
            sender.base_times(),
            sender.cache(cache),
            *(publishers.response(ServerResponse.DATAPACKET, packet) for packet in packets),
        ]
    )
    data = mutate(data, rng, BYTES) if rng.random() < 0.1 else data
    publishers.Listener(data).finish()


def fuzz_comtrade(rng, folder):
    form, rows = rng.choice(["ASCII", "BINARY", "BINARY32", "FLOAT32"]), 60
    channels = ["ELM:V1,+r,,kV", "ELM:V1,+i,,kV", "IA,Am,,A", "IA,Aa,,deg", "FREQ,,,Hz"]
    lines = ["ELM,1,2013", "6,5A,1D"]
    lines += [f"{n},{c},0.01,0,0,-32767,32767,100,1,P" for n, c in enumerate(channels, 1)]
    lines += ["1,SYNC,,,0", "60", *rng.choice([["1", f"30,{rows}"], ["0", f"0,{rows}"]])]
    lines += [*["18/03/2024,09:00:00.000000"] * 2, form, "1", "0,0", "0,0"]
    table = [(k + 1, round(k * 1e6 / 30), 9000, 500, 700, 30 * k, 6000, 0) for k in range(rows)]
    if form == "ASCII":
        data = "".join(",".join(map(str, row)) + "\n" for row in table).encode()
    else:
        layout = "<II5" + {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[form] + "H"
        data = b"".join(struct.pack(layout, *row) for row in table)
    files = {"case.cfg": "\n".join(lines).encode(), "case.dat": data}
    if rng.random() < 0.3:
        heads = b"--- file type: CFG ---\n", f"\n--- file type: DAT {form} ---\n".encode()
        files = {"case.cff": heads[0] + files["case.cfg"] + heads[1] + data}
    name = rng.choice([*files])
    read(folder, files | {name: mutate(files[name], rng, WORDS + BYTES)})


def fuzz_dates(rng, folder):
    form = rng.choice(STAMPS).encode()
    if rng.random() < 0.5:  # then every row has the same fault
        head, _, rest = form.partition(b"{")
        field, _, tail = rest.partition(b"}")
        head, tail = (mutate(x, rng, WORDS) if rng.random() < 0.6 else x for x in (head, tail))
        form = b"".join(
            [head.translate(None, b"{}"), b"{", field, b"}", tail.translate(None, b"{}")]
        )
    pattern = form.decode("latin-1")
    times_s = np.cumsum([rng.choice([0.1] * 9 + [rng.random() / 5]) for _ in range(40)])
    body = "".join(f"{pattern.format(t)},{60 + t / 1e3:.4f}\n" for t in times_s).encode("latin-1")
    header = b"Time," * (form.count(b",") + 1) + b"f\n" if rng.random() < 0.7 else b""
    body = mutate(body, rng, WORDS) if rng.random() < 0.6 else body
    options = rng.choice([{}, {"time_zone": "Europe/Oslo"}, {"bad_rows": "skip"}, {"rate_hz": 10}])
    read(folder, {"case.csv": header + body}, **options)


def read(folder, files, **options):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    read_recording(folder / next(iter(files)), InputSettings(**SETTINGS, **options))


PARSERS = {
    "frames": fuzz_frames,
    "captures": fuzz_captures,
    "sttp": fuzz_sttp,
    "comtrade": fuzz_comtrade,
    "dates": fuzz_dates,
}


def run_case(parser, number):
    """Return "read", "refused", or where it crashed or hung."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            PARSERS[parser](random.Random(number), Path(folder))
        except InputError:
            return "refused"
        except (Exception, HangError) as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [f for f in frames if "connectors" in f.filename] or frames
            return f"{type(error).__name__} at {Path(own[-1].filename).name}:{own[-1].lineno}"
    return "read"


def raise_hang(*_):
    raise HangError


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(PARSERS))
    parser.add_argument("--minutes", type=float, default=10, help="for each parser")
    parser.add_argument("--seed", type=int, default=0, help="the first case's; the rest count up")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGPROF, raise_hang)
    faults = 0
    for name in args.parsers or PARSERS:
        outcomes, until_s = Counter(), time.monotonic() + 60 * args.minutes
        while time.monotonic() < until_s:
            number = args.seed + outcomes.total()
            signal.setitimer(signal.ITIMER_PROF, CASE_CPU_S)
            outcome = run_case(name, number)
            signal.setitimer(signal.ITIMER_PROF, 0)
            if outcome not in ("read", "refused", *outcomes):
                print(f"  {name}, seed {number}: {outcome}", flush=True)
            outcomes[outcome] += 1
        read_count, refused = outcomes.pop("read", 0), outcomes.pop("refused", 0)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(
            f"{name}: {read_count:,} read, {refused:,} refused, {outcomes.total():,} crashes or"
            f" hangs; {peak_mb:.0f} MB at most",
            flush=True,
        )
        faults += outcomes.total()
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
