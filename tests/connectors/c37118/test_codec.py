"""Frames and numbers: against bytes packed by hand, and round trips."""

import math
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from synchrophasors import CONFIG, SOC, Receiver, frames, indexes, stream, values

from modewatch.connectors.c37118 import wire
from modewatch.connectors.c37118.config import Config, Phasor, Station, decode_config, encode_config
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.c37118.wire import Command, FrameType, command_frame, seal
from modewatch.schemas.avro.sample_codec import SampleEncoder

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
names = st.text("ABCIVabc012+-_ :", max_size=16).map(str.strip)
stations = st.builds(
    Station,
    names,
    st.integers(0, 0xFFFF),
    st.lists(st.builds(Phasor, names, st.booleans(), st.integers(1, 2**24 - 1)), max_size=5).map(
        tuple
    ),
    st.lists(names, max_size=3).map(tuple),
    st.integers(0, 2),
    *[st.booleans()] * 4,
    st.sampled_from([50, 60]),
    st.integers(0, 0xFFFF),
)
configs = st.builds(
    Config,
    st.integers(0, 0xFFFF),
    st.lists(stations, min_size=1, max_size=3).map(tuple),
    st.sampled_from([1, 10, 12, 25, 30, 50, 60, 120, 240]),
    st.sampled_from([10_000, 1_000_000, 2**20, 0xFFFFFF]),
)


def received(station, *bodies, time_base=1_000_000, fracsec=0):
    config = encode_config(Config(1, (station,), 30, time_base))
    data = [seal(FrameType.DATA, 1, SOC + i, fracsec, body) for i, body in enumerate(bodies)]
    return Receiver(config, *data).readings


def test_a_command_equals_the_standards_example():
    made = seal(FrameType.COMMAND, 7734, 0x44856030, 0x0F0BBFD0, Command.START.to_bytes(2))
    assert made.hex() == "aa4100121e36448560300f0bbfd00002ce00"


@pytest.mark.parametrize(
    ("nominal_hz", "code", "sent", "expected_hz"),
    [
        (60, "f", [60.0], [60]),
        (60, "h", [0, -25, -0x8000], [60, 59.975, math.nan]),
        (50, "f", [49.9288], [49.9288]),
        (50, "f", [-0.0712, 0], [49.9288, 50]),  # a deviation
        (60, "f", [0, 60.01, 0, math.nan], [math.nan, 60.01, math.nan, math.nan]),
    ],
)
def test_frequency_comes_out_in_hertz(nominal_hz, code, sent, expected_hz):
    station = Station("A", 1, float_frequency=code == "f", nominal_hz=nominal_hz)
    readings = received(station, *(struct.pack(f">H2{code}", 0, value, 0) for value in sent))
    assert values(readings)[:, 0] == pytest.approx(expected_hz, abs=1e-5, nan_ok=True)


def test_integer_polar_has_an_unsigned_magnitude_and_31416_is_pi():
    station = Station("A", 1, (Phasor("V", scale=915_527),), float_phasors=False)
    pairs = (50_000, 31416), (0x8000, 0), (0x8000, -0x8000)
    got = values(received(station, *(struct.pack(">HHhff", 0, *p, 60, 0) for p in pairs)))
    assert got[0, 1:] == pytest.approx([457.7635, 180], abs=5e-4)
    assert got[1, 1:] == pytest.approx([0x8000 * 9.15527e-3, 0])
    assert np.isnan(got[2, 1:]).all()


def test_a_failed_clock_with_integer_rectangular_phasors_is_decoded_and_flagged():
    phasors = tuple(Phasor(f"PH{n}", n >= 4, 200_000) for n in range(8))
    station = Station("A", 1, phasors, (), 1, False, False, False, False)
    body = struct.pack(">H16hhhH", 0, *[3000, -4000] * 7, -0x8000, -0x8000, 12, 0, 0xBEEF)
    [reading] = received(station, body, time_base=0xFFFFFF, fracsec=0x0F_7FFFFF)
    assert (reading.first_frame, reading.clock_ok, reading.time_quality) == (
        30 * SOC + 15,
        False,
        15,
    )
    angle = math.degrees(math.atan2(-4, 3))
    expected = [60.012, *[10, angle] * 4, *[10_000, angle] * 3, math.nan, math.nan]
    assert values([reading])[0] == pytest.approx(expected, nan_ok=True)


