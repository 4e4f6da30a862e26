"""What the page is told, from made-up records and a clock of our own."""

import itertools
import math

import pytest
from dashboards import Script
from msgspec.structs import replace

from modewatch.connectors.status.latest import LONG_AGO, Latest
from modewatch.console.dashboard import views
from modewatch.console.dashboard.alarms import alarm_records
from modewatch.schemas.records import Notice, Peak, ShapeEntry, Source
from modewatch.schemas.settings import Settings


class Room:
    def __init__(self, **sections):
        self.now = 0.0
        self.latest = Latest(Settings(**sections), lambda: self.now)

    def take(self, *records, arrived=None):
        for record in records:
            self.latest.take(record, arrived)

    def run(self, seconds, *scripts):
        for _ in range(seconds):
            self.now += 1
            self.take(*(record for script in scripts for record in script.window()))

    def summary(self, broker_fault=""):
        self.latest.tidy()
        return views.summary(self.latest, broker_fault)

    def line(self, broker_fault=""):
        return "{title}: {detail}".format(**self.summary(broker_fault)["headline"])

    def alarms(self):
        return [(alarm["title"], alarm["open"]) for alarm in self.summary()["alarms"]]

    def detail(self, wanted=None):
        return views.detail(self.latest, wanted)


def sites():
    return [Script([f"{name}1", f"{name}2"], name) for name in "abc"]


HEALTHY = "Healthy: No alarm. Watching 2 of 2 PMUs."


def test_only_fresh_records_make_it_healthy():
    room, script = Room(), Script()
    assert room.line() == "No data: No monitor has been heard from."
    room.take(*script.window(), arrived=LONG_AGO)
    assert room.line() == "No data: The monitor has stopped."
    room.run(1, script)
    assert room.line() == HEALTHY
    room.now += 9
    assert room.line() == "No data: The monitor has stopped."
    assert room.line("cannot reach Kafka at k:1: refused") == "No data: Cannot reach Kafka at k:1."
    assert {node["state"] for node in room.detail()["graph"]["nodes"]} == {"unknown"}


@pytest.mark.parametrize(
    ("seconds", "beat", "expected"),
    [
        (1, {"feed": "silent"}, "Samples have stopped arriving."),
        (1, {"feed": "waiting", "frames": 0}, "No sample has arrived."),
        (9, {}, "Samples arrive, but no verdicts."),
        (1, {"backlog_records": 500, "behind_s": 99}, "The monitor is 99 s behind."),
        (
            1,
            {"version": 1, "backlog_records": 500, "time": 1e9, "wall_time": 1e9 + 99},
            "The monitor is 99 s behind.",
        ),
    ],
)
def test_a_beating_monitor_may_still_have_no_data(seconds, beat, expected):
    room, script = Room(), Script()
    room.run(1, script)
    room.now += seconds
    room.take(replace(script.beat(), **beat))
    assert room.line().startswith(f"No data: {expected}")


def test_an_unknown_verdict_is_not_healthy():
    room, script = Room(), Script()
    script.verdict, script.faulty = "unknown", {"A": "frozen"}
    room.run(1, script)
    assert room.line() == "No data: No verdict: the monitor can judge 1 of 2 PMUs."
    assert room.summary()["troubled"] == "1 frozen"


def test_an_alarm_shows_before_its_status_and_outlasts_the_data():
    room, script = Room(), Script()
    room.run(5, script)
    room.take(script.raise_alarm())
    assert room.line() == "Alarm: 0.70 Hz, damping 1.0%, strongest at A."
    room.run(5, script)
    room.now += 9
    assert room.line() == "No data: The monitor has stopped. The alarm at 0.70 Hz has not cleared."
    assert room.alarms() == [("0.70 Hz", True)]


def test_topics_may_be_read_in_any_order_and_twice():
    script = Script()
    first, before = script.raise_alarm(0.3), script.window()
    worse = replace(first, time=1.0, state="updated", severity="critical")
    second = script.raise_alarm(0.9)
    script.window()
    cleared = script.clear(first)
    status = script.window()[-2]
    for order in itertools.permutations([first, worse, second, cleared, status]):
        room = Room()
        room.take(*before, *order, *order, arrived=LONG_AGO)
        assert alarm_records(room.latest) == [second, cleared]
        assert room.summary()["alarms"][1]["level"] == "critical"


