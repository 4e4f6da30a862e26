"""The report, from records built to match a synthetic oscillation exactly."""

import json
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from dashboards import chromium
from msgspec.structs import replace as changed

from modewatch.connectors.events.event import digest_id
from modewatch.connectors.events.spool import KeptWindow
from modewatch.connectors.recording import Recording
from modewatch.console import event_files
from modewatch.console.printing.summary import print_records
from modewatch.console.report import render_report, verdict_sentence
from modewatch.results import ReplayResult, tabulate
from modewatch.schemas.records import (
    AlarmRecord,
    AlarmSummary,
    ModeRecord,
    NetworkStatus,
    Notice,
    Peak,
    ShapeEntry,
    Source,
)
from modewatch.schemas.samples import Block, Channel, Feed
from modewatch.schemas.settings import Settings

RATE_HZ, MODE_HZ, SIGMA = 25.0, 0.7, 0.05
CHANNELS = (Channel("P", "active_power", "MW"), Channel("V", "voltage_angle", "deg"))
HOSTILE = ["<img src=x onerror=alert(1)>", "</script><!--", '<a href="x">a</a> &amp; %{x}']


class Run(NamedTuple):
    recording: Recording
    modes: list
    alarms: list
    statuses: list


def ringdown(pmus=("North", "South"), seconds=60, start_s=0):
    """It is 40 MW and 20 mHz from 20 s on, tracked from 25 s, and in alarm from 30 s to 50 s."""
    rng = np.random.default_rng(1)
    t = np.arange(int(seconds * RATE_HZ)) / RATE_HZ
    pole = complex(-SIGMA, 2 * np.pi * MODE_HZ)
    gains = {pmu: 0.97**i * np.exp(2.9j * i) for i, pmu in enumerate(pmus)}
    blocks = []
    for pmu, gain in gains.items():
        oscillation = (gain * np.exp(pole * (t - 20))).real * (t >= 20)
        power = 500 + 0.02 * t + 40 * oscillation + rng.normal(0, 0.1, len(t))
        angle = np.cumsum(0.03 + 0.02 * oscillation) * 360 / RATE_HZ % 360 - 180
        blocks.append(
            Block(pmu, RATE_HZ, int(start_s * RATE_HZ), CHANNELS, np.array([power, angle]))
        )

    def mode(time_s):
        now = {pmu: gain * np.exp(pole * (time_s - 20)) for pmu, gain in gains.items()}
        shape = tuple(
            ShapeEntry(pmu, channel, float(size * abs(z)), unit, float(np.angle(z, deg=True)))
            for channel, unit, size in [("P", "MW", 40), ("f", "Hz", 0.02)]
            for pmu, z in now.items()
        )
        return ModeRecord(
            time=start_s + time_s,
            network="grid",
            mode_id="m",
            kind="ringdown",
            frequency_hz=MODE_HZ,
            frequency_std_hz=0.002,
            damping_ratio_pct=100 * SIGMA / abs(pole),
            damping_ratio_std_pct=0.3,
            damping_factor_per_s=SIGMA,
            shape=shape,
        )

    raised = AlarmRecord(
        time=start_s + 30,
        network="grid",
        alarm_id="a",
        mode_id="m",
        state="raised",
        reason="low-damping",
        severity="alarm",
        frequency_hz=MODE_HZ,
        damping_ratio_pct=1.1,
        pmus=tuple(pmus[:1]),
        message=f"Poor damping at {pmus[0]}.",
    )
    cleared = changed(raised, time=start_s + 50, state="cleared", reason="faded")
    verdicts = ["unknown"] * 6 + ["healthy"] * 23 + ["alarm"] * 20 + ["healthy"] * (seconds - 49)
    return Run(
        Recording("event.csv", tuple(blocks), dated=start_s > 0),
        [mode(time_s) for time_s in range(25, 56)],
        [raised, cleared],
        statuses(verdicts, len(pmus), start_s),
    )


def statuses(verdicts, pmus=2, start_s=0, network="grid"):
    return [
        NetworkStatus(
            time=start_s + window + 1,
            network=network,
            verdict=verdict,
            pmus=pmus,
            pmus_watched=0 if verdict == "unknown" else pmus,
            open_alarms=(),
        )
        for window, verdict in enumerate(verdicts)
    ]


