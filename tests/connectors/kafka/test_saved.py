"""State and dead letters on a real broker, in topics that somebody else has made."""

import random
import time
import tracemalloc
import uuid
from functools import cache
from pathlib import Path

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from modewatch.connectors.kafka.client import ensure_topics, new_consumer, read_topic_config
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.follow import follow
from modewatch.connectors.kafka.offsets import extents
from modewatch.connectors.kafka.outlet import Outlet
from modewatch.connectors.kafka.parts import split_snapshot
from modewatch.connectors.kafka.publisher import Publisher
from modewatch.connectors.kafka.saved import ensure_state_topic, find_resumption, published_since
from modewatch.pipelines.preparation import prepare
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.errors import InputError
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.records import DeadLetter
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.kafka import KafkaSettings, TopicSettings

ONE_MB = {"max.message.bytes": "1000000"}
FRESH = Snapshot("intake", "", None, b"fresh")


def name_topics(kafka, **sections):
    prefix = uuid.uuid4().hex[:8]
    topics = {role: f"{prefix}.{topic}" for role, topic in TopicSettings()}
    return Settings(kafka={"bootstrap": kafka.bootstrap}, topics=topics, **sections)


@pytest.fixture(scope="module")
def outputs(kafka):
    settings = name_topics(kafka)
    topics = settings.topics
    ensure_topics(settings.kafka, [topics.alarms, topics.modes, topics.dead_letter], config=ONE_MB)
    return settings


@pytest.fixture
def ready_made(outputs):
    def make(partitions=3, config=ONE_MB):
        topics = outputs.topics.model_copy(update={"state": f"state-{uuid.uuid4().hex[:8]}"})
        ensure_topics(outputs.kafka, [topics.state], partitions, config)
        return outputs.model_copy(update={"topics": topics})

    return make


def set_of(window, nodes="ab", run=""):
    own = [Snapshot("node", node, window, f"{run}{node}{window}".encode()) for node in nodes]
    return [Snapshot("intake", "", window, b"%d" % window, tuple(s.name for s in own)), *own]


def publish(settings, *records):
    outlet = Outlet(settings)
    for record in records:
        outlet.send(record)
    outlet.flush()


@cache
def connect(bootstrap):
    """A new producer takes half a second to get its id."""
    return Publisher(KafkaSettings(bootstrap=bootstrap))


def save(settings, *snapshots):
    write(settings, [value for snapshot in snapshots for value in split_snapshot(snapshot)])


def write(settings, values):
    publisher = connect(settings.kafka.bootstrap)
    for value in values:
        publisher.send_bytes(settings.topics.state, "state", value)
    publisher.flush()


def filled(settings):
    with new_consumer(settings.kafka) as consumer:
        return [n for n, held in extents(consumer, settings.topics.state).items() if held]


@pytest.mark.parametrize("partitions", [3, 6, 12])
def test_what_the_first_release_saved_is_found_in_any_partition(ready_made, partitions):
    settings, stored = ready_made(partitions), Path(__file__).parents[2] / "stored/v1/intake.bin"
    intake = unpack(stored.read_bytes(), Snapshot)
    others = [Snapshot(*name.split("/"), intake.window, name.encode()) for name in intake.expects]
    write(settings, [stored.read_bytes(), *(b"\x01" + pack(other)[1:] for other in others)])
    assert 0 not in filled(settings)
    found = find_resumption(settings)
    assert (found.checkpoint.window, found.intake) == (intake.window, intake.state)
    assert found.checkpoint.state_of("network", "grid") == b"network/grid"
    assert found.checkpoint.state_of("node", "stranger") is None


def test_state_is_followed_when_partitions_are_added(kafka, ready_made):
    settings, many = ready_made(1), [f"n{number}" for number in range(150)]
    publish(settings, FRESH, *set_of(10), *set_of(20))
    admin, topic = AdminClient({"bootstrap.servers": kafka.bootstrap}), settings.topics.state
    admin.create_partitions([NewPartitions(topic, 3)])[topic].result(60)
    while len(admin.list_topics(topic, timeout=60).topics[topic].partitions) < 3:
        time.sleep(0.02)
    for window in (30, 40):
        publish(settings, *set_of(window, many))
        assert len(filled(settings)) == 2
        assert find_resumption(settings).checkpoint.window == window - 10


def test_the_last_complete_set_but_one_since_a_fresh_start_is_taken(ready_made):
    settings = ready_made()
    assert find_resumption(settings) is None
    for snapshots, window, state in [
        ([*set_of(90), *set_of(100), FRESH], None, None),
        (set_of(10), None, None),
        ([*set_of(20), *set_of(30), *set_of(40)[:-1]], 20, b"a20"),
        ([*set_of(30, run="second "), *set_of(40, run="second ")], 30, b"second a30"),
    ]:
        save(settings, *snapshots)
        checkpoint = find_resumption(settings).checkpoint
        assert (checkpoint.window, checkpoint.state_of("node", "a")) == (window, state)


def test_a_set_needs_all_that_its_snapshots_expect_in_turn(ready_made):
    def set_with_readers(window):
        return [
            Snapshot("intake", "2", window, b"two", ("intake/", "intake/1", "node/c")),
            Snapshot("intake", "", window, b"zero", ("intake/1",)),
            Snapshot("intake", "1", window, b"one", ("intake/", "intake/2")),
            Snapshot("node", "c", window, b"c"),
        ]

    settings = ready_made()
    *most, last = set_with_readers(30)
    save(settings, *set_with_readers(10), *reversed(set_with_readers(20)), *most)
    assert find_resumption(settings).checkpoint.window == 10
    save(settings, last)
    checkpoint = find_resumption(settings).checkpoint
    states = [checkpoint.state_of("intake", key) for key in ("", "1", "2")]
    assert (checkpoint.window, states) == (20, [b"zero", b"one", b"two"])