def test_a_fresh_start_drops_an_old_alarm_and_a_rerun_raises_one_again():
    room, script = Room(), Script()
    room.run(10, script)
    room.take(alarm := script.raise_alarm())
    room.run(20, script)
    room.run(1, script := Script())
    assert (room.line(), room.alarms()) == (HEALTHY, [("0.70 Hz", False)])

    room.take(replace(alarm, time=30.0, state="cleared"))
    room.run(9, script)
    assert script.raise_alarm() == alarm
    room.run(1, script)
    assert room.alarms() == [("0.70 Hz", True)]


def test_an_open_alarm_with_no_record_is_still_an_alarm():
    room, script = Room(), Script()
    alarm = script.raise_alarm()
    room.run(1, script)
    assert room.line().startswith("Alarm:")
    assert room.alarms() == [(alarm.alarm_id, True)]


def test_sites_alarms_read_as_one_event_told_by_the_site_with_the_source():
    room, scripts = Room(), sites()
    room.run(3, *scripts)
    raised = [
        script.raise_alarm(hz, sources=(Source(script.pmus[0], "P", side, 1.0),))
        for script, hz, side in zip(
            scripts, (0.7, 0.71, 0.69), ("beyond", "at", "beyond"), strict=True
        )
    ]
    room.take(*raised, scripts[0].raise_alarm(1.4, "alert"))
    room.run(3, *scripts)
    assert room.line() == "Alarm: 0.71 Hz, damping 1.0%, strongest at b1, and 1 more."
    assert room.summary()["alarms"][0]["notes"] == [
        "Medium priority",
        "Likely source: b1",
        "Sites: a, b, c",
    ]
    assert len(alarm_records(room.latest)) == 4
    for script, alarm in zip(scripts, raised, strict=True):
        assert [is_open for _, is_open in room.alarms()] == [True, True]
        room.take(script.clear(alarm))
        room.run(1, *scripts)
    assert room.alarms() == [("1.40 Hz", True), ("0.71 Hz", False)]


def test_one_dead_site_spoils_healthy_but_hides_no_alarm():
    room, scripts = Room(), sites()
    room.run(1, *scripts)
    room.run(9, *scripts[:2])
    assert room.line() == "No data: At c, the monitor has stopped."
    room.take(scripts[0].raise_alarm())
    assert room.line().startswith("Alarm:") and "At c, the monitor has stopped" in room.line()


def test_a_dead_sites_last_estimate_does_not_pass_for_the_present():
    room, (a, b, _) = Room(), sites()
    a.modes, b.modes = {0.7: 9.0}, {0.7: 9.0}
    room.run(3, a, b)
    b.modes = {0.7: 2.0}
    room.run(20, b)
    assert [mode["reading"] for mode in room.detail()["modes"]] == ["2.0%"]
    room.now += 9
    assert [mode["note"] for mode in room.detail()["modes"]] == ["stale"]


def test_sites_in_the_settings_are_expected_if_they_are_on_our_broker():
    listed = [{"name": "a"}, {"name": "b"}, {"name": "c", "kafka": {"bootstrap": "elsewhere:1"}}]
    room, scripts = Room(sites=listed), sites()
    room.run(1, scripts[0])
    assert room.line() == "No data: At b, the monitor has not been heard from."
    room.run(1, *scripts[:2])
    assert room.line().startswith("Healthy")


def test_a_monitor_is_forgotten_once_another_has_all_its_pmus():
    room, old = Room(), Script()
    room.take(old.raise_alarm())
    room.run(5, old)
    room.run(9, Script("A", "all"))
    assert room.line().startswith("No data")
    room.run(9, Script("AB", "all"))
    assert room.line() == HEALTHY


