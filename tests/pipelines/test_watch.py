"""`watch`, `inspect` and `init` on simulated devices, on loopback."""

import json
import resource
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, STDOUT

import pytest
from dashboards import address_of, get, post, receiver
from live import DEADLINE_S, Command, Live
from msgspec.structs import replace
from stack.machine import spare_port
from synchrophasors import device

from modewatch.connectors.c37118.names import Names
from modewatch.connectors.devices import DeviceReader
from modewatch.connectors.intake.state import IntakeState
from modewatch.connectors.intake.windows import WindowIntake
from modewatch.estimation.simulation import Event, Scenario, simulate
from modewatch.schemas.records import Heartbeat
from modewatch.schemas.settings import Settings

OSCILLATION = Event(0.8, 0.0, start_s=30, end_s=70)


def fleet(pmus, duration_s=1200, prefix="", **more):
    blocks = simulate(Scenario(pmus=pmus, duration_s=duration_s, **more))
    return [replace(block, pmu=prefix + block.pmu) for block in blocks]


@pytest.fixture
def live(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Live("127.0.0.1:1", tmp_path, dashboard={"port": 0}) as live:
        yield live


def test_a_device_that_was_never_heard_or_is_long_lost_is_no_all_clear(live):
    late = f"tcp://127.0.0.1:{(port := spare_port())}/1"
    with receiver() as hook, device(fleet(2), 8) as address:
        quick = "live.forget_s=60", "webhook.blind_s=0", "gateway.longest_retry_s=0.2"
        flags = [f"--set={setting}" for setting in quick]
        url = address_of(live, live.start("watch", address, late, "--webhook", hook.url, *flags))

        def newest_s():
            return float(get(f"{url}view/summary")[1]["time"].removesuffix(" s") or 0)

        live.wait_until(lambda: newest_s() > 30, "verdicts")
        refused = {"kind": "device", "name": late, "cause": "the connection was refused"}
        assert get(f"{url}healthz") == (
            503,
            {"status": "stale", "reason": f"{late}: the connection was refused"},
        )
        assert get(f"{url}view/summary")[1]["headline"]["title"] == "Partly watched"
        start = round(newest_s()) + 4  # as near to the other's time as two players can be
        theirs = [block.during(range(start, 1200)) for block in fleet(3, prefix="late ")]
        with device(theirs, 8, port):
            live.wait_until(
                lambda: len(get(f"{url}view/detail")[1]["graph"]["edges"]) == 5, "a ring"
            )
        lost_s = newest_s()
        live.wait_until(lambda: newest_s() > lost_s + 90, "longer than live.forget_s")
        assert "can judge 2 of 5 PMUs" in get(f"{url}healthz")[1]["reason"]
        assert get(f"{url}view/summary")[1]["headline"]["title"] == "Partly watched"
        live.wait_until(
            lambda: hook.accepted and refused in hook.accepted[-1]["unwatched"], "a post"
        )
        assert len(hook.accepted[-1]["unwatched"]) == 4
        assert f'kind="device",name="{late}"' in get(f"{url}metrics")[1]


def test_dead_pmus_count_across_restarts_until_they_are_retired(live):
    blocks = fleet(5)
    a, b, e, c, d = (block.pmu for block in blocks)
    edges = json.dumps([[a, b], [b, e], [c, d]])  # the two that die are a network
    graph = f"--set=graph.edges={edges}", f'--set=graph.pmus=["{c}"]'

    @contextmanager
    def watching(played, start_s, *flags):
        with device([block.during(range(start_s, 1200)) for block in played], 20) as address:
            watch = live.start("watch", address, "--set=live.forget_s=60", *graph, *flags)
            yield address_of(live, watch)
            assert watch.stop() == 0

    def says(words):
        headline = get(f"{url}view/summary")[1]["headline"]
        return "{title}: {detail}".format(**headline).startswith(words)

    def newest_s():
        return int(get(f"{url}view/summary")[1]["time"].removesuffix(" s") or 0)

    with watching(blocks, 0) as url:
        live.wait_until(lambda: says("Healthy: No alarm. Watching 5 of 5"), "health")
        start_s = newest_s() + 20
    with watching(blocks[:3], start_s) as url:
        live.wait_until(lambda: newest_s() > start_s + 90, "longer than live.forget_s")
        assert [part["name"] for part in get(f"{url}api/coverage")[1]["unwatched"]] == [c, d]
        assert post(f"{url}api/retire", {"names": [a], "by": "me"})[0] == 404
        assert post(f"{url}api/retire", {"names": [c], "by": "me"})[0] == 200
        start_s = newest_s() + 20
    with watching(blocks[:3], start_s, f'--set=dashboard.retired=["{d}"]') as url:
        live.wait_until(lambda: says("Healthy: No alarm. Watching 3 of 3"), "health")
        assert get(f"{url}view/summary")[1]["troubles"] == []


def test_a_stop_on_a_full_disk_says_what_was_not_saved(live):
    with device(fleet(3, events=(OSCILLATION,)), 10) as address:
        words = [Path(sys.executable).with_name("modewatch"), "watch", address, "--port", "0"]
        with subprocess.Popen(words, stdout=PIPE, stderr=STDOUT, text=True) as watch:
            deadline = threading.Timer(DEADLINE_S, watch.kill)
            deadline.start()
            for line in watch.stdout:  # a pipe, since no file can be written
                if "streaming" in line:
                    resource.prlimit(watch.pid, resource.RLIMIT_FSIZE, (1, 1))
                if "Recorder: " in line:
                    watch.terminate()
                    break
            said = watch.stdout.read()
            deadline.cancel()
    last = said.splitlines()[-1]
    assert watch.returncode == 1 and last.startswith("modewatch: stopped without saving the state")
    assert "event log" in last and "samples" in last and "are saved" not in said


def test_a_disk_that_takes_nothing_stops_neither_alarms_nor_posts(live):
    with receiver() as hook, device(fleet(3, events=(OSCILLATION,)), 10) as address:
        watch = Command(
            ["watch", address, "--port", 0, "--webhook", hook.url], live.folder / "w", {}
        )
        live.commands.append(watch)
        url = address_of(live, watch)
        live.wait_until(lambda: "streaming" in watch.stdout, "data")
        resource.prlimit(watch.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        live.wait_until(lambda: any(p["state"] == "cleared" for p in hook.accepted), "the clearing")
        live.wait_until(
            lambda: "History" in str(get(f"{url}view/summary")[1]["troubles"]), "a save"
        )
        troubles = {t["title"] for t in get(f"{url}view/summary")[1]["troubles"]}
        assert troubles == {"State", "Event log", "History", "Recorder"}
        assert get(f"{url}healthz")[0] == 200
        assert len(get(f"{url}api/events")[1]) == 1
        resource.prlimit(watch.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        live.wait_until(lambda: not get(f"{url}view/summary")[1]["troubles"], "space again")
        assert watch.stop() == 0
    (event,) = get(f"{address_of(live, live.start('watch', address))}api/events")[1]
    assert event["end"] > 70 and event["samples"] and event["report"]


def test_a_monitor_that_falls_behind_says_so_and_then_drops_frames(live):
    with device(fleet(20), 50) as address:
        settings = Settings(gateway={"devices": [address], "buffer_mb": 4})
        reader = DeviceReader(settings.gateway, Names(), print)
        intake = WindowIntake(IntakeState({}), settings, reader)
        time.sleep(5)
        live.wait_until(lambda: reader.faults, "a full buffer")
        beat = next(item for item in intake.poll(0) if isinstance(item, Heartbeat))
        intake.close()
    assert beat.behind_s > 1 and 1000 < beat.backlog_records < 30_000
    assert beat.faults == ("The monitor cannot keep up, so samples are being dropped.",)


def test_inspect_and_init_take_an_address_and_watch_takes_those_settings(live):
    def run(*words):
        command = Command(words, live.folder / words[0], {})
        assert command.wait() == 0, command.stderr
        return command.stdout

    sheet = live.folder / "terminals.csv"
    with device(fleet(2, channels="phasors"), 1) as address:
        found = json.loads(run("inspect", address, "--json"))
        assert (found["pmus"], found["rate_hz"]) == (["PMU-001", "PMU-002"], 30)
        assert found["duration_s"] > 1 and {"P", "Q"} < {s["name"] for s in found["signals"]}
        live.config.write_text(run("init", f"north={address}", "--terminals", sheet))
        assert "\nnorth/PMU-002," in sheet.read_text(encoding="utf-8")
        written = tomllib.loads(live.config.read_text())
        assert written["graph"]["pmus"] == ["north/PMU-001", "north/PMU-002"]
        watch = live.start("watch", "--port", 0)
        live.wait_until(lambda: "'north/PMU-002' at 30" in watch.stdout, "the settings' device")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["watch"], "no devices"),
        (["watch", "127.0.0.1:{port}"], "is no device address"),
        (["watch", "tcp://127.0.0.1:{port}/1", "--webhook", "127.0.0.1"], "must be http"),
        (["watch", "tcp://127.0.0.1:{port}/1", "--host", "0.0.0.0"], "needs a token"),
        (["inspect", "tcp://127.0.0.1:{port}/1"], "/1: the connection was refused"),
        (["init", "tcp://127.0.0.1:{port}/1", "export.csv"], "not both"),
    ],
)
def test_a_slip_gets_one_plain_message(live, words, expected):
    port = spare_port()
    command = Command([word.format(port=port) for word in words], live.folder / "slip", {})
    assert command.wait() == 2
    assert expected in command.stderr and command.stderr.count("\n") == 1
