"""This module configures every Kafka client, checks the connection, and creates missing topics."""

import re
import socket
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, ClusterMetadata, ConfigResource, NewTopic

from modewatch.connectors.secrets import pem_path, read_secret
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.kafka import KafkaSettings

# librdkafka reads no answer larger than 100 MB, and brokers take no request over 100 MiB.
MAX_MESSAGE_BYTES = 101_000_000
# What we put in one record. With its key and framing, that fits a topic which takes 1 MB.
RECORD_BYTES = 950_000
DEAD_LETTER_CONFIG: dict[str, str] = {}  # it needs none, but a release had this name

_ASK_S = 0.25
_Client = TypeVar("_Client", Producer, Consumer)


def client_config(settings: KafkaSettings) -> dict[str, Any]:
    """Return what producers and consumers have in common.

    It holds secrets: never log or store it.
    """
    config: dict[str, Any] = {
        "bootstrap.servers": settings.bootstrap,
        "client.id": "modewatch",
        "security.protocol": settings.security,
        "log_level": 0,
        "reconnect.backoff.ms": 50,
        "reconnect.backoff.max.ms": 1000,
        "socket.keepalive.enable": True,
        "socket.nagle.disable": True,
    }
    if settings.security.startswith("sasl"):
        config["sasl.mechanism"] = settings.sasl_mechanism
        config["sasl.username"] = settings.username
        config["sasl.password"] = read_secret(settings, "password")
    if settings.security.endswith("ssl"):
        config["ssl.ca.location"] = pem_path(settings, "ca_file")
        config["ssl.certificate.location"] = pem_path(settings, "certificate_file")
        config["ssl.key.location"] = pem_path(settings, "key_file")
        config["ssl.key.password"] = read_secret(settings, "key_password")
    return {name: value for name, value in config.items() if value is not None} | {
        **settings.properties
    }


def new_producer(settings: KafkaSettings, config: Mapping[str, Any]) -> Producer:
    return _make_client(Producer, client_config(settings) | dict(config))


def new_consumer(settings: KafkaSettings, out_of_range: str = "earliest") -> Consumer:
    """Make a consumer that is assigned its partitions and commits nothing.

    We keep the offsets ourselves.
    """
    own = {
        "group.id": settings.properties.get("group.id", "modewatch"),
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "auto.offset.reset": out_of_range,
        "fetch.wait.max.ms": 50,
        "fetch.queue.backoff.ms": 20,
        "queued.max.messages.kbytes": 16_384,
    }
    return _make_client(Consumer, client_config(settings) | own)


def _make_client(kind: type[_Client], config: dict[str, Any]) -> _Client:
    try:
        return kind(config)
    except KafkaException as error:
        raise InputError(f"the kafka settings cannot be used: {error.args[0].str()}") from None


def check_broker(settings: KafkaSettings) -> None:
    """Raise an `InputError` that says why, unless Kafka answers and accepts the login."""
    brokers = list(_connect(settings)[1].brokers.values())[:3]
    for broker in brokers:
        with suppress(OSError), socket.create_connection((broker.host, broker.port), timeout=2):
            return
    if brokers:
        raise InputError(
            f"Kafka at {settings.bootstrap} sends its clients on to"
            f" {brokers[0].host}:{brokers[0].port}, which cannot be reached;"
            " check the broker's advertised.listeners"
        )


def cluster_id(settings: KafkaSettings) -> str:
    return _connect(settings)[1].cluster_id or settings.bootstrap


def topic_names(settings: KafkaSettings) -> set[str]:
    return set(_connect(settings)[1].topics)


def read_topic_config(settings: KafkaSettings, name: str) -> dict[str, str]:
    """Return a topic's configuration, or nothing if the broker will not or cannot tell it."""
    cluster = _connect(settings)[1]
    if cluster.controller_id not in cluster.brokers:  # it has no admin API
        return {}
    admin, topic = AdminClient(client_config(settings)), ConfigResource("topic", name)
    answer = admin.describe_configs([topic], request_timeout=settings.connect_timeout_s)[topic]
    try:
        return {key: entry.value for key, entry in answer.result().items() if entry.value}
    except KafkaException:
        return {}


