"""The report of a long recording, from a replay and from records that are made up."""

import csv
import re
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest
from archives import START_S, write_archive
from dashboards import Script, chromium
from msgspec.structs import replace

from modewatch.connectors.archive.pieces import Archive
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.console.commands.replay import replay
from modewatch.console.printing.progress import show_progress
from modewatch.console.report.long.ambient import gather_ambient_modes
from modewatch.console.report.long.events import plan_pages
from modewatch.console.report.long.hours import lay_out_calendar
from modewatch.console.report.long.overview import Overview
from modewatch.console.report.long.page import render_long_report
from modewatch.console.report.statuses import StatusTally
from modewatch.console.report.tables import write_event_list
from modewatch.console.wording import Clock
from modewatch.estimation.simulation import TYPICAL_AMBIENT, Event, Outage, Scenario, simulate
from modewatch.pipelines.archives.history import fill_history
from modewatch.pipelines.archives.output import STATUSES, StatusRun, read_lines, read_statuses
from modewatch.pipelines.archives.partial_output import PartialOutput
from modewatch.pipelines.archives.segments import Segment
from modewatch.schemas.records import ModeRecord, NetworkStatus, Peak, ShapeEntry
from modewatch.schemas.samples import PmuConfiguration
from modewatch.schemas.settings import Settings

HOSTILE = "=1+1<img src=x onerror=alert(1)>"
EVENTS = Event(1.3, 0.0, 1000, 1030, amplitude_hz=0.03), Event(0.6, 0.0, 4000, 4800)
OUTAGES = Outage(2000, 2600), Outage(6000, 6750, pmus=(2,))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    grid = {"ambient": TYPICAL_AMBIENT, "events": EVENTS, "outages": OUTAGES}
    blocks = simulate(Scenario(pmus=3, rate_hz=15, duration_s=7500, channels="frequency", **grid))
    write_archive(blocks, folder / "grid", range(0, 7501, 2500))
    (folder / "names.toml").write_text(
        "".join(
            f'[[input.columns]]\nmatch = "{block.pmu} *"\npmu = "{HOSTILE}{k}"\n'
            for k, block in enumerate(blocks)
        )
    )
    replay([folder / "grid"], folder / "out", folder / "names.toml", parallelism=1)
    return folder / "out"


