"""The commands and the client, against sttpapi's own publisher on loopback."""

import json
import ssl
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import trustme
from dashboards import address_of, get, receiver
from direct import monitor
from live import DEADLINE_S, Command, Live
from publishers import START_S, Grid, Publisher, fleet, ticks_of, tls_relay

from modewatch.connectors.c37118.names import Names
from modewatch.connectors.devices import make_clients, run_clients, survey_devices
from modewatch.estimation.simulation import Event
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.gateway import GatewaySettings


@pytest.fixture
def live(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Live("127.0.0.1:1", tmp_path, dashboard={"port": 0}) as live:
        yield live


@contextmanager
def secured(publisher, folder):
    """Yield an address that demands a client certificate, and the settings that it takes."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    own = authority.issue_cert("monitor.example")
    pems = {
        "ca_file": authority.cert_pem,
        "certificate_file": own.cert_chain_pems[0],
        "key_file": own.private_key_pem,
    }
    for name, pem in pems.items():
        pem.write_to_path(folder / name)
    with tls_relay(publisher.port, context) as port:
        yield f"sttps://127.0.0.1:{port}", {name: str(folder / name) for name in pems}


@contextmanager
def listening(address):
    """Yield a client that runs in a thread, and the list of its frames."""
    frames, done = [], threading.Event()
    (client,) = make_clients(GatewaySettings(devices=[address]), Names(), frames.extend, print)
    thread = threading.Thread(target=run_clients, args=([client], done.is_set))
    thread.start()
    try:
        yield client, frames
    finally:
        done.set()
        thread.join()


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("with_tls_and_a_cut", [False, True])
def test_a_recording_gives_the_same_alarm_as_its_replay(live, with_tls_and_a_cut):
    blocks = fleet(3, 110, events=(Event(0.8, 0.0, start_s=30, end_s=65),))
    wanted = [a for a in monitor(blocks).alarms if a.state != "updated"]
    assert [alarm.state for alarm in wanted] == ["raised", "cleared"]
    frames = list((grid := Grid.of(blocks)).list_frames())
    with ExitStack() as stack:
        hook, publisher = stack.enter_context(receiver()), stack.enter_context(Publisher(grid))
        address, files = publisher.address, {}
        if with_tls_and_a_cut:
            address, files = stack.enter_context(secured(publisher, live.folder))
        flags = [f"--set=gateway.{name}={path}" for name, path in files.items()]
        watch = live.start("watch", address, "--webhook", hook.url, *flags)
        publisher.play(frames[:1500], per_s=600)
        if with_tls_and_a_cut:  # while the alarm is open; a third of a second is lost
            live.wait_until(lambda: hook.accepted, "the alarm")
            publisher.cut()
        publisher.play(frames[1500 + 10 * with_tls_and_a_cut :], per_s=600)
        live.wait_until(lambda: any(p.get("state") == "cleared" for p in hook.accepted), "its end")
        assert watch.stop() == 0
    assert ("trying again" in watch.stdout) == with_tls_and_a_cut
    found = [post for post in hook.accepted if post.get("state") in ("raised", "cleared")]
    for got, want in zip(found, wanted, strict=True):
        assert (got["alarm_id"], got["state"], got["time"]) == (
            want.alarm_id,
            want.state,
            want.time,
        )
        assert (got["reason"], tuple(got["pmus"])) == (want.reason, want.pmus)
        assert got["frequency_hz"] == pytest.approx(want.frequency_hz, abs=0.002)
    assert found[0]["damping_ratio_pct"] == pytest.approx(wanted[0].damping_ratio_pct, abs=0.01)


def test_a_subscribed_pmu_that_never_sends_is_no_all_clear(live):
    grid = Grid.of(fleet(2, 600))
    grid.add_signal("DEAD", "FREQ")
    with Publisher(grid) as publisher:
        url = address_of(live, watch := live.start("watch", publisher.address))
        frames = grid.list_frames()
        while "no frames come from 'DEAD'" not in watch.stdout:
            publisher.play([next(frames) for _ in range(150)], per_s=300)
        publisher.play([next(frames) for _ in range(300)], per_s=300)
        live.wait_until(lambda: "DEAD" in str(get(f"{url}api/coverage")[1]), "its absence")
        assert [part["name"] for part in get(f"{url}api/coverage")[1]["unwatched"]] == ["DEAD"]


def test_the_gateway_forwards_every_frame(mock_kafka, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        Publisher(grid := Grid.of(fleet(2, 2))) as publisher,
        Live(mock_kafka.bootstrap, tmp_path, gateway={"report_s": 0.1}) as live,
    ):
        gateway = live.start("gateway", "--device", publisher.address)
        publisher.play(grid.list_frames())
        live.wait_until(lambda: "out: 120 PMU frames" in gateway.stdout, "the frames")
        assert gateway.stop() == 0
    assert " 0 lost" in gateway.stdout.splitlines()[-1]


def test_the_sequence_of_packets_wraps():
    grid, count = Grid(), 66_000
    guid = grid.add_signal("ELM", "FREQ")
    sent = 60 + np.arange(count) % 97 / 1024
    with Publisher(grid) as publisher, listening(publisher.address) as (client, frames):
        publisher.play([(guid, ticks_of(30 * START_S + k), 0, sent[k])] for k in range(count))
        wait_until(lambda: len(frames) == count or client.counters.reconnects)
        assert (client.counters.frames_in, client.counters.reconnects) == (count, 0)
    assert [f.first_frame - 30 * START_S for f in frames] == list(range(count))
    np.testing.assert_equal(np.frombuffer(b"".join(f.data for f in frames)), sent)


def test_a_pmu_that_is_added_is_followed_and_nobody_gets_anothers_values():
    hz, grids = {"ELM": 59.0, "OAK": 61.0, "ASH": 60.5, "FIR": 59.5}, (Grid(), Grid())
    guids = {name: grids[1].add_signal(name, "FREQ") for name in hz}
    for name in "ELM", "OAK":
        grids[0].add_signal(name, "FREQ")
    with Publisher(grids[0]) as publisher, listening(publisher.address) as (client, frames):
        for k in range(10**5):
            if k == 50:
                publisher.define(grids[1])
            ticks = ticks_of(30 * START_S + k)
            publisher.play([[(guid, ticks, 0, hz[name]) for name, guid in guids.items()]])
            time.sleep(0.002)
            if sum(f.source.pmu == "FIR" for f in frames) > 30:
                break
        assert (client.counters.configurations, client.counters.reconnects) == (2, 0)
    assert {(f.source.pmu, f.block().values.item()) for f in frames} == set(hz.items())


def test_inspect_and_init_take_a_filter_and_give_coordinates(live):
    grid = Grid.of(fleet(3, 200))
    grid.add_device("PMU-002", Latitude=35.5, Longitude=-89.25)
    chosen = "FILTER ActiveMeasurements WHERE Device IN ('PMU-002', 'PMU-003')"
    frames = grid.list_frames()
    with Publisher(grid) as publisher:
        address = f"north={publisher.address}?filter={chosen}"
        inspect = Command(["inspect", address, "--json"], live.folder / "inspect", {})
        init = Command(["init", address], live.folder / "init", {})
        while None in (inspect.process.poll(), init.process.poll()):
            publisher.publish(next(frames))
            time.sleep(1 / 30)
    assert (inspect.wait(), init.wait()) == (0, 0), inspect.stderr + init.stderr
    found = json.loads(inspect.stdout)
    assert (found["pmus"], found["rate_hz"]) == (["north/PMU-002", "north/PMU-003"], 30)
    written = tomllib.loads(init.stdout)
    assert written["gateway"]["devices"] == [address]
    assert written["dashboard"]["coordinates"] == {"north/PMU-002": [35.5, -89.25]}


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ("Device = 'FIR'", "the filter seems to match no frequency"),
        ("Devise = 'FIR'", "seems to be wrong"),
    ],
)
def test_a_filter_that_gives_nothing_is_explained(chosen, expected):
    with Publisher(Grid.of(fleet(1, 1))) as publisher:
        address = f"{publisher.address}?filter=FILTER ActiveMeasurements WHERE {chosen}"
        with pytest.raises(InputError, match=f"refused the subscription.*{expected}"):
            survey_devices(GatewaySettings(devices=[address], first_retry_s=0.01))


def test_a_silent_publisher_and_an_untrusted_one_are_explained(tmp_path):
    with Publisher(Grid.of(fleet(1, 1))) as publisher, secured(publisher, tmp_path) as (safe, _):
        with pytest.raises(InputError, match="accepted, but its PMUs send nothing"):
            survey_devices(GatewaySettings(devices=[publisher.address], silence_s=2))
        with pytest.raises(InputError, match="its certificate is not trusted"):
            survey_devices(GatewaySettings(devices=[safe], first_retry_s=0.01))


@pytest.mark.parametrize(
    "words", [["inspect"], ["replay", "--start=2024-01-01", "--end=2024-01-02"]]
)
def test_without_the_extra_one_message_says_what_to_install(words, tmp_path):
    script = (
        "import sys; sys.modules['sttp'] = None; from modewatch.console.cli import main; main()"
    )
    with Publisher(Grid.of(fleet(1, 1))) as publisher:
        command = [sys.executable, "-c", script, *words, publisher.address]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2
    assert "pip install -e '.[sttp]'" in done.stderr and done.stderr.count("\n") == 1