def ensure_topics(
    settings: KafkaSettings,
    names: Iterable[str],
    partitions: int = 1,
    config: Mapping[str, str] | None = None,
) -> None:
    """Create the topics that are missing, and wait until they can be used.

    Leave the others alone.
    """
    producer, cluster = _connect(settings)
    missing = [name for name in dict.fromkeys(names) if name not in cluster.topics]
    refusals: dict[str, str] = {}
    if missing and cluster.controller_id in cluster.brokers:
        admin = AdminClient(client_config(settings))
        topics = [
            NewTopic(name, partitions, settings.replicas or -1, config=dict(config or {}))
            for name in missing
        ]
        timeout_s = 2 * settings.connect_timeout_s
        for name, creation in admin.create_topics(topics, request_timeout=timeout_s).items():
            try:
                creation.result()
            except KafkaException as error:
                if error.args[0].code() in _WRONG_REQUEST:
                    raise InputError(f"cannot create topic {name}: {error.args[0].str()}") from None
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    refusals[name] = error.args[0].str()
    # Where we may not create a topic, a producer's asking for it may make the broker do so.
    for name in missing:
        if fault := _await_topic(producer, name, settings.connect_timeout_s):
            raise InputError(
                f"topic {name} is missing at {settings.bootstrap}, and could not be created:"
                f" {refusals.get(name, fault)}"
            )


_WRONG_REQUEST = {
    KafkaError.INVALID_REPLICATION_FACTOR,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.INVALID_CONFIG,
    KafkaError.TOPIC_EXCEPTION,
}


def _await_topic(producer: Producer, name: str, timeout_s: float) -> str | None:
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            topic = producer.list_topics(name, timeout=timeout_s).topics[name]
        except KafkaException as error:
            return error.args[0].str()
        if topic.partitions and all(p.leader >= 0 for p in topic.partitions.values()):
            return None
        if time.monotonic() > deadline:
            return topic.error.str() if topic.error else "it has no leader"
        time.sleep(0.05)


def _connect(settings: KafkaSettings) -> tuple[Producer, ClusterMetadata]:
    errors: list[KafkaError] = []
    producer = new_producer(settings, {"error_cb": errors.append})
    deadline = time.monotonic() + settings.connect_timeout_s
    ask_s = _ASK_S
    while (left_s := deadline - time.monotonic()) > 0:
        with suppress(KafkaException):
            return producer, producer.list_topics(timeout=min(ask_s, left_s))
        ask_s *= 2  # a distant or large cluster needs longer
        producer.poll(0)
        for error in errors:
            if refusal := _explain_refusal(settings, error):
                raise InputError(f"Kafka at {settings.bootstrap} {refusal}")
    causes = [
        _describe_error(error) for error in errors if error.code() != KafkaError._ALL_BROKERS_DOWN
    ]
    cause = causes[-1] if causes else "no answer"
    if re.search(r"disconnect|handshake|invalid response|no answer", cause, re.IGNORECASE):
        cause += f'; check the port, and whether kafka.security = "{settings.security}" is right'
    elif "bootstrap" not in settings.model_fields_set:
        cause += "; give --bootstrap HOST:PORT, or start a broker with `infra/local up kafka`"
    raise InputError(
        f"cannot reach Kafka at {settings.bootstrap} in {settings.connect_timeout_s:g} s: {cause}"
    )


def _explain_refusal(settings: KafkaSettings, error: KafkaError) -> str | None:
    """Describe a fault that waiting will not mend, or return None for any other."""
    cause = _describe_error(error)
    if error.code() == KafkaError._AUTHENTICATION:
        return f"refused the login of {settings.username!r}: {cause}"
    if "certificate verify failed" in cause:
        return (
            "has a certificate that is not trusted, or is for another host name;"
            " kafka.ca_file must hold the certificate that signed it"
        )
    if re.search(r"alert (certificate|bad certificate|unknown ca)", cause):
        return "wants a client certificate that it trusts: see kafka.certificate_file"
    return None


def _describe_error(error: KafkaError) -> str:
    """Return librdkafka's message, without the broker's name before it and the timings after."""
    return re.sub(r"^\S+/(bootstrap|-?\d+): | \(after \d+ms in state .*", "", error.str())
