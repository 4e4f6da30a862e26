"""`modewatch gateway` and `simulate --serve`, with a broker."""

import re
import threading
from collections import defaultdict

import pytest
from live import DEADLINE_S, Live
from synchrophasors import CONFIG, FIRST, SOC, Receiver, ScriptedDevice, frames, values
from typer.testing import CliRunner

from modewatch.connectors.c37118.config import Config, Station, encode_config
from modewatch.connectors.c37118.counters import Counters
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.c37118.forwarder import Forwarder
from modewatch.connectors.kafka.client import ensure_topics
from modewatch.console.cli import build_app
from modewatch.schemas.avro.sample_record import Sample
from modewatch.schemas.errors import InputError


def by_pmu(live):
    """Each PMU's frame numbers on the samples topic, in order."""
    found = defaultdict(list)
    for s in live.read("samples", Sample):
        first = round(s.time * s.rate_hz)
        found[s.pmu] += range(first, first + len(s.values) // len(s.channels))
    return found


def wide_readings(count):
    """4 kB each."""
    config = Config(1, (Station("WIDE", 1, analogs=tuple(f"A{n}" for n in range(500))),), 30)
    block = BlockCodec(config.stations[0]).encode([60.0] * 502)
    sent = [data_frame(config, index, block) for index in range(count)]
    return Receiver(encode_config(config), *sent).readings


def test_records_are_batches_that_carry_status_and_time_quality(mock_kafka, tmp_path):
    sent = [*frames(20), *frames(2, 20, stat=0x2000, quality=5), *frames(3, 22), *frames(2, 27)]
    readings = Receiver(encode_config(CONFIG), *sent).readings
    with Live(mock_kafka.bootstrap, tmp_path, gateway={"batch_s": 0.5}) as live:
        forwarder = Forwarder(live.settings, counters := Counters(), print)
        forwarder.add(readings[::-1])
        # The last batch is not full, and must go all the same.
        live.wait_until(lambda: forwarder.pump() or len(by_pmu(live)["NORTH"]) == 27, "all frames")
        samples = live.read("samples", Sample)
    assert [
        (round(30 * s.time) - FIRST, len(s.values) // 5, s.clock_ok, s.stat, s.time_quality)
        for s in samples
    ] == [
        (0, 15, True, 0, 0),
        (15, 5, True, 0, 0),
        (20, 2, False, 0x2000, 5),
        (22, 3, True, 0, 0),
        (27, 2, True, 0, 0),
    ]
    assert [v for s in samples for v in s.values] == values(readings).ravel().tolist()
    assert (counters.frames_out, counters.records_out) == (27, 5)


def test_the_command_delivers_what_it_holds_when_stopped(mock_kafka, tmp_path):
    def script(device):
        device.greet()
        device.send(b"noise", *frames(100))
        device.expect(None)

    with (
        ScriptedDevice(script) as device,
        Live(mock_kafka.bootstrap, tmp_path, gateway={"report_s": 0.1, "batch_s": 5}) as live,
    ):
        gateway = live.start("gateway", "--device", device.address)
        live.wait_until(lambda: "in: 100 frames" in gateway.stdout, "the device's frames")
        assert gateway.stop() == 0
        assert by_pmu(live) == {"NORTH": list(range(30 * SOC, 30 * SOC + 100))}
    assert re.search("Stopped.* 5 bad bytes; out: 100 PMU frames .* 0 lost", gateway.stdout)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("gateway", "no devices"),
        ("gateway --device 127.0.0.1:4712", "is no device address"),
        ("gateway --device tcp://127.0.0.1:4712", "add the device's IDCODE"),
        ("gateway --device tcp://127.0.0.1:99999/1", "from 1 to 65535"),
        ("gateway --device tcp://127.0.0.1/1 --device tcp://127.0.0.1:4712/1", "listed twice"),
        ("simulate a.csv", "need --serve"),
        ("simulate --serve tcp --topic t", "not for --serve"),
        ("simulate --serve tcp --duration 8 --speed 0", "give a speed"),
        ("simulate --serve tcp --duration 8 --devices 11", "expected 1 to 10"),
    ],
)
def test_bad_usage_is_refused_before_anything_is_opened(words, cause, monkeypatch):
    for name in "pipelines.gateway.check_broker", "connectors.c37118.server.serve":
        monkeypatch.setattr(f"modewatch.{name}", lambda *_: pytest.fail("it went on"))
    with pytest.raises(InputError, match=cause):
        CliRunner().invoke(build_app(), words, catch_exceptions=False)