def test_sites_modes_are_one_with_a_joined_shape():
    room, scripts = Room(), sites()
    for script in scripts:
        script.modes = {0.7: 1.0, 0.3: 9.0}
    room.run(4, *scripts)
    room.run(1, scripts[0])  # a window ahead, so that its phases have turned
    hearsay = replace(
        scripts[2].mode(0.7, 1.0), origin="a", shape=(ShapeEntry("a1", "a", 99, "MW", 0),)
    )
    room.take(hearsay)
    detail = room.detail()
    assert [(m["label"], m["level"]) for m in detail["modes"]] == [
        ("0.30 Hz", "healthy"),
        ("0.70 Hz", "low"),
    ]
    phases = {a["pmu"]: a["phase"] for a in detail["chosen"]["shape"]["chart"]["arrows"]}
    assert phases == {"a1": 0, "b1": 0, "a2": -163, "b2": -163}
    assert detail["graph"]["agreement"].startswith("6 of 6 nodes see 0.70 Hz, at 0.8% to ")
    assert room.detail("b/0.3Hz")["chosen"]["trend"]["damping"] == [9.0] * 5

    room.take(scripts[1].raise_alarm())
    assert {node["state"] for node in room.detail()["graph"]["nodes"]} == {"alarm"}


def test_a_mode_is_current_until_its_next_estimate_is_overdue():
    room, script = Room(), Script()
    room.take(script.mode(0.7, 1.0), replace(script.mode(0.3, 9.0), kind="ambient"))
    for seconds, expected in [(1, [0.3, 0.7]), (10, [0.3]), (20, [])]:
        room.run(seconds, script)
        assert [mode.frequency_hz for mode in room.latest.current_modes()] == expected


@pytest.mark.parametrize(("pmus", "count"), [(1, 1), (2, 1), (5, 1), (4, 3), (40, 7), (1000, 1)])
def test_no_two_nodes_share_a_place(pmus, count):
    room = Room()
    names = [[f"{site}-{n}" for n in range(pmus)] for site in range(count)]
    room.run(1, *(Script(own, f"s{n}", concentrate=False) for n, own in enumerate(names)))
    graph = room.detail()["graph"]
    assert len({(round(n["x"], 2), round(n["y"], 2)) for n in graph["nodes"]}) == pmus * count
    assert len(graph["edges"]) == count * (pmus if pmus > 2 else pmus - 1)


def test_coordinates_keep_their_proportions_and_the_rest_go_below():
    room = Room(dashboard={"coordinates": {"A": (60, 179), "B": (60, -179)}})
    room.run(1, Script("ABC"))
    a, b, c = room.detail()["graph"]["nodes"]
    assert (b["x"] - a["x"], b["y"]) == pytest.approx((2 * math.cos(math.radians(60)), a["y"]))
    assert c["y"] < a["y"]


def test_the_range_and_a_fault_of_measurement_are_shown():
    room, script = Room(), Script()
    room.run(1, script)
    notices = (Notice("measurement-fault", "A", "Check its clock."),)
    room.take(replace(script.status(), min_hz=0.05, max_hz=14.85, notices=notices))
    assert room.line().endswith("2 of 2 PMUs, from 0.05 to 14.85 Hz. 1 notice to read.")
    assert (room.summary()["troubled"], room.alarms()) == ("1 clock-fault", [])
    assert room.summary()["notices"][0]["when"] == "since 1 s"
    assert room.detail()["graph"]["nodes"][0]["detail"] == "Check its clock."
    room.run(1, script)
    assert (room.summary()["troubled"], room.summary()["notices"]) == ("", [])


def test_alarms_are_listed_by_priority_and_the_banner_has_the_worst_severity():
    room, script = Room(), Script()
    room.take(script.raise_alarm(0.7, "critical", priority="low"))
    room.take(script.raise_alarm(0.055, priority="high", peak=Peak("A", "P", 400, "MW")))
    room.run(1, script)
    assert room.alarms() == [("0.055 Hz", True), ("0.70 Hz", True)]
    assert room.summary()["alarms"][0]["notes"] == ["High priority", "Peak ±400 MW at A"]
    assert room.line().startswith("Critical alarm: 0.70 Hz")
