"""The page, both /healthz routes and the metrics, from made-up records and a clock of our own."""

import asyncio
import json
import time

import pytest
from dashboards import Script
from msgspec.structs import replace
from starlette.requests import Request

from modewatch.console.dashboard.server import build_app
from modewatch.console.dashboard.state import ServerState
from modewatch.schemas import avro
from modewatch.schemas.records import VERDICTS
from modewatch.schemas.settings import Settings

LEADERLESS = "pmu.samples, partition 2: its leader does not answer"
DAY_S = 86_400


class ServerRig:
    def __init__(self, time_s=0, **sections):
        self.now, self.script = 0.0, Script(site="a", time_s=time_s)
        self.state = ServerState(Settings(**sections), clock=lambda: self.now)
        self.metrics = self.state.metrics
        self.routes = {route.path: route.endpoint for route in build_app(self.state).routes}

    def run(self, seconds, *readers):
        """Each of `readers` is what one reader's heartbeats hold besides the usual."""
        for _ in range(seconds):
            self.now += 1
            *records, beat = self.script.window()
            for record in (*records, *(replace(beat, **own) for own in readers or [{}])):
                self.state.send(avro.decode(avro.encode(record)))

    def get(self, path):
        answer = asyncio.run(self.routes[path](Request({"type": "http", "query_string": b""})))
        return answer.status_code, json.loads(answer.body)

    def metric(self, name, /, **labels):
        return self.metrics.registry.get_sample_value(f"modewatch_{name}", {"site": "a"} | labels)

    def verdicts(self):
        return [verdict for verdict in VERDICTS if self.metric("verdict", verdict=verdict)]

    def judge(self):
        """The page's title and the reason for ill health, once all who tell it agree."""
        status, health = self.get("/healthz")
        reason, banner = health["reason"], self.get("/view/summary")[1]["headline"]
        assert status == (503 if reason else 200)
        assert self.metrics.fault("a") == reason
        assert reason.lower() in banner["detail"].lower()
        assert ("unknown" in self.verdicts()) == bool(reason)
        assert ("healthy" in self.verdicts()) == (banner["title"] == "Healthy")
        assert self.get("/livez")[0] == 200
        return banner["title"], reason


@pytest.mark.parametrize("severity", [None, "alert"])
def test_a_frozen_fleet_is_not_healthy_even_behind_an_open_alarm(severity):
    rig = ServerRig()
    if severity:
        rig.state.send(rig.script.raise_alarm(severity=severity))
    rig.run(1)
    assert rig.judge() == ("Medium-priority alarm" if severity else "Healthy", "")
    rig.script.verdict, rig.script.faulty = "unknown", dict.fromkeys("AB", "frozen")
    rig.run(1)
    reason = "no verdict: the monitor can judge 0 of 2 PMUs; A and B: the values are frozen"
    assert rig.judge() == ("Medium-priority alarm" if severity else "No data", reason)
    assert rig.verdicts() == ["unknown", *filter(None, [severity])]


@pytest.mark.parametrize("fault", ["silent", "frozen", "clock-fault", "gappy"])
def test_one_pmu_that_is_not_watched_is_named(fault):
    rig = ServerRig()
    rig.script = Script("ABC", "a")
    rig.script.faulty = {"C": fault}
    rig.run(1)
    title, reason = rig.judge()
    name, cause = reason.split(": ")
    assert (title, name, rig.metric("partly_watched")) == ("Partly watched", "C", 1)
    assert rig.metric("unwatched", kind="pmu", name="C", cause=cause) == 1


@pytest.mark.parametrize("age_s", [0, 7200, 2 * DAY_S, 3650 * DAY_S])
def test_only_the_wait_of_records_makes_it_behind_and_never_their_date(age_s):
    rig = ServerRig(time_s=time.time() - age_s)
    rig.run(2, {"backlog_records": 40, "behind_s": 0.3})
    assert rig.judge() == ("Healthy", "")
    assert rig.get("/view/summary")[1]["behind"] == ""
    rig.run(1, {"backlog_records": 900, "behind_s": 12})
    assert (rig.judge(), rig.get("/view/summary")[1]["behind"]) == (("Healthy", ""), "12 s")
    rig.run(1, {"backlog_records": 10**8, "behind_s": 2 * DAY_S})
    assert rig.judge() == ("No data", "the monitor is 48 h behind")
    assert (rig.metric("behind_seconds"), rig.metric("fresh")) == (2 * DAY_S, 0)
    rig.run(1)
    assert rig.judge() == ("Healthy", "")


def test_a_fault_is_named_spoils_healthy_and_hides_no_alarm():
    rig = ServerRig()
    rig.run(1, {"faults": (LEADERLESS,)})
    assert rig.judge() == ("No data", LEADERLESS)
    summary = rig.get("/view/summary")[1]
    assert summary["headline"]["detail"] == summary["faults"][0]["message"] == f"{LEADERLESS}."
    assert rig.metric("intake_faults") == 1

    rig.state.send(rig.script.raise_alarm())
    rig.run(1, {"faults": (LEADERLESS,)})
    assert rig.judge() == ("Medium-priority alarm", LEADERLESS)
    rig.run(1, {"faults": ("The fetch is denied.", "b", "c"), "feed": "silent"})
    assert rig.judge()[1] == "samples have stopped arriving; The fetch is denied; b; and 1 more"
    rig.run(1)
    assert (rig.judge(), rig.metric("intake_faults")) == (("Medium-priority alarm", ""), 0)


def test_readers_are_combined():
    rig = ServerRig()
    busy = {"reader": 0, "frames": 70, "backlog_records": 5, "behind_s": 9, "faults": ("x", "y")}
    idle = {"reader": 1, "frames": 30, "time": 0.5, "feed": "silent", "faults": ("y", "z")}
    empty = {"reader": 2, "frames": 0, "time": 0, "feed": "waiting"}
    rig.run(3, *(own | {"readers": 3} for own in (busy, idle, empty)))
    beat = rig.metrics.latest.heartbeats["a"].beat
    assert (beat.time, beat.feed, beat.faults) == (0.5, "flowing", ("x", "y", "z"))
    names = "frames_total", "late_frames_total", "backlog_records", "behind_seconds"
    assert [rig.metric(name) for name in names] == [100, 9, 5, 9]


def test_a_missing_reader_is_a_fault_until_it_returns_or_the_job_has_fewer():
    rig = ServerRig()
    first, second, third = ({"reader": n, "readers": 3, "frames": 10} for n in range(3))
    rig.run(1, second)
    assert rig.judge() == ("No data", "no heartbeat comes from reader 0 or 1 more")
    rig.run(1, first, second, third)
    rig.run(7, first, third)
    assert rig.judge() == ("Healthy", "")
    rig.run(2, first, third)
    assert rig.judge() == ("No data", "no heartbeat comes from reader 1")
    assert rig.metric("frames_total") == 30
    rig.run(1, {"frames": 31})
    assert (rig.judge(), rig.metric("frames_total")) == (("Healthy", ""), 31)


def test_a_listed_site_that_was_never_heard_from_has_a_verdict_for_the_rules():
    rig = ServerRig(sites=[{"name": "a"}, {"name": "b"}])
    rig.run(1)
    assert rig.get("/healthz")[0] == 503
    assert rig.metric("verdict", site="b", verdict="unknown") == 1
    assert rig.verdicts() == ["healthy"]