def body(run, settings=None):
    """The page without its style and its code."""
    page = render_report(*run, settings or Settings())
    return page[page.index("<main") : page.index("</main>")]


def charts(html, kind):
    pattern = rf'data-chart="{kind}"[^>]*><script[^>]*>(.*?)</script>'
    return [json.loads(text) for text in re.findall(pattern, html)]


def text(html):
    return " ".join(re.sub(r"<script.*?</script>|<[^>]*>", " ", html).split())


def facts(run):
    """The labelled facts under the headline."""
    html = body(run).partition('id="findings"')[2].partition("</dl>")[0]
    return {label: text(fact) for label, fact in re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", html)}


def test_the_page_opens_with_a_short_headline_and_labelled_facts():
    run, peak = ringdown(), Peak("North", "P", 33, "MW")
    found = {"onset": 20.0, "cause": "forced", "evidence": "it has harmonics", "peak": peak}
    found |= {"sources": (Source("South", "P", "at", 1.0),), "priority": "high"}
    notices = (Notice("signal-lost", "North", "P is frozen."),)
    run = run._replace(
        alarms=[changed(alarm, **found) for alarm in run.alarms],
        statuses=[changed(status, notices=notices) for status in run.statuses],
    )
    headline = "High-priority alarm: forced oscillation at 0.70 Hz, up to ±33 MW."
    assert text(re.search("<h1.*</h1>", body(run))[0]) == headline
    assert facts(run) == {
        "Onset": "20 s",
        "Raised": "30 s",
        "End": "50 s",
        "Frequency": "0.70 Hz",
        "Damping": "1.1%",
        "Peak": "±33 MW at North, P",
        "Source": "at or behind South",
        "Cause": "looks forced: it has harmonics",
        "Coverage": "6 s at the start could not be judged",
        "Notices": "1 to read",
    }
    assert verdict_sentence(*run).startswith(f"{headline} Coverage: 6 s")
    assert re.findall(r'<section id="(\w+)"', body(run))[-2:] == ["notices", "quality"]


def test_priority_is_the_only_scale_of_urgency(capsys):
    run = ringdown()
    raised, cleared = (changed(alarm, priority="low", severity="alert") for alarm in run.alarms)
    larger = changed(raised, time=35, state="updated", priority="high", severity="critical")
    run = run._replace(alarms=[raised, larger, cleared])
    result = ReplayResult(run.recording, Settings(), run.modes, run.alarms, run.statuses, [])
    legend = " ".join(trace.name or "" for trace in result.plot().data)
    for words in *read_both(run, capsys), repr(result), result._repr_html_(), legend:
        assert re.search("high.priority", words, re.IGNORECASE)
        assert not re.search(r"severity|critical|\balert", words, re.IGNORECASE)
    verdicts, own = (row["spans"] for row in charts(body(run), "timeline")[0]["rows"])
    spans = [(span["level"], span["start"], span["end"]) for span in own]
    assert spans == [("low", 29, 34), ("high", 34, 49)] and verdicts[2:4] == own


def test_a_large_steady_oscillation_outranks_a_small_growing_one():
    run = ringdown()
    small = {"alarm_id": "b", "severity": "critical", "peak": Peak("South", "P", 12, "MW")}
    alarms = [changed(alarm, **small) for alarm in run.alarms]
    alarms += [changed(alarm, peak=Peak("North", "P", 99, "MW")) for alarm in run.alarms]
    assert "up to ±99 MW." in verdict_sentence(*run._replace(alarms=alarms))


def test_a_live_events_report_is_about_that_event_and_not_a_larger_neighbour(tmp_path, monkeypatch):
    run = ringdown()
    larger = {"alarm_id": "b", "frequency_hz": 1.9, "priority": "high"}
    kept = KeptWindow(Feed(0, 0, ()), alarms=[*run.alarms, changed(run.alarms[0], **larger)])
    monkeypatch.setattr(event_files, "_gather", lambda _: (list(run.recording.blocks), kept))
    (folder := tmp_path / f"30s_0.700Hz_{digest_id('a')}").mkdir()
    event_files.make_event_files(folder, Settings())
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert (
        text(re.search("<h1.*</h1>", page)[0]) == "Medium-priority alarm: oscillation at 0.70 Hz."
    )


def test_an_alarm_that_only_the_statuses_tell_of_is_no_all_clear():
    run = ringdown()._replace(alarms=[])
    assert verdict_sentence(*run).startswith("Medium-priority alarm:")
    assert charts(body(run), "timeline")[0]["rows"][0]["spans"][2]["level"] == "medium"


def test_no_alarm_owns_up_to_unwatched_pmus():
    written = [changed(status, pmus_watched=2) for status in statuses(["healthy"] * 60, pmus=3)]
    sentence = verdict_sentence(ringdown().recording, [], [], written)
    assert "but not every signal was watched. Coverage: up to 1 PMU at a time went" in sentence


def test_a_dated_alarm_that_never_clears():
    run = ringdown(start_s=1_700_000_000)
    found = facts(run._replace(alarms=run.alarms[:1]))
    assert found["Raised"] == "2023-11-14 22:13:50 UTC"
    assert found["End"] == "still open at 2023-11-14 22:14:20 UTC"


@pytest.mark.parametrize(
    ("written", "opening"),
    [
        (statuses(["unknown"] * 6 + ["healthy"] * 54), "No alarm"),
        (statuses(["unknown"] * 60), "Unknown"),
        (statuses(["unknown"] * 25 + ["healthy"] * 35), "Partly unknown"),
        (statuses(["healthy"] * 59 + ["unknown"]), "Partly unknown"),
        (statuses(["healthy"] * 40), "Partly unknown"),
        (statuses(["healthy"] * 60) + statuses(["unknown"] * 60, network="island"), "Unknown"),
    ],
)
def test_unknown_is_never_healthy(written, opening):
    run = Run(ringdown().recording, [], [], written)
    assert verdict_sentence(*run).startswith(f"{opening}:")
    html = body(run)
    assert ('class="verdict healthy"' in html) == (opening == "No alarm")
    assert "unknown" in [span["level"] for span in charts(html, "timeline")[0]["rows"][0]["spans"]]


def test_an_estimate_passes_no_verdict():
    run = ringdown()
    words = text(body(Run(run.recording, run.modes[5:6], [], [])))
    assert "Estimate: the only mode found was 0.70 Hz, with 1.1% damping." in words
    assert not re.search("alarm|healthy", words, re.IGNORECASE)


@pytest.mark.parametrize("shape_every", [1, 5])
def test_the_sum_fitted_modes_lies_on_the_signal(shape_every):
    run = ringdown()
    modes = [changed(m, shape=()) if m.time % shape_every else m for m in run.modes]
    close_ups = [c for c in charts(body(run._replace(modes=modes)), "signal") if "fitted" in c]
    assert len(close_ups) == 2  # a power, and the frequency that an angle implies
    for chart in close_ups:
        measured, fitted = (np.array(chart[line]["y"], float) for line in ("measured", "fitted"))
        known = np.isfinite(fitted)
        assert known.mean() > 0.8
        assert np.std((measured - fitted)[known]) < 0.03 * np.std(measured)


def test_spikes_are_marked_and_gaps_are_counted():
    run = ringdown()
    power = run.recording.blocks[0].values
    power[0, [100, 101, 102, 700]] = [0, 0, 0, 1e6]
    power[:, 250:300] = np.nan
    html = body(run)
    whole = charts(html, "signal")[0]
    assert whole["offScale"]["y"][-1] == 1e6
    drawn = np.array(whole["measured"]["y"], float)
    assert np.nanmin(drawn) == pytest.approx(462, abs=2)
    assert np.nanmax(drawn) == pytest.approx(540, abs=2)
    assert np.isnan(drawn[250:300]).all()
    assert "4 samples off the scale" in text(html)
    assert "North 3.3% 1 2 s 0 of 2" in text(html)


def test_a_recording_with_no_values_still_gets_a_page():
    run = ringdown()
    for block in run.recording.blocks:
        block.values[:] = np.nan
    assert "100% of the samples are missing" in text(body(run))


def test_a_compass_holds_one_unit_and_relative_phases():
    power, frequency = charts(body(ringdown()), "compass")
    assert [(a["amount"], a["phase"]) for a in power["arrows"]] == [
        ("±31.2 MW", 0),
        ("±30.2 MW", 166),
    ]
    assert all(arrow["amount"].endswith("mHz") for arrow in frequency["arrows"])


def test_the_alarm_levels_are_the_settings():
    settings = Settings.model_validate({"alarms": {"alert_pct": 7, "alarm_pct": 4}})
    (chart,) = charts(body(ringdown(), settings), "trends")
    assert (chart["alertPct"], chart["alarmPct"]) == (7, 4)


def test_an_hour_of_blips_keeps_the_page_small_and_the_event_in_sight():
    run = ringdown(seconds=3600)
    loud = (ShapeEntry("South", "P", 100.0, "MW", 0.0),)
    blips = [
        changed(run.modes[0], time=t, mode_id=f"blip-{t}", frequency_hz=2 + t % 7, shape=loud)
        for t in range(60, 3600)
    ]
    alerts = [
        changed(run.alarms[0], time=blip.time, alarm_id=blip.mode_id, mode_id="", priority="low")
        for blip in blips
    ]
    html = body(run._replace(modes=blips + run.modes, alarms=alerts + run.alarms))
    assert len(html) < 600_000
    assert charts(html, "trends")[0]["modes"][0]["label"] == "0.70 Hz"
    assert "Medium-priority alarm: oscillation at 0.70 Hz" in text(html)
    assert charts(body(run), "trends")[0]["span"] == [15, 65]
    drawn = charts(html, "signal")[0]["measured"]["y"]
    power = run.recording.blocks[0].values[0]
    assert (min(drawn), max(drawn)) == pytest.approx((power.min(), power.max()), abs=0.01)


def test_a_thousand_pmus_keep_the_page_small():
    run = ringdown([f"PMU {i}" for i in range(1000)])
    for block in run.recording.blocks:
        block.values[:, 10] = np.nan
    assert len(body(run)) < 300_000


def hostile_run():
    run = ringdown(HOSTILE, start_s=1_700_000_000)
    run.recording.blocks[0].values[:, 10] = np.nan
    return run._replace(
        recording=replace(run.recording, name=HOSTILE[1], notes=tuple(HOSTILE)),
        modes=[changed(mode, name=HOSTILE[2]) for mode in run.modes],
    )


def test_names_are_escaped():
    html = body(hostile_run())
    assert not re.search("<img|<!--|<a ", html)
    assert [arrow["pmu"] for arrow in charts(html, "compass")[0]["arrows"]] == HOSTILE


@pytest.fixture(scope="module")
def browser(require_tool):
    with chromium(require_tool("chromium")) as browser:
        yield browser


@pytest.fixture
def saved(tmp_path):
    def save(run):
        path = tmp_path / "report.html"
        path.write_text(render_report(*run, Settings()), encoding="utf-8")
        return path.as_uri()

    return save


def test_in_a_browser_the_charts_draw_offline_and_names_stay_text(browser, saved):
    url = saved(hostile_run())
    page = browser.new_page(timezone_id="Asia/Tokyo")
    complaints, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(complaint))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url)
    page.wait_for_selector("main[data-drawn]")

    drawn = page.locator(".chart:has(.main-svg :is(.trace, .hm image))")
    assert drawn.count() == page.locator(".chart").count() == 13
    assert HOSTILE[0] in page.inner_text("#modes")
    assert HOSTILE[2] in page.text_content(".trends .legend")
    assert "22:13:50" in page.text_content(
        ".trends .xaxislayer-above:has(text)"
    )  # not Tokyo's time
    tips = page.locator(".compass").first.locator(".point")
    for index, name in enumerate(HOSTILE):
        tips.nth(index).hover(force=True)
        page.locator(".hovertext", has_text=name).wait_for()
        assert page.locator("main img, main a").count() == 0
    assert (complaints, requests) == ([], [url])


