import base64
import io
import json

import fastavro
import pytest

from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.errors import RegistryError
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import Heartbeat, NetworkStatus
from modewatch.schemas.samples import Channel, Frames, PmuConfiguration
from modewatch.schemas.settings.kafka import KafkaSettings

FRAMES = Frames(
    PmuConfiguration("A", 30.0, (Channel("f", "frequency", "Hz"),)), 90, 2, bytes(range(16))
)
STATUS = NetworkStatus(
    time=1, network="n", verdict="healthy", pmus=1, pmus_watched=1, open_alarms=()
)
COUNTS = dict.fromkeys(Heartbeat.__struct_fields__[4:9], 0)
HEARTBEAT = Heartbeat(time=1, wall_time=2, feed="flowing", **COUNTS)


def test_confluent_framing_names_a_schema_that_any_reader_can_use(registry):
    writer, reader = registry.codec(), registry.codec()
    for _ in range(3):
        value = writer.encode_frames("samples", FRAMES)
        assert reader.decode_frames(b"A", value) == FRAMES
    assert value[:5] == b"\0\0\0\0\1" and len(registry.requests) == 3
    fields = fastavro.schemaless_reader(io.BytesIO(value[5:]), json.loads(registry.schemas[0]))
    assert (fields["pmu"], fields["time"].timestamp()) == ("A", 3)

    for record in (STATUS, HEARTBEAT):
        assert reader.decode(writer.encode("status", record)) == record
    assert list(registry.subjects) == [
        "samples-value",
        "status-value",
        "status-modewatch.Heartbeat",
    ]
    assert registry.codec().encode_frames("samples", FRAMES) == value
    assert len(registry.schemas) == 3


def test_a_reader_with_a_registry_takes_both_framings_and_one_without_says_what_it_lacks(registry):
    plain, framed = Codec(KafkaSettings()), registry.codec()
    assert framed.decode_frames(b"A", plain.encode_frames("t", FRAMES)) == FRAMES
    with pytest.raises(InputError, match="registry_url is not set"):
        plain.decode_frames(b"A", framed.encode_frames("t", FRAMES))


def test_a_producers_own_variant_of_the_schema_is_resolved(registry):
    value = registry.codec().encode_frames("t", FRAMES)
    schema = json.loads(registry.schemas[0])
    fields = fastavro.schemaless_reader(io.BytesIO(value[5:]), schema)
    schema["fields"] = [{"name": "vendor", "type": "string"}, *schema["fields"][:0:-1]]
    registry.schemas.append(json.dumps(schema))
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, fields | {"vendor": "x"})
    reader = registry.codec()
    for _ in range(2):
        assert reader.decode_frames(b"A", b"\0\0\0\0\2" + body.getvalue()) == FRAMES


def test_unknown_and_foreign_schemas_are_bad_input_and_are_asked_for_once(registry):
    body = registry.codec().encode_frames("t", FRAMES)[5:]
    ours = registry.schemas[0]
    registry.schemas += [
        'syntax = "proto3";',
        ours.replace('"Sample"', '"Order"'),
        ours.replace("timestamp-micros", "timestamp-millis"),
        ours.replace('"rate_hz"', '"rate"'),
    ]
    reasons = ["not the Avro", "not the Avro", "timestamp-millis", "does not fit", "no such schema"]
    reader = registry.codec()
    registry.requests.clear()
    for schema_id, reason in 2 * list(enumerate(reasons, start=2)):
        with pytest.raises(InputError, match=reason):
            reader.decode_frames(b"A", schema_id.to_bytes(5) + body)
    assert len(registry.requests) == len(reasons)


@pytest.mark.parametrize("status", [503, 404, 200])
def test_an_outage_does_not_condemn_a_good_record(registry, status):
    value, reader = registry.codec().encode_frames("t", FRAMES), registry.codec()
    registry.outage = status
    with pytest.raises(RegistryError, match="schema registry at") as raised:
        reader.decode_frames(b"A", value)
    assert not isinstance(raised.value, InputError)
    registry.outage = None
    assert reader.decode_frames(b"A", value) == FRAMES


def test_a_registry_that_is_down_is_named(registry):
    registry.shutdown()
    registry.server_close()
    with pytest.raises(RegistryError, match="refused"):
        registry.codec().encode("t", STATUS)


def test_the_registrys_login_comes_from_the_environment(registry, monkeypatch):
    registry.login = "Basic " + base64.b64encode(b"ops:right").decode()
    codec = registry.codec(registry_username="ops", registry_password_env="REGISTRY_SECRET")
    monkeypatch.delenv("REGISTRY_SECRET", raising=False)
    with pytest.raises(RegistryError, match="unset"):
        codec.decode(b"\0\0\0\0\1")
    monkeypatch.setenv("REGISTRY_SECRET", "wrong")
    with pytest.raises(RegistryError, match="401"):
        codec.encode("t", STATUS)
    monkeypatch.setenv("REGISTRY_SECRET", "right")
    assert codec.decode(codec.encode("t", STATUS)) == STATUS
