import io
import json
import math
import struct
from importlib.resources import files
from unittest import mock

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from modewatch.schemas import avro
from modewatch.schemas.avro import sample_codec
from modewatch.schemas.avro.sample_codec import SampleDecoder, SampleEncoder
from modewatch.schemas.avro.sample_record import UNITS, Sample
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import DeadLetter
from modewatch.schemas.samples import Channel, Frames, PmuConfiguration

SCHEMA = fastavro.parse_schema(json.loads((files("modewatch.schemas") / "sample.avsc").read_text()))
HEADER = avro.catalogue().format_of(Sample).header
F = {"name": "f", "quantity": "frequency", "unit": "Hz"}
P = {"name": "P", "quantity": "active_power", "unit": "MW"}
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def written(**changes):
    """By fastavro alone, as another team would."""
    record = {"pmu": "A", "rate_hz": 30, "channels": [F, P], "time": 10**6, "values": [60, 5]}
    body = io.BytesIO()
    fastavro.schemaless_writer(body, SCHEMA, record | changes)
    return HEADER + body.getvalue()


def primed(key=b"A", value=None):
    decoder = SampleDecoder()
    decoder.decode(key, value or written())
    return decoder


def outcome(decoder, key, value):
    try:
        return decoder.decode(key, value)
    except InputError as error:
        return str(error)


@st.composite
def any_frames(draw):
    names = draw(st.lists(st.text(min_size=1, max_size=4), min_size=1, max_size=3, unique=True))
    quantities = [draw(st.sampled_from(list(UNITS))) for _ in names]
    channels = tuple(Channel(n, q, UNITS[q][-1], n) for n, q in zip(names, quantities, strict=True))
    rate_hz = draw(st.sampled_from([1.0, 25.0, 30.0, 240.0]) | st.floats(1, 240))
    count = draw(st.integers(1, 3))
    size = 8 * count * len(channels)
    return Frames(
        PmuConfiguration(draw(st.text(min_size=1, max_size=4)), rate_hz, channels),
        round(draw(st.floats(-100, 100) | st.floats(0, 7e9)) * rate_hz),
        count,
        draw(st.binary(min_size=size, max_size=size)),
        draw(st.booleans()),
    )


def by_fastavro(frames, **changes):
    source = frames.source
    return written(
        pmu=source.pmu,
        rate_hz=source.rate_hz,
        channels=[{f: getattr(c, f) for f in c.__struct_fields__} for c in source.channels],
        time=round(frames.first_frame / source.rate_hz * 1e6),
        clock_ok=frames.clock_ok,
        values=[value for (value,) in struct.iter_unpack("<d", frames.data)],
        **changes,
    )


@quick
@given(any_frames(), st.none() | st.integers(0, 0xFFFF), st.none() | st.integers(0, 255))
def test_the_fast_paths_agree_with_fastavro_to_the_bit(frames, stat, time_quality):
    words = {"stat": stat, "time_quality": time_quality}
    key, value = frames.source.pmu.encode(), by_fastavro(frames, **words)
    assert SampleEncoder().encode(HEADER, replace(frames, **words)) == value
    decoder = SampleDecoder()
    in_full = decoder.decode(key, value)
    with mock.patch.object(fastavro, "schemaless_reader", side_effect=AssertionError):
        fast = decoder.decode(key, value)
    assert fast == in_full == frames and fast.source is in_full.source


@quick
@given(any_frames(), st.integers(1, 255))
def test_damage_has_the_same_outcome_on_both_paths(frames, mask):
    key, value = frames.source.pmu.encode(), by_fastavro(frames)
    tail = range(len(value) - len(frames.data) - 14, len(value))
    changed = [value[:at] + bytes([value[at] ^ mask]) + value[at + 1 :] for at in tail]
    decoder = primed(key, value)
    for damaged in [*changed, *(value[:at] for at in tail), value + b"\0"]:
        assert outcome(decoder, key, damaged) == outcome(SampleDecoder(), key, damaged)


def test_values_in_several_blocks_or_in_a_sized_block_are_read():
    head, (f, p) = written()[:-18], (struct.pack("<d", value) for value in (60, 5))
    decoder = primed()
    usual = decoder.decode(b"A", written())
    for values in (b"\2" + f + b"\2" + p + b"\0", b"\3\x20" + f + p + b"\0"):
        unusual = decoder.decode(b"A", head + values)
        assert unusual == usual and unusual.source is usual.source
    assert decoder.decode(b"A", head + 2 * (b"\4" + f + p) + b"\0").count == 2