def test_without_javascript_the_verdict_and_tables_still_read(browser, saved):
    run = ringdown()
    page = browser.new_page(java_script_enabled=False)
    page.goto(saved(run))
    assert verdict_sentence(*run).startswith(page.inner_text("h1") + " Coverage")
    assert "Poor damping at North." in page.inner_text("#alarm-records")
    assert page.locator(".chart:visible").count() == 0


def read_both(run, capsys):
    print_records(*run)
    return text(body(run)), capsys.readouterr().out


def test_the_range_reached_and_the_notices_are_shown(capsys):
    run, notice = ringdown(), Notice("measurement-fault", "North", "Check its clock.")
    statuses = [
        changed(s, min_hz=3 / s.time, max_hz=12.375, notices=(notice,) * (10 <= s.time <= 20))
        for s in run.statuses
    ]
    for words in read_both(run._replace(statuses=statuses), capsys):
        assert "0.05 to 12.38 Hz (too little unbroken data to reach 0.02 Hz)" in words
        assert words.count("Check its clock.") == 1
        assert "10 to 20 s" in words
        assert "not alarms" in words


def test_an_alarm_has_one_size(capsys):
    run, fields = ringdown(), {"peak": Peak("North", "P", 33, "MW"), "alias_hz": 24.3}
    run = run._replace(alarms=[changed(a, priority="high", **fields) for a in run.alarms])
    assert facts(run)["Frequency"] == "0.70 Hz, perhaps an alias of 24.30 Hz"
    page, printed = read_both(run, capsys)
    # These are the headline, its facts, the mode and the alarm. The page adds two alarm records.
    assert (printed.count("±33 MW"), page.count("±33 MW")) == (4, 6)
    assert tabulate(run.alarms, AlarmRecord)["peak"][0]["amplitude"].as_py() == 33


