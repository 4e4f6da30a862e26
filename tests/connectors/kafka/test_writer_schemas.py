"""Samples that other programs write with their own schemas. All data is synthetic."""

import io
import json
import random
import struct
from collections import Counter

import fastavro
import pytest

from modewatch.connectors.kafka.codec import Codec
from modewatch.schemas import avro
from modewatch.schemas.avro.sample_record import Sample
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Channel, Frames, PmuConfiguration
from modewatch.schemas.settings.kafka import KafkaSettings

OURS = avro.catalogue().format_of(Sample).text
TIME_S = 1_700_000_000
SOURCE = PmuConfiguration("A", 30.0, (Channel("f", "frequency", "Hz"),))
FRAMES = Frames(SOURCE, 30 * TIME_S, 2, struct.pack("<2d", 60, 59.5))
CHANNEL = {"name": "f", "quantity": "frequency", "unit": "Hz", "line": ""}
RECORD = {"version": 1, "pmu": "A", "rate_hz": 30, "channels": [CHANNEL], "time": TIME_S * 10**6}
RECORD |= {"clock_ok": True, "stat": None, "time_quality": 3, "values": [60, 59.5]}
STAMP = {"type": "long", "logicalType": "timestamp-micros"}
TIMES = [("long", 10**6), (STAMP, 10**6)] + [
    (STAMP | {"logicalType": f"timestamp-{unit}"}, ticks)
    for unit, ticks in (("millis", 10**3), ("nanos", 10**9))
]
EXTRAS = [
    (STAMP, 2**62),
    ({"type": "int", "logicalType": "date"}, 7),
    ({"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}, b"\1"),
    ({"type": "map", "values": ["null", "string"]}, {"a": None, "b": "c"}),
    ({"type": "fixed", "name": "Tag", "size": 2}, b"ab"),
    ("null", None),
]
ODD = [
    *(kind for kind, _ in EXTRAS + TIMES),
    *("string", "bytes", "double", "boolean", "Sample", "Nowhere", [], {}, 5, None, [["int"]]),
    {"type": "array", "items": "null"},
    {"type": "record", "name": "Empty", "fields": []},
    {"type": "enum", "name": "One", "symbols": ["a"]},
    {"type": "long", "logicalType": ["x"]},
    {"type": "fixed", "name": "Less", "size": -1},
]


@pytest.fixture
def decode(registry):
    """`decode(schema, body)` registers the schema, and reads the body as a sample."""
    codec = Codec(KafkaSettings(registry_url=registry.url), patient=True)

    def decode(schema, body):
        if (text := json.dumps(schema)) not in registry.schemas:
            registry.schemas.append(text)
        return codec.decode_frames(b"A", (registry.schemas.index(text) + 1).to_bytes(5) + body)

    return decode


def write(schema, record):
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, record)
    return body.getvalue()


def ours_with(**types):
    schema = json.loads(OURS)
    fields = {field["name"]: field["type"] for field in schema["fields"]} | types
    return schema | {"fields": [{"name": name, "type": kind} for name, kind in fields.items()]}


def vary(rng):
    """A schema that Avro's rules resolve to ours, and FRAMES as a record of it."""
    (time, ticks), (extra, value) = rng.choice(TIMES), rng.choice(EXTRAS)
    schema = ours_with(
        pmu=rng.choice(["string", {"type": "string", "logicalType": "vendor-name"}]),
        rate_hz=rng.choice(["int", "long", "float", "double"]),
        time=time,
        values={"type": "array", "items": rng.choice(["float", "double", ["null", "double"]])},
        extra=extra,
    )
    inner = schema["fields"][3]["type"]["items"]["fields"]
    for fields in (inner, schema["fields"]):
        rng.shuffle(fields)
        for field in list(fields):
            kind = field["type"]
            if field["name"] in ("version", "clock_ok", "stat", "line") and rng.random() < 0.3:
                fields.remove(field)
            elif kind != "null" and not isinstance(kind, list) and rng.random() < 0.4:
                field["type"] = rng.choice([["null", kind], [kind, "null"], [kind]])
    schema["namespace"] = rng.choice(["modewatch", "com.example"])
    return schema, RECORD | {"time": TIME_S * ticks, "extra": value}


def damage(body, rng):
    at = rng.randrange(len(body))
    piece = rng.choice([b"", rng.randbytes(1), rng.randbytes(9), b"\xfe" + b"\xff" * 7 + b"\x7f"])
    return body[:at] + piece + body[rng.choice([at, at + 1, len(body)]) :]


def test_a_time_that_may_be_null_is_read_and_a_null_one_is_named(decode):
    schema = ours_with(time=["null", STAMP])
    assert decode(schema, write(schema, RECORD)) == FRAMES
    with pytest.raises(InputError, match="its time is null"):
        decode(schema, write(schema, RECORD | {"time": None}))


def test_every_variant_is_read_and_no_damage_does_worse_than_a_dead_letter(decode):
    rng, outcomes = random.Random(17), Counter()
    for _ in range(150):
        schema, record = vary(rng)
        body = write(schema, record)
        assert decode(schema, body) == FRAMES, schema
        odd = json.loads(json.dumps(schema))
        rng.choice(odd["fields"])["type"] = rng.choice([kind := rng.choice(ODD), ["null", kind]])
        for case in [(odd, body), *((s, damage(body, rng)) for s in 10 * [schema, odd])]:
            try:
                outcomes[decode(*case).block().pmu] += 1
            except InputError:
                outcomes["dead letter"] += 1
    assert outcomes.keys() == {"A", "dead letter"}


def chain(length):
    """Each type holds the one before it, so the schema's text is flat and its values are deep."""
    kinds = ["int", *(f"T{n}" for n in range(length))]
    return {
        f"x{n}": {"type": "record", "name": f"T{n}", "fields": [{"name": "x", "type": kinds[n]}]}
        for n in range(length)
    }


@pytest.mark.parametrize(
    ("types", "reason"),
    [
        ({"x": "Sample"}, "holds itself"),
        ({"x": ["null", "Sample"]}, "holds itself"),
        ({"x": {"type": "array", "items": "null"}}, "holds nothing"),
        (chain(40), "nested over 32 deep"),
        ({"time": STAMP | {"logicalType": "local-timestamp-micros"}}, "may not be a local-time"),
        ({"time": ["int", TIMES[2][0]]}, "timestamp-micros or timestamp-millis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_schema_that_could_crash_hang_or_mislead_the_reader_is_refused(decode, types, reason):
    endless = write(json.loads(OURS), RECORD) + b"\xfe" + b"\xff" * 7 + b"\x7f"
    with pytest.raises(InputError, match=reason):
        decode(ours_with(**types), endless)


def test_milliseconds_are_not_taken_for_the_microseconds_of_the_same_fingerprint(decode):
    schema = json.loads(OURS.replace("timestamp-micros", "timestamp-millis"))
    for _ in range(2):
        assert decode(schema, write(schema, RECORD | {"time": TIME_S * 1000})) == FRAMES
