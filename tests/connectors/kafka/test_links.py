"""A link that cannot be read or written says why, once, and mends by itself."""

import itertools
import time
import uuid
from contextlib import ExitStack, closing

import pytest
from confluent_kafka import KafkaError
from faulty_broker import FETCH, PRODUCE, faulty_broker

from modewatch.connectors.kafka import link_ends
from modewatch.connectors.kafka.links import Links
from modewatch.connectors.kafka.publisher import Publisher
from modewatch.schemas.reports import SiteReport
from modewatch.schemas.settings import Settings


class Pair:
    """Two sites that exchange empty reports. `seen` is how "us" reaches the broker of "them"."""

    def __init__(self, stack, ours, theirs, **seen):
        self.topic, self.windows = uuid.uuid4().hex, itertools.count()
        self.us, self.them = (
            stack.enter_context(closing(Links(self.settings(ours, theirs | more), name)))
            for name, more in (("us", seen), ("them", {}))
        )

    def settings(self, ours, theirs):
        return Settings(
            sites=[{"name": "us", "kafka": ours}, {"name": "them", "kafka": theirs}],
            links=[{"between": ["us", "them"]}],
            topics={"pre_estimates": self.topic},
            exchange={"deadline_s": 0.1},
        )

    def step(self):
        window = next(self.windows)
        for name, links in (("us", self.us), ("them", self.them)):
            links.send_report(SiteReport(time=window + 1, site=name, testimonies=()))
        time.sleep(0.02)
        return self.us.receive(window)[2]["them"]

    def run_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition(*(state := self.step())):
            assert time.monotonic() < deadline, state
        return state

    def run_until_well(self):
        self.run_until(lambda status, detail: status != "silent" and not detail)


@pytest.fixture
def stack_of_links(monkeypatch):
    for name, seconds in (("_RETRY_S", 0.1), ("_QUIET_S", 1.0)):
        monkeypatch.setattr(link_ends, name, seconds)
    monkeypatch.setattr("modewatch.connectors.kafka.links._FIRST_WAIT_S", 0.1)
    with ExitStack() as stack:
        yield stack


def pair_on_mocks(stack, **seen):
    brokers = [stack.enter_context(faulty_broker()) for _ in range(2)]
    return Pair(stack, *({"bootstrap": broker.bootstrap} for broker in brokers), **seen), *brokers


def count_calls(monkeypatch, name):
    calls, function = [], getattr(link_ends, name)
    monkeypatch.setattr(link_ends, name, lambda *a: calls.append(a) or function(*a))
    return calls


def test_a_wrong_password_at_a_neighbour_is_named_until_it_is_right(
    kafka, stack_of_links, tmp_path, caplog, monkeypatch
):
    secret, plain = tmp_path / "secret", {"bootstrap": kafka.bootstrap}
    secret.write_text("hunter2")
    checks = count_calls(monkeypatch, "check_broker")
    login = {"security": "sasl_ssl", "username": kafka.user, "password_file": str(secret)}
    login |= {"bootstrap": kafka.tls_bootstrap, "ca_file": str(kafka.ca_file)}
    pair = Pair(stack_of_links, plain, plain, **login)
    status, detail = pair.run_until(lambda *_: sum(bool(k.username) for (k,) in checks) >= 3)
    assert status == "silent" and "refused the login of 'modewatch'" in detail
    assert caplog.messages == [detail] and "hunter2" not in detail
    secret.write_text(kafka.password)
    pair.run_until_well()


def test_an_untrusted_certificate_at_a_neighbour_is_named(kafka, stack_of_links, caplog):
    plain = {"bootstrap": kafka.bootstrap}
    pair = Pair(stack_of_links, plain, plain, bootstrap=kafka.tls_bootstrap, security="ssl")
    _, detail = pair.run_until(lambda _, detail: detail)
    assert "certificate that is not trusted" in detail and caplog.messages == [detail]


def test_a_neighbours_broker_that_goes_away_is_named(stack_of_links, caplog):
    pair, _, theirs = pair_on_mocks(stack_of_links, connect_timeout_s=1)
    pair.run_until_well()
    theirs.stop()
    _, detail = pair.run_until(lambda _, detail: detail)
    theirs.start()
    assert f"cannot reach Kafka at {theirs.bootstrap}" in detail and detail in caplog.messages
    pair.run_until_well()


@pytest.mark.parametrize(
    ("request_key", "retried", "words"),
    [(FETCH, "follow", "cannot read"), (PRODUCE, "Publisher", "cannot write")],
)
def test_a_denied_topic_is_named_once_and_used_when_it_is_allowed(
    stack_of_links, caplog, monkeypatch, request_key, retried, words
):
    pair, ours, theirs = pair_on_mocks(stack_of_links)
    pair.run_until_well()
    broker, tries = theirs if request_key == FETCH else ours, count_calls(monkeypatch, retried)
    broker.refuse(request_key, KafkaError.TOPIC_AUTHORIZATION_FAILED)
    _, detail = pair.run_until(lambda *_: len(tries) >= 3)
    assert detail.startswith(f"{words} {pair.topic}") and "authorization failed" in detail
    assert caplog.messages == [detail]
    broker.allow(request_key)
    pair.run_until_well()


def test_a_report_in_another_sites_name_is_refused(stack_of_links):
    pair, _, theirs = pair_on_mocks(stack_of_links)
    forger = Publisher(Settings(kafka={"bootstrap": theirs.bootstrap}).kafka)
    forger.send(pair.topic, "them", SiteReport(time=1, site="us", testimonies=()))
    forger.flush()
    _, detail = pair.run_until(lambda status, _: status == "refused")
    assert detail == "a record that is not its own report"