def measured_run(modes):
    """The alarm's records lag, and were first about a harmonic. Its summaries are exact."""
    run, peak = ringdown(), Peak("South", "P", 38.8, "MW")
    early = {"onset": 20.0, "peak": Peak("South", "P", 20, "MW")}
    raised = changed(run.alarms[0], mode_id="h", frequency_hz=1.4, damping_ratio_pct=-5, **early)
    moved = changed(run.alarms[0], time=33, state="updated", reason="frequency", **early)
    cleared = changed(moved, time=50, state="cleared", reason="damped", damping_ratio_pct=9)
    summary = AlarmSummary("a", 0.71, 1.3, changed(peak, amplitude=15), peak)
    written = [changed(s, summaries=(summary,) * (s.verdict == "alarm")) for s in run.statuses]
    return Run(run.recording, modes, [raised, moved, cleared], written)


@pytest.mark.parametrize("count", [0, 2])
def test_an_alarm_with_few_modes_or_none_has_its_figures_and_its_signal(count, capsys):
    late, size = ringdown().modes[20 : 20 + count], Peak("North", "P", 11, "MW")
    wandering = [changed(mode, frequency_hz=mode.time / 50, measured=size) for mode in late]
    run = measured_run(wandering)
    assert "alarm: oscillation at 0.71 Hz, up to ±38.8 MW." in verdict_sentence(*run)
    page, printed = read_both(run, capsys)
    assert "20 s 30 s 50 s 0.71 Hz 1.3% ±38.8 MW at South, P" in page
    assert "0.71 Hz medium 1.3% 30 s 20 s ±38.8 MW at South" in " ".join(printed.split())
    assert "samples of South P" in page
    whole, close_up, *_ = charts(body(run), "signal")
    assert whole["onset"] == 20 and 20 < np.mean(close_up["span"]) < 23
    assert np.ptp(close_up["measured"]["y"]) > 65
    _, amplitude = charts(body(run), "levels")
    assert amplitude["lines"][0]["y"] == [None] * 30 + [15] * 20 + [None] * 11


