import gzip
import random
from functools import partial

import dpkt
import pytest
from msgspec.structs import replace
from synchrophasors import (
    CONFIG,
    FIRST,
    Receiver,
    frame,
    frames,
    indexes,
    ip,
    stream,
    tcp,
    udp,
    values,
    write_pcap,
)

from modewatch.connectors.c37118.captures import is_capture, read_capture
from modewatch.connectors.c37118.config import encode_config
from modewatch.connectors.c37118.wire import FrameType
from modewatch.schemas.errors import InputError

CFG, DATA = encode_config(CONFIG), stream(100)
EXPECTED = values(Receiver(DATA).readings).tolist()
SYN = dpkt.tcp.TH_SYN | dpkt.tcp.TH_ACK


@pytest.fixture
def read(tmp_path):
    def read(content, writer=dpkt.pcap.Writer):
        path = tmp_path / "capture"
        path.write_bytes(content) if isinstance(content, bytes) else write_pcap(
            path, content, writer
        )
        return read_capture(path, partial(path.open, "rb"))

    return read


def segments(data, start=1000, size=97, **flow):
    return [tcp(data[at : at + size], start + at, **flow) for at in range(0, len(data), size)]


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_tcp_is_reassembled_despite_reordering_repeats_and_a_wrap(read, writer):
    start = 2**32 - 2000
    packets = segments(DATA, start) + segments(DATA, start, 250)[::3]
    random.Random(0).shuffle(packets)
    runs, notes = read([tcp(b"", start - 1, flags=SYN), *packets], writer)
    assert len(runs) == 1 and values(runs).tolist() == EXPECTED and not notes


def test_a_lost_segment_costs_only_its_frames(read):
    packets = segments(DATA)
    runs, notes = read(packets[:10] + packets[11:])
    size = len(frames(1)[0])
    lost = range((970 - len(CFG)) // size, (1066 - len(CFG)) // size + 1)
    assert indexes(runs) == [k for k in range(100) if k not in lost]
    assert "skipped bytes" in notes[0]


def test_a_reconnection_is_the_same_pmu_but_a_namesake_elsewhere_is_not(read):
    again = segments(b"".join(frames(10, 200)), client_port=40001)
    same_ports = [tcp(b"", 4, flags=SYN), *segments(stream(10, 300), 5)]
    web = segments(b"GET / HTTP/1.1\r\n" * 50, host=9)
    runs, notes = read(segments(DATA) + web + again + same_ports + segments(stream(5), host=2))
    assert [(run.source.pmu, run.first_frame - FIRST, run.count) for run in runs] == [
        ("NORTH", 0, 100),
        ("NORTH", 200, 10),
        ("NORTH", 300, 10),
        ("NORTH (7)", 0, 5),
    ]
    assert len(notes) == 1 and "two PMUs are named 'NORTH'" in notes[0]


def test_udp_with_a_late_configuration_in_pieces_and_datagrams_out_of_order(read):
    whole = bytes(udp(CFG).data)
    pieces = [ip(whole[48:], p=17, id=5, offset=6), ip(whole[:48], p=17, id=5, mf=1)]
    sent = [udp(data) for data in frames(100)]
    runs, _ = read(sent[:40] + pieces + sent[50:] + sent[35:50])
    assert len(runs) == 1 and values(runs).tolist() == EXPECTED


def test_ipv6(read):
    layers = [udp(data).data for data in [CFG, *frames(100)]]
    fields = {"src": bytes(15) + b"\1", "dst": bytes(15) + b"\1", "nxt": 17}
    runs, _ = read([dpkt.ip6.IP6(data=u, plen=len(u), **fields) for u in layers])
    assert values(runs).tolist() == EXPECTED


def test_a_gzipped_raw_stream_that_starts_and_ends_in_mid_frame(tmp_path):
    data, path = frames(1)[0][9:] + DATA + CFG[:20], tmp_path / "raw.gz"
    path.write_bytes(gzip.compress(data))
    runs, notes = read_capture(path, partial(gzip.open, path))
    assert is_capture(data[:4096]) and values(runs).tolist() == EXPECTED and len(notes) == 1
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"raw\.gz: Compressed file ended"):
        read_capture(path, partial(gzip.open, path))


def test_a_wild_clock_is_set_aside_and_a_doubted_one_marked(read):
    runs, notes = read(DATA + frame(5) + frames(1, 100, stat=0x2000)[0])
    assert [(run.count, run.clock_ok) for run in runs] == [(100, True), (1, False)]
    assert any("'NORTH' stamped far from the rest: 1" in note for note in notes)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"".join(frames(9)), "9 data frames but no CFG-2 or CFG-3,"),
        (
            encode_config(CONFIG, kind=FrameType.CFG_1) + frames(1)[0],
            r"no CFG-2 or CFG-3 \(only CFG-1\)",
        ),
        (CFG, "no data frames"),
        (encode_config(replace(CONFIG, data_rate=-5)) + frames(1)[0], "the rate is 0.2/s"),
        ([udp(b"something else")], "no C37.118 frames"),
    ],
    ids=range(5),
)
def test_a_capture_without_samples_says_why(read, content, cause):
    with pytest.raises(InputError, match=f"capture: .*{cause}"):
        read(content)


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_cut_or_damaged_capture_is_read_or_refused_plainly(read, writer, tmp_path):
    whole = write_pcap(tmp_path / "whole", segments(stream(10)), writer).read_bytes()
    assert is_capture(whole[:12])
    runs, notes = read(whole[:-20])
    assert indexes(runs) and any("cut short" in note for note in notes)
    rng, outcomes = random.Random(0), set()
    for _ in range(300):
        data = bytearray(whole)
        for _ in range(rng.choice([1, 5, 30])):
            data[rng.randrange(len(data))] = rng.choice([0, 0xFF, rng.randrange(256)])
        try:
            outcomes.add(set(indexes(read(bytes(data))[0])) <= set(range(10)))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("head", [b"", b"\xaa", b"time,f\n0,60\n", b"\n\r\r\ntime,f,g,h", b"PAR1"])
def test_other_files_are_no_captures(head):
    assert not is_capture(head)