@pytest.mark.parametrize("rate_hz", [25, 30, 60, 120])
@pytest.mark.parametrize("start_s", [0, 1_767_225_599, 2_085_978_496])
def test_stamps_come_back_as_the_same_frame_index(rate_hz, start_s):
    decoder, encoder = SampleDecoder(), SampleEncoder()
    for frame in range(start_s * rate_hz, (start_s + 2) * rate_hz):
        exact_us = frame * 10**6 // rate_hz
        for time_us in (exact_us, exact_us + 1, exact_us // 1000 * 1000):
            frames = decoder.decode(b"A", written(rate_hz=rate_hz, time=time_us))
            assert frames.first_frame == frame
        assert decoder.decode(b"A", encoder.encode(HEADER, frames)) == frames


def test_a_change_of_rate_or_channels_takes_effect_at_once():
    decoder = primed()
    assert decoder.decode(b"A", written(rate_hz=25)).first_frame == 25
    assert decoder.decode(b"A", written(channels=[F])).count == 2
    assert decoder.decode(b"A", written()).first_frame == 30


LETTER = DeadLetter(topic="t", partition=0, offset=0, reason="", key=None, value=None)
MANY = [F | {"name": str(number)} for number in range(1001)]
REFUSED = {
    "looks like JSON": (b"A", b'{"pmu": "A"}'),
    "no value": (b"A", b""),
    "has no value": (b"A", None),
    "key is null": (None, written()),
    "key is 'B', but must be the PMU's name, 'A'": (b"B", written()),
    "unknown Avro schema": (b"A", HEADER[:2] + bytes(8) + written()[10:]),
    "a DeadLetter record, not a Sample": (b"A", avro.encode(LETTER)),
    "version 2": (b"A", written(version=2)),
    "damaged Sample": (b"A", written()[:-3]),
    "3 values are not whole frames of 2": (b"A", written(values=[1, 2, 3])),
    "0 values": (b"A", written(values=[])),
    "'P' is in 'kW', but active_power must be in MW": (
        b"A",
        written(channels=[P | {"unit": "kW"}]),
    ),
    "2 channels are named 'f'": (b"A", written(channels=[F, F])),
    "has 0 channels": (b"A", written(channels=[])),
    "has 1001 channels": (b"A", written(channels=MANY)),
    "has no name": (b"A", written(channels=[F | {"name": ""}])),
    "over 256 characters": (b"A", written(channels=[F | {"line": 257 * "x"}])),
    "name must have": (b"", written(pmu="")),
    "absurd": (b"A", written(time=1_700_000_000 * 10**9)),
    "301 frames": (b"A", written(values=602 * [1])),
    "rate is 0/s": (b"A", written(rate_hz=0)),
    "rate is 241/s": (b"A", written(rate_hz=241)),
    "rate is nan": (b"A", written(rate_hz=math.nan)),
    "bytes are over the limit": (b"A", written(channels=MANY[:500], values=125_000 * [1])),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_an_unusable_record_is_refused_with_its_reason(reason):
    for decoder in (SampleDecoder(), primed()):
        with pytest.raises(InputError, match=reason):
            decoder.decode(*REFUSED[reason])
        assert decoder.decode(b"A", written(values=600 * [1])).count == 300


def test_the_encoder_refuses_what_a_decoder_would():
    good = primed().decode(b"A", written()).source
    for reason, frames in {
        "must be 0.5 to 240": Frames(PmuConfiguration("A", 1000.0, good.channels), 0, 1, bytes(16)),
        "not 2 whole frames": Frames(good, 0, 2, bytes(16)),
        "301 frames": Frames(good, 0, 301, bytes(301 * 16)),
        "absurd": Frames(good, 10**15, 1, bytes(16)),
    }.items():
        with pytest.raises(InputError, match=reason):
            SampleEncoder().encode(HEADER, frames)


def test_caches_stay_bounded(monkeypatch):
    monkeypatch.setattr(sample_codec, "_MAX_SOURCES", 10)
    monkeypatch.setattr(sample_codec, "_MAX_STAMPS", 10)
    decoder, encoder = SampleDecoder(), SampleEncoder()
    for number in range(300):
        pmu = str(number // 3)
        frames = decoder.decode(pmu.encode(), written(pmu=pmu, time=number * 10**6))
        assert frames.first_frame == 30 * number
        encoder.encode(HEADER, frames)
        stamps = sum(map(len, decoder._stamps.values()))
        assert max(len(decoder._known), len(encoder._prefixes), stamps) <= 11
