"""The history's routes, on a synthetic history whose truth is known."""

from contextlib import closing
from urllib.parse import urlencode

import pytest
from dashboards import get
from history_scenes import SLOPE, Scene

from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.rows import CoverageRow, EventBrief
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.console.dashboard.history_marks import Lapse, list_lapses, mark_events
from modewatch.schemas.settings import Settings

HOUR_S, DAY_S = 3600, 86_400
SCENE = Scene(2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    SCENE.write(folder := tmp_path_factory.mktemp("history"))
    return folder


@pytest.fixture(scope="module")
def url(folder, tmp_path_factory):
    with SCENE.serve(tmp_path_factory.mktemp("state"), folder) as (_, url):
        yield url


def ask(url, path, status=200, **asked):
    answered, body = get(f"{url}{path}?{urlencode(asked)}")
    assert answered == status, body
    return body


def lapse(start_s, end_s):
    return {"start": start_s, "end": end_s, "seconds": end_s - start_s}


def test_the_rows_of_a_mode_are_given_for_dates_or_seconds(url):
    since_s, until_s = SCENE.hour(2)
    rows = ask(url, "api/history", mode="0.65", since=since_s, until=until_s)
    assert [row["time"] for row in rows] == list(range(since_s + 60, until_s + 1, 60))
    assert {row["mode"] for row in rows} == {"0.65 Hz"}
    assert all(abs(row["damping_ratio_pct"] - 9) < 2 for row in rows)
    dates = {"since": "2027-01-15 22:00", "until": "2027-01-15T23:00Z"}
    assert ask(url, "api/history", mode="0.65 Hz", **dates) == rows


def test_the_study_finds_the_slope(url):
    study = ask(url, "api/history/study", mode="Inter-area", signal="North P")
    assert study["slope_low"] < SLOPE < study["slope_high"] < 0
    assert study["intercept_pct"] == pytest.approx(9, abs=0.3)


def test_the_comparison_finds_the_mode_that_changed(url):
    middle_s = SCENE.end_s - DAY_S
    rows = ask(url, "api/history/comparison", first_until=middle_s, second_since=middle_s)
    by_mode = {row["mode"]: row for row in rows}
    assert by_mode["0.65 Hz"]["change_low_pct"] < 2 < by_mode["0.65 Hz"]["change_high_pct"]
    assert by_mode["0.65 Hz"]["differs"] and by_mode["1.10 Hz"]["differs"] is False


@pytest.mark.parametrize(
    ("path", "asked", "words"),
    [
        ("api/history", {"table": "x"}, "the table must be one of"),
        ("api/history", {"mode": "7 Hz"}, "no mode '7 Hz'"),
        ("api/history", {"since": "soon"}, "is no time"),
        ("api/history/study", {"mode": "0.65"}, "needs a mode and a signal"),
        ("api/history/study", {"mode": "0.65", "signal": "Mars"}, "no signal 'Mars'"),
        ("api/history/comparison", {}, "overlap"),
        ("view/history", {"period": "aeon"}, "the period must be one of"),
        ("view/history", {"from": "nan"}, "is no time"),
        ("view/history", {"from": 9, "to": 8}, "must begin before it ends"),
        ("view/history", {"from": 1e300, "to": 2e300}, "must begin before it ends"),
        ("view/history", {"from": 3e9, "to": 4e9}, "has yet to begin"),
    ],
)
def test_a_bad_question_is_refused_in_words(url, path, asked, words):
    assert words in ask(url, path, 400, **asked)["error"]


def test_a_working_monitor_leaves_no_lapse_and_a_stopped_one_does(url, folder, tmp_path):
    view = ask(url, "view/history", period="hour")
    assert (view["clock"]["end"], view["unwatched"], view["partly"]) == (SCENE.end_s, [], [])
    with SCENE.serve(tmp_path, folder, late_s=600) as (_, later):
        view = ask(later, "view/history", period="hour")
    assert view["unwatched"] == [lapse(SCENE.end_s, SCENE.end_s + 600)]


def test_an_hour_is_placed_exactly_in_a_year_and_breaks_the_line(tmp_path):
    scene = Scene(365, ["A", "B"]).write(tmp_path)
    with scene.serve(tmp_path) as (_, url):
        view = ask(url, "view/history", period="year")
    assert view["unwatched"] == [lapse(*scene.hour(31))]
    assert view["partly"] == [lapse(scene.hour(17)[0], scene.hour(15)[1])]
    assert view["counts"] == {"high": 1, "medium": 183}
    trace = view["modes"][0]["trace"]
    assert trace["steps_s"] == [DAY_S] and len(trace["t"]) == 365 + 1
    gap = trace["t"].index(None)
    assert trace["t"][gap - 1] < scene.hour(31)[0] < trace["t"][gap + 1]
    assert "trace" in next(mode for mode in view["modes"] if mode["mode"] == "1.60 Hz")


def test_a_passing_mode_is_drawn_only_if_it_was_weak_or_is_chosen(url):
    def list_drawn(**asked):
        return [m["mode"] for m in ask(url, "view/history", **asked)["modes"] if "trace" in m]

    assert list_drawn() == ["Inter-area", "0.65 Hz", "1.10 Hz", "1.60 Hz"]
    assert list_drawn(tab="mode") == ["Inter-area"]
    assert list_drawn(tab="mode", mode="2.20 Hz") == ["2.20 Hz"]
    assert list_drawn(tab="studies") == []


def test_a_passing_mode_that_raised_an_alert_is_drawn(folder, tmp_path):
    """Its estimates are so vague that they alone would leave it among the passing modes."""
    start_s, end_s = SCENE.hour(9)
    alert = EventBrief("a", start_s, end_s, "ambient", 2.2, "low", "", "", None, None, None)
    scene = Scene(2)
    scene.settings = Settings(alarms={"alert_pct": 8})
    with scene.serve(tmp_path, folder) as (_, url):
        assert "trace" not in ask(url, "view/history")["modes"][-1]
        with closing(HistoryWriter(tmp_path / "history.sqlite", scene.settings)) as writer:
            writer.save_events([alert])
        assert "trace" in ask(url, "view/history")["modes"][-1]


def test_each_mode_has_its_own_levels_and_events(url):
    modes = ask(url, "view/history")["modes"][:3]
    levels = [(mode["levels"]["alertPct"], mode["levels"]["alarmPct"]) for mode in modes]
    assert levels == [(6, 4), (5, 3), (5, 3)]
    priorities = [[mark["first"]["priority"] for mark in mode["events"]] for mode in modes]
    assert priorities == [["high"], [], ["medium"]]


def test_a_signal_has_a_gap_while_its_pmu_is_away(url):
    times_s = ask(url, "view/history", tab="signals", signal="West P")["signal"]["trace"]["t"]
    gap = times_s.index(None)
    assert times_s[gap - 1 : gap + 2] == [SCENE.hour(17)[0] - 30, None, SCENE.hour(15)[1] + 30]
    assert times_s.count(None) == 1


def test_a_lapse_of_whole_rows_is_not_joined_to_one_of_a_few_seconds():
    unwatched_s = [0, 3, 2, 60, 60, 0, 60]
    rows = [CoverageRow(60 * n, 60 * n + 60, 60 - s, 0, s) for n, s in enumerate(unwatched_s)]
    expected = [Lapse(60, 180, 5), Lapse(180, 300, 120), Lapse(360, 420, 60)]
    assert list_lapses(rows, "unwatched_s") == expected


def test_a_crowd_of_events_shares_a_mark_but_hides_no_other_priority():
    def event(start_s, end_s, priority):
        return EventBrief("id", start_s, end_s, "", 1.0, priority, "", "", None, None, None)

    events = [event(1, 9, "low"), event(2, 3, "low"), event(4, None, "high")]
    marks = mark_events(events, Period(0, DAY_S))
    assert [(m.first.priority, m.count, m.end) for m in marks] == [
        ("low", 2, 9),
        ("high", 1, DAY_S),
    ]