@seeded
@given(configs, st.integers(0, 2**32 - 2), st.integers(0, 2**32))
def test_round_trip(config, soc, seed):
    assert decode_config(encode_config(config)) == config
    rng, blocks = random.Random(seed), []
    for s in config.stations:
        sent, tolerances = [], []
        for phasor in s.phasors:
            count = 1e-5 * phasor.scale
            sent += [count * rng.uniform(10_000, 32_000), rng.uniform(-3.1, 3.1)]
            tolerances += [count, 1e-4]
        sent += [s.nominal_hz + rng.uniform(-5, 5), rng.uniform(-9, 9)]
        sent += [rng.randrange(-32_000, 32_000) for _ in s.analogs]
        sent += [rng.randrange(0x10000) for _ in range(s.digital_words)]
        tolerances += [1e-3, 1e-2] + [0] * (len(s.analogs) + s.digital_words)
        blocks.append(BlockCodec(s).encode(sent))
        assert (np.abs(np.subtract(BlockCodec(s).decode(blocks[-1], 0), sent)) <= tolerances).all()
    index = soc * config.data_rate + rng.randrange(config.data_rate)
    readings = Receiver(encode_config(config), data_frame(config, index, b"".join(blocks))).readings
    assert [r.first_frame for r in readings] == [index] * len(blocks)
    assert len({r.source.pmu for r in readings}) == len(blocks)


def test_bytes_split_at_any_offset_give_the_same_samples():
    data = stream(3)
    whole = Receiver(data).readings
    assert indexes(whole) == [0, 1, 2]
    for at in range(len(data)):
        assert Receiver(data[:at], data[at:]).readings == whole
    assert Receiver(*(bytes([byte]) for byte in data)).readings == whole


def test_version_2_is_accepted_and_other_frames_are_passed_over():
    other = encode_config(replace(CONFIG, data_rate=60), kind=FrameType.CFG_1)
    noise = (
        seal(FrameType.HEADER, 1, 0, 0, b"text")
        + seal(FrameType.CFG_3, 1, 0, 0, bytes(9), 2)
        + other
    )
    second = seal(FrameType.DATA, 1, SOC, 0, frames(1)[0][14:-2], version=2)
    receiver = Receiver(encode_config(CONFIG), noise, command_frame(Command.START, 1), second)
    assert indexes(receiver.readings) == [0] and receiver.counters.bad_bytes == 0


def test_a_damaged_byte_costs_its_own_frame_and_delays_no_other():
    sent = frames(4)
    for at in range(len(sent[1])):
        damaged = bytearray(sent[1])
        damaged[at] ^= 0x80
        receiver = Receiver(encode_config(CONFIG), sent[0], bytes(damaged), *sent[2:])
        assert indexes(receiver.readings) == [0, 2, 3]
        assert receiver.counters.bad_bytes == len(damaged)
        assert receiver.counters.missed_frames == 1


@seeded
@given(st.lists(st.binary(max_size=40) | st.sampled_from([b"\xaa", b"\xaa\x01", b"\xaa\x31\xff"])))
def test_good_frames_survive_any_bytes_between_them(junk):
    sent = frames(len(junk), start=1)
    receiver = Receiver(stream(1), *(b"".join(pair) for pair in zip(junk, sent, strict=True)))
    assert indexes(receiver.readings) == list(range(len(junk) + 1))
    assert receiver.counters.bad_bytes == sum(map(len, junk))


@seeded
@given(configs, st.integers(0, 2**32))
def test_any_content_under_a_good_checksum_gives_valid_records_or_none(config, seed):
    rng, receiver = random.Random(seed), Receiver()
    size = sum(BlockCodec(station).size for station in config.stations)
    extremes = [
        b"\x7f\x80\0\0",
        b"\xff\xff\xff\xff",
        b"\x7f\x7f\xff\xff",
        b"\x80\0\x80\0",
        bytes(4),
    ]
    for changes in (0, 1, 1, 3, 10):
        body = bytearray(encode_config(config)[14:-2])
        for _ in range(changes):
            body[rng.randrange(len(body))] = rng.randrange(256)
        receiver.feed(seal(FrameType.CFG_2, 1, 0, 0, bytes(body)))
        for data in rng.randbytes(size), b"\0\0" + b"".join(rng.choices(extremes, k=size)):
            receiver.feed(
                seal(FrameType.DATA, 1, rng.getrandbits(32), rng.getrandbits(32), data[:size])
            )
        receiver.feed(seal(rng.choice(list(FrameType)), 1, 0, 0, rng.randbytes(rng.randrange(30))))
    assert receiver.counters.configurations >= 1
    for reading in receiver.readings:
        assert SampleEncoder().encode(b"", reading)


def test_endless_false_starts_cost_linear_work_and_bounded_memory(monkeypatch):
    checked, crc = [], wire.crc_hqx
    monkeypatch.setattr(
        wire, "crc_hqx", lambda data, at: checked.append(len(data)) or crc(data, at)
    )
    receiver, junk = Receiver(stream(1)), b"\xaa\x01\xff\xff" * 2500
    for _ in range(50):
        receiver.feed(junk)
        assert len(receiver.splitter.rest) < 65_536
    assert sum(checked) < 20 * 50 * len(junk)
    receiver.feed(*frames(2, start=1))
    assert indexes(receiver.readings) == [0, 1, 2]
