"""`watch` and `dashboard` keep the history, and go on without it. All data is synthetic."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest
from dashboards import Script, ServerRig
from mode_histories import estimate, levels, status

from modewatch.connectors.events.log import EventLog
from modewatch.connectors.events.query import EventQuery
from modewatch.connectors.history import writer
from modewatch.connectors.status.latest import LONG_AGO
from modewatch.pipelines.archives.history import open_history

RELEASED_LOG = Path(__file__).parents[2] / "stored/events-v1/events.sqlite"


def start(folder, **sections):
    return ServerRig(
        EventLog(folder / "events.sqlite"), **{"recorder": {"least_free_mb": 0}} | sections
    )


def run(rig, script, seconds, pmus=1):
    for _ in range(seconds):
        rig.run(1, script)
        if script.time_s % 10 == 0:
            rig.take(
                estimate(script.time_s), *(levels(script.time_s, pmu=f"{n}") for n in range(pmus))
            )
        rig.state.keep_history()


def read(folder):
    with closing(open_history(folder)) as history:
        period = history.choose_period()
        coverage = history.read_coverage(period, 3600)
        return history.list_modes(period), history.list_events(period), coverage


def test_a_restart_that_reads_the_topics_again_counts_nothing_twice(tmp_path):
    rig, script = start(tmp_path), Script()
    run(rig, script, 50)
    rig.take(alarm := script.raise_alarm())
    run(rig, script, 50)
    rig.state.history.save()
    assert [event.end for event in read(tmp_path)[1]] == [None]

    rig = start(tmp_path)
    rig.take(*(own(t) for t in range(10, 101, 10) for own in (estimate, status)), arrived=LONG_AGO)
    rig.take(script.clear(alarm))
    script.time_s += 200  # while it was stopped
    run(rig, script, 60)
    rig.state.history.save()
    (mode,), (event,), (covered,) = read(tmp_path)
    assert (mode.mode, mode.measured_s, event.end) == ("0.65 Hz", 160, 100)
    assert (covered.watched_s + covered.partly_watched_s, covered.unwatched_s) == (160, 200)


def test_while_one_site_is_silent_the_grid_is_only_partly_watched(tmp_path):
    rig, east, west = start(tmp_path), Script("A", "east"), Script("B", "west")
    rig.run(30, east, west)
    rig.run(60, east)
    rig.state.history.save()
    (covered,) = read(tmp_path)[2]
    assert covered.watched_s <= 30 + rig.latest.settings.dashboard.stale_s + 1
    assert covered.watched_s >= 29 and covered.watched_s + covered.partly_watched_s == 90


@pytest.mark.parametrize("is_served", [False, True])
def test_a_released_event_log_opens_whole(tmp_path, is_served):
    shutil.copy(RELEASED_LOG, tmp_path)
    with closing(EventLog(tmp_path / RELEASED_LOG.name)) as log:
        stored = {e.alarm_id: (e.start_s, e.frequency_hz) for e in log.search(EventQuery())}
    if is_served:
        start(tmp_path).state.history.save()
    assert (tmp_path / "history.sqlite").exists() == is_served
    assert {e.alarm_id: (e.start, e.frequency_hz) for e in read(tmp_path)[1]} == stored != {}


def test_a_full_disk_stops_no_alarm_and_what_waited_is_saved_when_there_is_room(tmp_path):
    rig, script = start(tmp_path), Script()
    with rig.state.history.read().database.use() as base:
        base.execute("PRAGMA max_page_count = 1")
    run(rig, script, 30, pmus=300)
    rig.take(script.raise_alarm())
    run(rig, script, 10)
    assert "disk is full" in rig.state.list_troubles()["history"] and rig.alarms()[0][1]
    base.execute("PRAGMA max_page_count = 1000000")
    run(rig, script, 10)
    (mode,), events, _ = read(tmp_path)
    assert (mode.measured_s, len(events), rig.state.list_troubles()) == (50, 1, {})


def test_the_last_of_the_disk_is_left_and_what_had_to_be_dropped_was_not_watched(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(writer, "_MOST_WAITING", 1000)
    rig, script = start(tmp_path, recorder={"least_free_mb": 1e12}), Script()
    run(rig, script, 300, pmus=100)
    assert "the disk has less than 1e+12 MB free" in rig.state.list_troubles()["history"]
    rig.latest.settings = start(tmp_path).latest.settings
    run(rig, script, 5)
    (covered,) = read(tmp_path)[2]
    assert covered.unwatched_s == 209


def test_a_damaged_history_is_left_alone_and_one_in_memory_serves(tmp_path):
    (path := tmp_path / "history.sqlite").write_bytes(damaged := b"not a database" * 99)
    run(rig := start(tmp_path), Script(), 20)
    assert "kept in memory" in (trouble := rig.state.list_troubles()["history"])
    assert str(path) in trouble and path.read_bytes() == damaged
    assert rig.state.history.read().find_mode("0.65") == "0.65 Hz"