def test_large_snapshots_fit_a_topic_of_1_mb_and_a_worker_keeps_none(ready_made):
    settings, noise = ready_made(), random.Random(1).randbytes
    names = tuple(f"node/{number}" for number in range(4))
    states = {name: noise(2_500_000) for name in ("intake/", *names)}
    large = [Snapshot(*name.split("/"), 10, state, names) for name, state in states.items()]
    publish(settings, *large, *set_of(20))
    found = find_resumption(settings)
    assert found.intake == states["intake/"]
    tracemalloc.start()
    try:
        for name, state in states.items():
            assert found.checkpoint.state_of(*name.split("/")) == state
        assert tracemalloc.get_traced_memory()[0] < 1_000_000
    finally:
        tracemalloc.stop()


def test_parts_are_joined_in_any_order_and_never_with_another_run_s(ready_made):
    settings = ready_made()
    root = Snapshot("intake", "", 10, b"", ("node/a",))
    first, second = (split_snapshot(Snapshot("node", "a", 10, b * 2_000_000)) for b in (b"1", b"2"))
    write(settings, [pack(root), first[2], second[1], first[0], second[2], first[0]])
    assert find_resumption(settings) is None
    write(settings, [first[1]])
    assert find_resumption(settings).checkpoint.state_of("node", "a") == b"1" * 2_000_000


def test_parts_keep_their_stored_form_and_a_later_one_is_refused(ready_made):
    settings = ready_made()
    parts = [
        b"P\x02\x94\xc4\x01w\x00\x02\xc4\x09\x02\x95\xa6intake",
        b"P\x02\x94\xc4\x01w\x01\x02\xc4\x07\xa0\x0a\xc4\x02ok\x90",
    ]
    write(settings, parts)
    assert find_resumption(settings).intake == b"ok"
    write(settings, [b"P\x7f" + parts[0][2:]])
    with pytest.raises(InputError, match=r"offset 2: unreadable state \(format version 7f"):
        find_resumption(settings)


def test_state_that_expires_before_a_worker_asks_is_named(kafka, ready_made, caplog):
    settings = ready_made(1)
    save(settings, *set_of(10), *set_of(20))
    checkpoint = find_resumption(settings).checkpoint
    admin = AdminClient({"bootstrap.servers": kafka.bootstrap})
    for deletion in admin.delete_records([TopicPartition(settings.topics.state, 0, 2)]).values():
        deletion.result(60)
    assert [checkpoint.state_of("node", node) for node in "ab"] == [None, b"b10"]
    assert "no longer holds the saved state of node/a" in caplog.text


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        ({"cleanup.policy": "compact"}, "is compacted, so a restart may forget open alarms"),
        ({"retention.ms": "3600000"}, "for only 1 h"),
        ({"retention.bytes": "1000"}, "keeps only 1000 bytes"),
        ({}, None),
    ],
)
def test_a_state_topic_that_could_lose_state_is_warned_of(ready_made, caplog, config, warning):
    settings = ready_made(1, config)
    graph = settings.graph.model_copy(update={"pmus": ("A", "B")})
    ensure_state_topic(settings.model_copy(update={"graph": graph}))
    assert len(caplog.messages) == len(config)
    assert all(warning in message and next(iter(config)) in message for message in caplog.messages)


def test_a_broker_that_cannot_describe_a_topic_is_used_as_it_is(mock_kafka, caplog):
    settings = name_topics(mock_kafka)
    ensure_state_topic(settings)
    assert read_topic_config(settings.kafka, settings.topics.state) == {} and not caplog.messages


def test_no_topic_is_asked_to_take_more_than_the_broker_s_default(kafka, caplog):
    settings = name_topics(kafka)
    prepare(settings)
    ensure_state_topic(settings)
    for topic in (settings.topics.state, settings.topics.dead_letter):
        assert read_topic_config(settings.kafka, topic)["max.message.bytes"] == "1048588"
    assert not caplog.messages


def test_a_large_dead_letter_is_cut_to_1_mb_and_is_not_written_twice(outputs):
    place, large = {"topic": "t", "partition": 2}, random.Random(2).randbytes(3_000_000)
    letters = [
        DeadLetter(**place, offset=7, reason="big", key=None, value=large),
        DeadLetter(**place, offset=8, reason="\N{BOMB}" * 10**6, key=large, value=large),
        DeadLetter(**place, offset=9, reason="fits", key=b"k", value=large[:900_000]),
    ]
    publish(outputs, *letters)
    restarted, published = Outlet(outputs), published_since(outputs, 0)
    for letter in letters:
        restarted.send(letter, unless=published)
    restarted.flush()
    batches = follow(outputs.kafka, outputs.topics.dead_letter, idle_s=0)
    cut, worst, whole = (Codec(outputs.kafka).decode(m.value()) for b in batches for m in b)
    assert (cut.topic, cut.partition, cut.offset, cut.value) == ("t", 2, 7, large[:950_000])
    assert cut.reason == "big (cut from 3,000,000 bytes to fit this topic)"
    assert (worst.offset, worst.key) == (8, large[:4096]) and whole == letters[2]