def test_the_events_come_as_csv_in_which_names_stay_text(out):
    with (out / "events.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [round(float(row["frequency_hz"]), 1) for row in rows] == [1.3, 0.6]
    assert rows[0]["start"].startswith("2024-03-04T00:16:4") and int(rows[1]["duration_s"]) > 790
    assert all(row["peak_pmu"].startswith(f"'{HOSTILE}") for row in rows)
    assert all((out / row["page"]).is_file() for row in rows)


def test_in_a_browser_the_list_sorts_and_leads_to_each_event(out, require_tool):
    with chromium(require_tool("chromium")) as browser:
        page, complaints = browser.new_page(), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.goto((out / "report.html").as_uri())
        assert "oscillation at 1.30 Hz" in page.inner_text("h1")
        assert HOSTILE in page.inner_text("#findings")
        assert page.locator("img").count() == 0

        hours = page.locator("#calendar td[title]")
        titles = [hour.get_attribute("title") for hour in hours.all()]
        assessed = r"; \d s assessing a disturbance"  # the larger event's first cycles
        first = (
            r"Medium-priority alarm; 1 event began; \d s of start-up; 10 min( \d+ s)? not judged"
        )
        assert re.fullmatch(first + assessed, titles[0])
        assert titles[1] == "Medium-priority alarm; 1 event began"
        assert titles[2:] == ["No alarm; 55 min outside the recording"]
        assert hours.all_inner_texts() == ["1", "1", ""]

        worst = page.locator("#quality tbody tr").first.locator("th, td").all_inner_texts()
        # After each outage, 1 s has too little data to be used.
        assert worst == [f"{HOSTILE}2", "81.97%", "0.03%", "0%", "18.00%", "2", "12 min 30 s"]
        modes = page.locator("#ambient h3").all_inner_texts()
        found = [float(mode.split()[0]) for mode in modes]
        for truth in TYPICAL_AMBIENT:
            assert min(abs(hz - truth.frequency_hz) for hz in found) < 0.02

        numbers = page.locator("#events tbody td:first-child")
        for order in ["2", "1"], ["1", "2"]:
            page.get_by_role("button", name="Frequency").click()
            assert numbers.all_inner_texts() == order

        page.locator("#event-2 a").click()
        page.wait_for_selector("main[data-drawn]")
        assert "oscillation at 0.60 Hz" in page.inner_text("h1")
        assert "The charts show only its first 11 min." in page.inner_text("header")
        assert page.locator(".chart .main-svg").count() > 5
        page.get_by_role("link", name="All events").click()
        assert page.url.endswith("report.html#event-2") and not complaints


def run(start_s, seconds, verdict="healthy", network="grid", **fields):
    fields |= {"network": network, "verdict": verdict, "pmus": 1, "pmus_watched": 1}
    status = NetworkStatus(time=start_s + 1.0, open_alarms=(), **fields)
    return StatusRun(float(start_s + seconds), seconds, status, {})


def overview_of(runs, windows, damaged=(), zone=None):
    fleet = (PmuConfiguration("A", 30.0, ()),)
    archive = Archive("grid", (), windows, True, zone, (), (), damaged, fleet)
    return Overview(archive, Settings(), [], StatusTally(runs), [])


@pytest.mark.parametrize(
    ("runs", "damaged", "title"),
    [
        ([run(0, 5, "unknown"), run(5, 8995)], (), "No alarm"),
        ([run(0, 9000)], ("last.csv",), "Partly unknown"),
        ([run(0, 4000), run(4100, 4900)], (), "Partly unknown"),
        ([run(0, 4000), run(4000, 5, "unknown"), run(4005, 4995)], (), "Partly unknown"),
        ([run(0, 8000)], (), "Partly unknown"),
        ([run(0, 9000), run(0, 100, "unknown", "island")], (), "Partly unknown"),
        ([run(0, 9000, "unknown")], (), "Unknown"),
        ([run(0, 4000), run(4000, 50, "unknown", assessing=True), run(4050, 4950)], (), "No alarm"),
        ([run(0, 8990), run(8990, 10, "unknown", assessing=True)], (), "Still assessing"),
    ],
)
def test_what_was_not_watched_never_reads_as_healthy(runs, damaged, title):
    assert overview_of(runs, range(9000), damaged).headline.title == title


@pytest.mark.parametrize("start_s", [0, 1000])
@pytest.mark.parametrize(("unknown_s", "level"), [(2, "healthy"), (40, "unknown")])
def test_the_first_hour_agrees_with_the_headline_about_start_up(start_s, unknown_s, level):
    runs = [run(start_s, unknown_s, "unknown"), run(start_s + unknown_s, 8000 - unknown_s)]
    overview = overview_of(runs, range(start_s, start_s + 8000))
    first, *later = lay_out_calendar(overview)[0].hours
    assert (first.level, first.before_s) == (overview.headline.level, start_s) == (level, start_s)
    assert first.unjudged_s == overview.unjudged_s == unknown_s and later[0].level == "healthy"


def test_an_hour_that_was_assessed_says_so_and_was_watched():
    runs = [run(0, 880), run(880, 50, "unknown", assessing=True), run(930, 2670)]
    overview = overview_of(runs, range(3600))
    hour = lay_out_calendar(overview)[0].hours[0]
    assert (hour.level, hour.unjudged_s, hour.assessing_s) == ("healthy", 0, 50)


def test_summaries_take_little_room_on_disk_and_the_last_gives_the_events_figures(tmp_path):
    script, windows, records = Script(time_s=500), range(4100), []
    alarm = script.raise_alarm(1.4, peak=Peak("A", "P", 1, "MW"), onset=300.0)
    for second in range(3600):
        script.summarise(alarm, second % 7 or None, 1 + second, 0.7)
        script.time_s += 1
        alarms = [] if second else [alarm]
        records.append(SimpleNamespace(modes=[], alarms=alarms, bands=[], status=script.status()))
    PartialOutput(tmp_path).write(Segment(windows, records))
    assert (tmp_path / STATUSES).stat().st_size < 6 * len(records)
    read = [status.summaries[0].now for status in read_statuses(tmp_path, windows)]
    assert read == [window.status.summaries[0].now for window in records]
    assert read_statuses(tmp_path, windows)[-1] == records[-1].status

    archive = overview_of([], windows).recording
    overview = Overview.read(tmp_path, archive, Settings())
    assert "oscillation at 0.70 Hz, up to ±3600 MW" in overview.headline.sentence
    heading, row = csv.reader(write_event_list(overview.events).splitlines())
    assert (heading[16:18], row[17]) == (["page", "onset"], "300.0")
    (page,) = plan_pages(overview, archive, tmp_path)
    assert page.samples.windows.start == 300 - 1 - Settings().recorder.before_s
    assert page.excerpt.events == {1: overview.events[0]}


def test_an_alarm_in_one_network_hides_no_lack_of_data_in_another():
    overview = overview_of([run(0, 3600, "alarm"), run(0, 900, "unknown", "island")], range(3600))
    (day,) = lay_out_calendar(overview)
    assert (day.hours[0].level, day.hours[0].unjudged_s) == ("medium", 900)


@pytest.mark.parametrize(
    ("zone", "date", "odd_hours"),
    [
        ("America/New_York", (2024, 11, 3), {1: 7200}),
        ("America/New_York", (2024, 3, 10), {2: 0}),
        ("Asia/Kathmandu", (2024, 3, 10), {}),
    ],
)
def test_the_calendar_keeps_the_hours_of_the_time_zone(zone, date, odd_hours):
    start_s = round(datetime(*date, tzinfo=ZoneInfo(zone)).timestamp())
    seconds = [odd_hours.get(hour, 3600) for hour in range(24)]
    windows = range(start_s, start_s + sum(seconds))
    overview = overview_of([run(start_s, len(windows))], windows, zone=zone)
    (day,) = lay_out_calendar(overview)
    assert [hour.seconds for hour in day.hours] == seconds
    assert not any(hour.unjudged_s or hour.outside_s for hour in day.hours)


def ambient_mode(time_s, mode_id, hz, pct):
    return ModeRecord(
        time=time_s,
        network="grid",
        mode_id=mode_id,
        kind="ambient",
        frequency_hz=hz,
        frequency_std_hz=0.003,
        damping_ratio_pct=pct,
        damping_ratio_std_pct=1.0,
        damping_factor_per_s=2 * np.pi * hz * pct / 100,
        shape=(ShapeEntry("A", "P", 2.0, "MW", 0.0), ShapeEntry("B", "P", 1.0, "MW", 180.0)),
    )


def test_a_month_s_report_is_small_and_shows_each_mode_by_hour():
    windows, records = range(START_S, START_S + 30 * 86_400), []
    for time_s in windows[900::900]:
        evening = (time_s - 1) % 86_400 // 3600 == 18
        for hz, pct in (0.25, 4.0 if evening else 9.0), (0.38, 12.0):
            records.append(ambient_mode(time_s, f"{hz}@{time_s // 5000}", hz, pct))
    fill_history(writer := HistoryWriter(None, Settings()), records, [], [])
    clock = Clock(windows.start, windows.stop, True)
    low, high = modes = gather_ambient_modes(HistoryReader(writer.database), clock)
    assert (low.label, high.label, len(low.days)) == ("0.25 Hz", "0.38 Hz", 30)
    assert (low.find_median(hour=18), low.find_median(hour=17), low.find_median()) == (4, 9, 9)

    overview = overview_of([run(start_s, 1800) for start_s in windows[::1800]], windows)
    page = render_long_report(Overview(**vars(overview) | {"ambient": modes}), set())
    assert len(page) < 200_000 and page.count('<td class="alert">4.0</td>') == 31


@pytest.mark.parametrize("after_s", [-1, 0, 1, 1.5, 2, 40, 41, 99])
def test_records_are_found_by_their_time(tmp_path, after_s):
    times = [1, 2, 2, 2, *range(3, 42)]
    records = [replace(run(0, 1, network="n" * (7 * t % 50)), time=float(t)) for t in times]
    (path := tmp_path / "runs").write_bytes(msgspec.json.Encoder().encode_lines(records))
    assert list(read_lines(path, StatusRun, after_s)) == [r for r in records if r.time > after_s]


def test_a_log_is_told_the_time_left_from_this_run_s_own_pace(capsys):
    times_s = iter([0, 1, 600, 610, 3000])
    with show_progress("Replaying", 1000, 500, lambda: next(times_s)) as advance:
        for done in 510, 600, 610, 1000:
            advance(done)
    assert capsys.readouterr().err == "Replaying: 60%, about 40 min left\n"