def test_an_oscillation_that_was_there_first_is_given_no_beginning():
    run = ringdown()
    run = run._replace(alarms=[changed(alarm, onset=-0.3) for alarm in run.alarms])
    assert facts(run)["Onset"] == "there from the start"
    assert "-0 s" not in text(body(run))


def test_without_summaries_a_late_fundamental_still_names_the_alarm():
    run = measured_run([])
    found = facts(run._replace(statuses=ringdown().statuses))
    assert (found["Frequency"], found["Damping"]) == ("0.70 Hz", "1.1%")
    assert found["Peak"] == "±20 MW at South, P"


def test_a_modes_size_is_the_measured_one_and_a_component_has_its_own(capsys):
    def measure(mode, share, **fields):
        size = Peak("North", "P", share * mode.shape[0].amplitude, "MW")
        return changed(mode, measured=size, alarm_id="a", **fields)

    modes = [measure(mode, 0.8) for mode in ringdown().modes]
    modes += [measure(mode, 0.1, mode_id="s", frequency_hz=0.9) for mode in ringdown().modes]
    for words in read_both(run := measured_run(modes), capsys):
        assert "±3.12 MW" in words and "Part of the 0.71 Hz oscillation." in words
        assert "0.710" in words and "±24.9 MW" in words and "31.2" not in words
    unraised = run._replace(alarms=[], statuses=ringdown().statuses)
    assert charts(body(unraised), "levels")[1]["lines"][0]["y"][0] == pytest.approx(24.92, abs=0.01)


