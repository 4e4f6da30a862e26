"""Events, their handling and their log, from made-up records and clocks of our own."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from dashboards import WALL_S, Script, ServerRig
from msgspec.structs import replace

from modewatch.connectors.database import StorageError
from modewatch.connectors.events import posts, store
from modewatch.connectors.events.log import EventLog
from modewatch.connectors.events.query import EventQuery
from modewatch.connectors.events.webhook import Webhook
from modewatch.connectors.status.latest import LONG_AGO
from modewatch.schemas.errors import ServiceError
from modewatch.schemas.records import Peak
from modewatch.schemas.settings.events import WebhookSettings

STORED = Path(__file__).parents[2] / "stored/events-v1"


@pytest.fixture
def start(tmp_path):
    """Start on one log. The last start is dropped as a kill would, with nothing more written."""
    logs = []

    def start(**sections):
        logs.append(EventLog(tmp_path / "events.sqlite"))
        return ServerRig(logs[-1], Webhook("http://127.0.0.1:1", WebhookSettings()), **sections)

    yield start
    for log in logs:
        log.close()


def handling(rig):
    return [alarm["handling"] for alarm in rig.summary()["alarms"]]


def posted(rig):
    return [json.loads(post.json)["state"] for post in rig.store.posts.list_waiting()]


def test_an_alarm_lapses_as_soon_as_the_network_in_its_place_is_healthy(start):
    rig, script = start(), Script()
    rig.take(script.raise_alarm())
    rig.run(2, script)
    rig, heir = start(), Script(time_s=script.time_s)
    for record in heir.window():
        rig.take(replace(record, network="north") if hasattr(record, "network") else record)
    rig.store.review()
    assert posted(rig) == ["raised", "cleared"]


def test_the_page_turns_green_only_once_someone_has_answered(start):
    rig, script = start(), Script()
    rig.take(alarm := script.raise_alarm())
    rig.run(2, script)
    assert handling(rig) == ["unacknowledged"]
    rig.take(script.clear(alarm))
    rig.run(2, script)
    rig = start()
    rig.run(1, script)
    assert handling(rig) == ["ended"] and rig.line().startswith("Alarm ended: An alarm has ended")
    rig.store.act(alarm.alarm_id, "acknowledged", "me", "")
    assert handling(rig) == ["closed"] and rig.line().startswith("Healthy")


def test_an_events_figures_are_its_summaries_and_outlive_a_kill(start):
    rig, script = start(), Script(time_s=9)
    rig.take(alarm := script.raise_alarm(1.4, peak=Peak("A", "P", 30, "MW"), onset=2.5))
    script.modes, script.size = {1.4: 0.0}, 99  # a fitted shape counts for nothing
    for now, peak, hz in (30, 30, 1.4), (45, 45, 0.69), (20, 45, 0.702):
        script.summarise(alarm, now, peak, hz)
        rig.run(1, script)
        (event,) = start().store.search(EventQuery())
        assert (event.frequency_hz, event.peak.amplitude, event.onset_s) == (hz, peak, 2.5)
    rig = start()
    rig.take(replace(script.clear(alarm), reason="damped"))  # its peak lags
    (event,) = rig.store.search(EventQuery(words=("0.70",)))
    assert (event.is_open, event.peak.amplitude) == (False, 45)


def test_an_event_follows_the_monitor_to_another_signal_and_has_any_sites_peak(start):
    rig, a, b = start(), Script("A", "a"), Script("B", "b")
    ours, theirs = (s.raise_alarm(peak=Peak(s.pmus[0], "P", 30, "MW")) for s in (a, b))
    rig.take(ours, theirs)
    b.summarise(theirs, 50, 50, signal=("B", "P", "MW"))
    rig.run(1, a, b)
    assert rig.facts()["Now"] == rig.facts()["Peak"] == "±50 MW at B"
    a.summarise(ours, 0.1, 0.2, signal=("A", "f", "Hz"))
    rig.run(1, a, b)
    assert (rig.facts()["Now"], rig.facts()["Peak"]) == ("±100 mHz at A", "±200 mHz at A")


def test_a_clearing_gives_the_figures_if_the_last_summaries_were_missed(start):
    rig, script = start(), Script()
    rig.take(alarm := script.raise_alarm(peak=Peak("A", "P", 30, "MW")))
    script.summarise(alarm, 30, 30)
    rig.run(1, script)
    rig, script.time_s = start(), 500
    rig.take(replace(script.clear(alarm), frequency_hz=0.75, peak=Peak("A", "P", 80, "MW")))
    (event,) = rig.store.search(EventQuery())
    assert (event.frequency_hz, event.peak.amplitude) == (0.75, 80)


def test_an_assessment_is_neither_healthy_nor_unwatched(start):
    rig, script = start(), Script()
    rig.run(30, script)
    script.verdict, script.assessing = "unknown", True
    rig.run(60, script)
    assert rig.line().startswith("Assessing a disturbance:")
    assert rig.summary()["headline"]["tone"] == "assessing"
    assert (rig.state.explain_unwatched(), posted(rig)) == ("", [])
    read = rig.state.metrics.registry.get_sample_value
    verdicts = [
        read("modewatch_verdict", {"site": "", "verdict": v}) for v in ("healthy", "unknown")
    ]
    assert (verdicts, read("modewatch_assessing", {"site": ""})) == ([0, 0], 1)
    rig.run(30)
    assert rig.line().startswith("No data") and posted(rig) == ["blind"]


def test_an_acknowledged_alarm_outlives_a_kill_and_its_repeats_change_nothing(start):
    rig, script = start(), Script()
    rig.take(alarm := script.raise_alarm(peak=Peak("A", "P", 5, "MW")))
    rig.store.act(alarm.alarm_id, "acknowledged", "me", "seen")
    rig.run(3, script)
    rig = start()
    assert (
        rig.line()
        == "No data: No monitor has been heard from. The alarm at 0.70 Hz has not cleared."
    )
    rig.take(alarm)
    rig.run(20, script)
    assert handling(rig) == ["acknowledged"]
    rig.take(cleared := script.clear(alarm), cleared)
    (event,) = rig.store.search(EventQuery())
    assert (event.start_s, event.end_s, event.acknowledgement.note) == (0, 23, "seen")
    assert posted(rig) == posted(start()) == ["raised", "cleared"]


def test_a_higher_priority_calls_again_whether_acknowledged_or_shelved(start):
    for kind, until in ("acknowledged", None), ("shelved", WALL_S + 999):
        rig, script = ServerRig(), Script()
        rig.take(alarm := script.raise_alarm(priority="low"))
        rig.store.act(alarm.alarm_id, kind, "me", "", until)
        rig.run(2, script)
        assert handling(rig) == [kind]
        rig.take(replace(alarm, time=2.0, state="updated", priority="high"))
        assert handling(rig) == ["unacknowledged"] and rig.line().startswith("High-priority")


def test_a_shelved_alarm_is_never_healthy_and_comes_back_at_the_stated_time(start):
    rig, script = start(), Script()
    rig.take(first := script.raise_alarm())
    rig.store.act(first.alarm_id, "shelved", "me", "testing", WALL_S + 60)
    rig.run(5, script)
    assert rig.line().startswith("Shelved alarm: 0.70 Hz")
    rig.take(script.clear(first))
    rig.run(5, script)
    rig = start()
    rig.now = 10
    rig.take(script.raise_alarm(0.71), script.raise_alarm(1.5))
    rig.run(49, script)
    assert handling(rig) == ["unacknowledged", "shelved", "shelved"]
    rig.run(1, script)
    assert handling(rig) == ["unacknowledged", "unacknowledged", "closed"]


def test_unshelving_any_event_lifts_the_shelf_for_the_next_alarm(start):
    rig, script = start(), Script()
    rig.take(other := script.raise_alarm(1.5), alarm := script.raise_alarm())
    for shelved in other, alarm:
        rig.store.act(shelved.alarm_id, "shelved", "me", "", WALL_S + 999)
    for hz in 0.72, 0.74, 0.76:  # it drifts out of the first one's reach
        rig.run(2, script)
        rig.take(script.clear(alarm), alarm := script.raise_alarm(hz))
    assert set(handling(rig)) == {"shelved"} and len(rig.summary()["shelves"]) == 2
    rig.store.act(alarm.alarm_id, "unshelved", "me", "")
    rig.run(2, script)
    rig.take(script.clear(alarm), script.raise_alarm())
    rig.run(1, script)
    assert handling(rig)[0] == "unacknowledged"
    assert [shelf["title"] for shelf in start().summary()["shelves"]] == ["1.50 Hz"]


@pytest.mark.parametrize("kinds", [("acknowledged", "shelved"), ("shelved", "acknowledged")])
def test_an_acknowledged_alarm_calls_again_when_its_shelf_runs_out(start, kinds):
    rig, script = start(), Script()
    rig.take(alarm := script.raise_alarm())
    for kind in kinds:
        rig.store.act(alarm.alarm_id, kind, "me", "", WALL_S + 60 if kind == "shelved" else None)
    rig.run(2, script)
    rig = start()
    rig.now = 100
    rig.run(1, script)
    assert handling(rig) == ["unacknowledged"]
    rig.store.act(alarm.alarm_id, "acknowledged", "me", "")
    rig.run(2, script)
    assert handling(rig) == ["acknowledged"]
    assert [a.kind for a in rig.store.events[0].actions] == [*kinds, "raised again", "acknowledged"]


def test_each_change_of_what_is_unwatched_is_posted_with_names_and_causes(start):
    def changes():
        waiting = (json.loads(post.json) for post in rig.store.posts.list_waiting())
        return [(p["coverage"], [part["name"] for part in p["unwatched"]]) for p in waiting]

    rig, script = start(), Script("ABCDE")
    rig.run(30, script)
    for faulty in {"D": "silent"}, {"D": "frozen"}, {"D": "frozen", "E": "silent"}:
        script.faulty = faulty
        rig.run(15, script)
    assert rig.line() == (
        "Partly watched: Watching 3 of 5 PMUs. E: no samples come; D: the values are frozen."
    )
    rig = start()
    rig.run(40, script)
    rig.run(30)
    assert changes() == [("partial", ["D"]), ("partial", ["E", "D"]), ("none", [])]


def test_a_retired_pmu_is_not_missed_until_it_has_worked_again(start):
    rig, script = start(dashboard={"retired": ["E"]}), Script("ABCDE")
    script.faulty = dict.fromkeys("DE", "silent")
    rig.run(1, script)
    assert rig.state.retire(["A", "D"], "me", "") == ["A"] and rig.line().startswith("Partly")
    assert rig.state.retire(["D"], "me", "sold") == []
    rig.run(1, script)
    rig = start(dashboard={"retired": ["E"]})
    rig.run(1, script)
    assert rig.line() == "Healthy: No alarm. Watching 3 of 5 PMUs."
    script.faulty = {}
    rig.run(10, script)
    script.faulty = dict.fromkeys("DE", "silent")
    rig.run(1, script)
    assert rig.line() == "Partly watched: Watching 3 of 5 PMUs. D: no samples come."


def test_a_pmu_that_cannot_be_named_is_still_no_all_clear(start):
    rig, script = start(), Script("ABC")
    rig.run(1, script)
    rig.take(replace(script.status(), pmus_watched=2))
    assert rig.line().startswith("Partly watched: Watching 2 of 3 PMUs.")


def test_a_stop_with_an_unsaved_log_is_an_error(start):
    rig = start()
    rig.store._log._database._base.execute("PRAGMA max_page_count = 1")
    unsaved = r"without saving .* event log .*disk is full"
    with pytest.raises(ServiceError, match=unsaved), rig.state.running():
        rig.take(Script().raise_alarm(message="long " * 9999))


def test_sites_alarms_are_one_event_in_the_log_even_when_read_site_by_site(start):
    a, b = Script("A", "a"), Script("B", "b")
    past = {a: [], b: []}
    for start_s in (100, 1000):
        for script, late_s in (a, 3), (b, 0):
            script.time_s = start_s + late_s
            past[script].append(alarm := script.raise_alarm())
            script.time_s += 40
            past[script].append(script.clear(alarm))
    rig = start()
    rig.take(*past[a], *past[b], arrived=LONG_AGO)
    events = rig.store.search(EventQuery())
    assert [(e.start_s, e.end_s, e.sites) for e in events] == [
        (1000, 1043, ["a", "b"]),
        (100, 143, ["a", "b"]),
    ]
    assert start().store.act(past[b][0].alarm_id, "acknowledged", "me", "").start_s == 100
    assert posted(rig) == []


def test_an_alarm_that_the_monitor_forgets_ends_and_a_rerun_calls_again(start):
    rig, script = start(), Script()
    rig.take(alarm := script.raise_alarm())
    rig.store.act(alarm.alarm_id, "acknowledged", "me", "")
    rig.run(5, script)
    rig.run(10, Script())
    assert (handling(rig), posted(rig)) == (["closed"], ["raised", "cleared"])
    rig = start()
    rig.run(1, script := Script(time_s=-1))
    rig.take(script.raise_alarm())
    assert (handling(rig), posted(rig)[2:]) == (["unacknowledged"], ["raised"])


def test_a_lasting_lack_of_data_is_posted_once_and_so_is_its_end(start):
    rig, script = start(), Script()
    rig.run(15)
    rig.run(30, script)
    rig.run(15)  # stale after 8 s, and then not for 10
    rig.run(5, script)
    assert posted(rig) == []
    rig.run(60)
    assert posted(rig) == ["blind"]
    rig = start()
    rig.run(40, script)
    assert posted(rig) == ["blind", "watching"]


def test_a_full_disk_hides_no_alarm_and_loses_nothing_once_there_is_space(start):
    rig, script = start(), Script()
    base = rig.store._log._database._base
    base.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk
    alarms = [script.raise_alarm(0.2 * n, message="long " * 999) for n in range(1, 6)]
    rig.take(*alarms)
    rig.store.act(alarms[0].alarm_id, "acknowledged", "me", "")
    rig.run(1, script)
    assert "disk is full" in rig.summary()["troubles"][0]["message"]
    assert len(rig.store.search(EventQuery())) == len(rig.alarms()) == len(posted(rig)) == 5
    assert start().store.events == []
    base.execute("PRAGMA max_page_count = 9999")
    rig.run(1, script)
    assert rig.summary()["troubles"] == []
    rig = start()
    assert (len(posted(rig)), handling(rig).count("acknowledged")) == (5, 1)


def test_memory_and_the_queue_are_bounded_and_the_log_has_the_rest(start, monkeypatch):
    monkeypatch.setattr(store, "MOST_RECENT", 5)
    monkeypatch.setattr(posts, "MOST_POSTS", 7)
    rig, script = start(), Script()
    rig.take(oldest := script.raise_alarm(2.0))
    for _ in range(30):
        rig.take(alarm := script.raise_alarm())
        rig.run(1, script)
        rig.take(script.clear(alarm))
    assert len(found := rig.store.search(EventQuery())) == 31 and len(rig.store.events) == 5
    assert oldest.alarm_id in [event.alarm_id for event in start().store.events]
    assert (len(posted(start())), rig.store.posts.dropped) == (7, 54)
    assert rig.store.act(found[20].alarm_id, "acknowledged", "Åsa", "a FAULTY valve")
    (sought,) = rig.store.search(EventQuery(("faulty", "åsa", "0.70")))
    assert sought.alarm_id == found[20].alarm_id
    assert rig.store.search(EventQuery(limit=3, after=found[9].alarm_id)) == found[10:13]
    assert [e.start_s for e in rig.store.search(EventQuery((), 4, 6))] == [5, 4]


def test_a_log_of_version_1_opens_whole(tmp_path, start):
    shutil.copy(STORED / "events.sqlite", tmp_path)
    rig = start()
    still_open, ended = rig.store.search(EventQuery())
    assert (still_open.is_open, still_open.sites, still_open.peak.amplitude) == (
        True,
        ["a", "b"],
        40,
    )
    assert (ended.end_s, ended.acknowledgement.by, ended.acknowledgement.note) == (
        5,
        "Åsa",
        "a valve",
    )
    assert posted(rig) == ["raised", "cleared", "raised", "raised"]


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("PRAGMA user_version = 2", "its version is 2; this reads up to 1"),
        ("PRAGMA application_id = 0", "not an event log"),
        ("UPDATE details SET json = '{'", "damaged"),
        (None, "damaged"),
    ],
)
def test_a_log_that_cannot_be_read_is_refused_and_left_alone(tmp_path, start, statement, expected):
    path = Path(shutil.copy(STORED / "events.sqlite", tmp_path))
    if statement:
        with closing(sqlite3.connect(path)) as base, base:
            base.execute(statement)
    else:
        path.write_text("some other file " * 99)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=f"events.sqlite: .*{expected}"):
        start()
    assert path.read_bytes() == before