def test_an_outage_is_buffered_up_to_the_limit_and_the_rest_is_counted(kafka, tmp_path):
    readings, counters, said = wide_readings(310), Counters(), []
    with Live(kafka.bootstrap, tmp_path, gateway={"buffer_mb": 1, "batch_s": 0}) as live:
        ensure_topics(live.settings.kafka, [live.settings.topics.samples])
        forwarder = Forwarder(live.settings, counters, said.append)
        kafka.stop()
        try:
            forwarder.add(readings[:300])
            forwarder.pump()
        finally:
            kafka.start()
        kept = counters.frames_out
        assert 90 < kept < 250 and counters.overflowed_frames == 300 - kept
        live.wait_until(lambda: forwarder.pump() or not counters.buffered_records, "the backlog")
        forwarder.add(readings[300:])
        live.wait_until(lambda: forwarder.pump() or not counters.buffered_records, "new records")
        assert by_pmu(live) == {"WIDE": [*range(kept), *range(300, 310)]}
    assert counters.undelivered_frames == 0 and any("is full" in line for line in said)


def test_what_cannot_be_delivered_at_exit_is_counted_and_fails_the_command(tmp_path):
    from confluent_kafka import Producer

    greeted, gone = threading.Event(), threading.Event()

    def script(device):
        device.greet()
        greeted.set()
        gone.wait(DEADLINE_S)
        device.send(*frames(10))
        device.expect(None)

    cluster = Producer({"test.mock.num.brokers": 1, "log_level": 3})
    (broker,) = cluster.list_topics(timeout=30).brokers.values()
    sections = {"gateway": {"report_s": 0.1, "silence_s": 600}}
    with (
        ScriptedDevice(script) as device,
        Live(f"{broker.host}:{broker.port}", tmp_path, **sections) as live,
    ):
        gateway = live.start("gateway", "--device", device.address)
        live.wait_until(greeted.is_set, "the gateway")
        cluster.close()
        gone.set()
        live.wait_until(lambda: "in: 10 frames" in gateway.stdout, "the device's frames")
        assert gateway.stop() == 1
    assert "10 PMU frames did not reach Kafka" in gateway.stderr


def alarms_despite_a_drop(kafka, folder, drop_s, *recording):
    """Three devices, the first of which drops its connection; the gateway; Kafka; a monitor."""
    # At ten times real time, a busy machine's hiccups are ten times as long.
    patient = {"grace_s": 10, "clock_tolerance_s": 60, "silence_s": 20}
    with Live(kafka.bootstrap, folder, live=patient, gateway={"first_retry_s": 0.05}) as live:
        flags = "--serve", "tcp", "--port", 0, "--devices", 3, "--speed", 10, "--drop-at", drop_s
        devices = live.start("simulate", *recording, *flags)
        live.start("node", "--state", folder)
        printed = live.wait_until(lambda: re.search("gateway (.*)\n", devices.stdout), "addresses")
        gateway = live.start("gateway", *printed[1].split())
        assert devices.wait() == 0
        live.wait_for_window(75)
        assert gateway.stop() == 0
        alarms = [alarm for alarm in live.read("alarms") if alarm.time <= 75]
        assert "closed the connection" in gateway.stdout
        sent = by_pmu(live)
    gaps = {pmu: sorted(set(range(max(found))) - set(found)) for pmu, found in sent.items()}
    assert 0 < sum(map(bool, gaps.values())) <= len(sent) / 3 + 1  # one device's, and it came back
    assert all(gap[0] == 30 * drop_s for gap in gaps.values() if gap)
    assert [alarm.state for alarm in alarms].count("raised") == 1
    return alarms


def test_a_synthetic_alarm_comes_out_though_a_device_drops(kafka, tmp_path):
    flags = "--pmus", 6, "--duration", 100, "--signals", "phasors", "--mode", "0.8:0:25"
    alarm = alarms_despite_a_drop(kafka, tmp_path, 12, *flags)[0]
    assert alarm.frequency_hz == pytest.approx(0.8, abs=0.01) and 25 < alarm.time < 50


def test_the_iso_new_england_alarm_comes_out_though_a_device_drops(kafka, shared, tmp_path):
    alarms = alarms_despite_a_drop(kafka, tmp_path, 25, shared / "recordings/isone-case3.csv")
    assert 30 <= alarms[0].time <= 66 and any(pmu.startswith("Sub:2") for pmu in alarms[0].pmus)
    # It starts at 1.166 Hz, in a replay of the file too, and then settles.
    assert alarms[0].frequency_hz == pytest.approx(1.138, rel=0.05)
    assert alarms[-1].frequency_hz == pytest.approx(1.138, abs=0.02)