@pytest.mark.parametrize(
    ("peak", "subject"),
    [
        (None, "high level in the 0.15-1 Hz band at North."),
        (Peak("North", "P", 33, "MW"), "oscillation at 0.15 Hz, up to ±33 MW."),
    ],
)
def test_only_an_old_record_of_a_bands_limit_lacks_a_frequency(peak, subject):
    run = ringdown()
    raised = changed(run.alarms[0], reason="band-energy", frequency_hz=0.15, peak=peak)
    assert f"alarm: {subject}" in text(body(run._replace(alarms=[raised])))


@pytest.mark.parametrize(("end_s", "title"), [(45, "No alarm"), (60, "Still assessing")])
def test_an_assessment_spoils_the_all_clear_only_if_it_is_unfinished(end_s, title):
    notices = (Notice("disturbance", "North", "A large disturbance."),)
    assessing = {"verdict": "unknown", "assessing": True, "notices": notices}
    written = [
        changed(s, **assessing) if 30 < s.time <= end_s else s for s in statuses(["healthy"] * 60)
    ]
    run = Run(ringdown().recording, [], [], written)
    sentence, html = verdict_sentence(*run), body(run)
    assert sentence.startswith(f"{title}:") and not re.search("notice|judged", sentence)
    assert ("no all-clear" in sentence) == ('class="verdict healthy"' not in html) == (end_s == 60)
    spans = charts(html, "timeline")[0]["rows"][0]["spans"]
    assert spans[1] == {"level": "assessing", "start": 30, "end": end_s}


def test_a_lost_signal_is_a_notice_to_read(capsys):
    run, notices = ringdown(), (Notice("signal-lost", "North", "P is frozen."),)
    run = run._replace(statuses=[changed(status, notices=notices) for status in run.statuses])
    for words in read_both(run, capsys):
        assert "Signal lost" in words and "P is frozen." in words and "1 to read" in words


def test_modes_with_no_alarm_are_explained(capsys):
    run = ringdown()
    modes = [changed(m, why_no_alarm="it is too small") for m in run.modes]
    modes += [changed(m, mode_id="h", frequency_hz=1.4, harmonic_of_hz=0.7) for m in run.modes]
    for words in read_both(run._replace(modes=modes, alarms=[]), capsys):
        assert "Not raised, as it is too small." in words
        assert "A harmonic of 0.70 Hz." in words
    assert tabulate(modes, ModeRecord)["why_no_alarm"][0].as_py() == "it is too small"


def test_the_spectrogram_the_bands_and_the_amplitude_show_the_oscillation():
    page = body(ringdown())
    (drawn,), (bands, size) = charts(page, "spectrogram"), charts(page, "levels")
    levels = np.array(drawn["levels"])
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    assert drawn["hz"][row] == pytest.approx(0.7, rel=0.08)
    assert 20 < drawn["t"][column] < 30
    assert 28 < 10 ** levels.max() < 40
    assert max(bands["lines"], key=lambda line: max(line["y"]))["label"] == "0.15-1 Hz"
    assert size["lines"][0]["y"][0] == pytest.approx(40 * np.exp(-0.25), rel=0.01)
