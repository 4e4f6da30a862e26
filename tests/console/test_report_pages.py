"""The reports of two synthetic replays, as a reader has them: in a browser, on a phone, on paper."""

import csv
import io
import re
from collections import defaultdict
from xml.etree import ElementTree

import numpy as np
import pytest
from archives import START_S, write_archive
from dashboards import chromium
from report_numbers import Records, list_numbers, list_places, read_numbers
from reports import DEVICES, list_layout_faults, open_report
from swing import forcing, swing, terminals

import modewatch
from modewatch.console.commands.replay import replay
from modewatch.estimation.simulation import TYPICAL_AMBIENT, Event, Outage, Scenario, simulate
from modewatch.pipelines.archives.output import STATUSES
from modewatch.pipelines.archives.partial_output import PartialOutput

GAP_S = 46 * 3600
# The second is the most urgent, and falls within the first. The third grows, and is small.
EVENTS = (
    Event(0.6, 0.0, 400, 640, amplitude_hz=0.006),
    Event(1.9, 0.0, 470, 500, amplitude_hz=0.1),
    Event(1.2, -0.5, 700, 720, amplitude_hz=0.002),
)
PAGES = ["short/report.html", "long/report.html", "long/event-pages/1.html"]
PMUS = "PMU-001", "PMU-002", "PMU-003"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """The long recording has a gap of 46 hours, and a PMU that fails for good after 300 s."""
    folder, publish = tmp_path_factory.mktemp("reports"), PartialOutput.publish
    force = forcing(0, 0.45, duration_s=110, mw=(30, 0, 15))
    force[:, 65 * 30 :] = 0
    blocks = swing(terminals("ALPHA", "BETA", "GAMMA"), force)
    blocks[1].values[:, 300:330] = np.nan
    write_archive(blocks, folder / "in-short", [0, 110])
    grid = {"pmus": 3, "rate_hz": 15, "channels": "phasors", "ambient": TYPICAL_AMBIENT}
    outages = (Outage(300, 1000, pmus=(2,)),)
    blocks = simulate(Scenario(duration_s=1000, events=EVENTS, outages=outages, **grid))
    write_archive(blocks, folder / "in-long", [0, 900])
    write_archive(blocks, folder / "in-long", [900, 1000], start_s=START_S + GAP_S, stem="later")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PartialOutput, "publish", lambda own, names: publish(own, [*names, STATUSES]))
        for name in "short", "long":
            replay([folder / f"in-{name}"], folder / name, parallelism=1)
    return folder


@pytest.fixture(scope="module")
def browser(require_tool):
    with chromium(require_tool("chromium")) as browser:
        yield browser


def read_facts(page):
    labels, texts = (page.locator(f"#findings {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(labels, texts, strict=True))


def read_rows(page, section):
    return [row.split("\t") for row in page.locator(f"{section} tbody tr").all_inner_texts()]


def test_each_events_page_is_about_that_event_and_agrees_with_the_list(browser, out):
    page = open_report(browser, out / "long/report.html")
    rows, leading = read_rows(page, "#events"), page.inner_text("h1")
    assert [(row[1], row[5]) for row in rows] == [
        ("Medium", "0.60 Hz"),
        ("High", "1.90 Hz"),
        ("Medium", "1.20 Hz"),
    ]
    assert "1.90 Hz" in leading
    ends = []
    for number, priority, raised, onset, _, frequency, damping, peak, *_ in rows[:2]:
        page.goto((out / f"long/event-pages/{number}.html").as_uri())
        facts, headline = read_facts(page), page.inner_text("h1")
        assert re.fullmatch(f"{priority}-priority alarm: .* {frequency}, up to {peak}.", headline)
        assert (facts["Raised"], facts["Onset"], facts["Damping"]) == (raised, onset, damping)
        assert frequency in page.inner_text("#signals figure >> nth=0")
        ends.append((facts["End"], read_rows(page, "#alarms table >> nth=0 >>")[0][4]))
    # The first event outlasts the page of the second, which still knows that it cleared.
    assert ends[0][0] == ends[0][1] == ends[1][1] and "open" not in ends[0][0]


def test_a_gap_is_an_outage_and_a_pmu_that_had_data_is_not_said_to_have_none(browser, out):
    page = open_report(browser, out / "long/report.html")
    longest = {row[0]: row[-1] for row in read_rows(page, "#quality")}
    assert longest == {"PMU-001": "46 h", "PMU-002": "46 h", "PMU-003": "46 h 11 min 40 s"}
    assert "no data in one or more files: PMU-003" in page.inner_text("#quality")
    assert "at all" not in page.inner_text("main")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("path", PAGES)
def test_nothing_overlaps_or_is_cut_or_prints_under_nine_points(browser, out, path, device):
    page = open_report(browser, out / path, device)
    assert list_layout_faults(page, device) == []
    page.close()


def test_the_check_of_layout_sees_small_print_and_a_covered_chart(browser, out):
    page = open_report(browser, out / PAGES[0], "paper")
    page.add_style_tag(content="footer { font-size: 8pt } .trends .legend { translate: 0 60px }")
    faults = [fault for _, fault in list_layout_faults(page, "paper")]
    assert "prints at 8.0 points" in faults and "is under its legend" in faults


def test_a_swipe_over_a_chart_scrolls_the_page_and_a_mouse_zooms(browser, out):
    page = open_report(browser, out / PAGES[0], "phone")
    chart, session = page.locator(".chart.trends"), page.context.new_cdp_session(page)
    chart.evaluate("chart => chart.scrollIntoView()")
    measure = "chart => [scrollY, chart.layout.xaxis.range, chart.layout.yaxis.range]"
    before, steps = chart.evaluate(measure), ["touchStart", *["touchMove"] * 8]
    for nth, step in enumerate(steps):
        finger = {"x": 150 + 3 * nth, "y": 230 - 20 * nth}
        session.send("Input.dispatchTouchEvent", {"type": step, "touchPoints": [finger]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_function(f"scrollY > {before[0] + 50}", timeout=5000)
    assert chart.evaluate(measure)[1:] == before[1:]

    chart.evaluate("chart => chart.scrollIntoView()")
    chart.drag_to(chart, source_position={"x": 120, "y": 80}, target_position={"x": 250, "y": 200})
    assert chart.evaluate(measure)[1] != before[1]


def save(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.suggested_filename, download.value.path().read_bytes()


@pytest.mark.parametrize(
    ("path", "figure", "words"),
    [
        (PAGES[0], ".chart.energy", ["Energy out of the bus, MW·rad", "ALPHA_L1, P"]),
        (PAGES[0], ".chart.compass", ["in-short: Shape of 0.45 Hz in"]),
        (PAGES[1], "#calendar table", ["Mon 2024-03-04", "High-priority alarm"]),
    ],
)
def test_a_figure_saves_as_svg_and_png(browser, out, path, figure, words):
    page = open_report(browser, out / path)
    for kind, formats in (".chart", ("SVG", "PNG")), ("table", ("CSV",)):
        for name in formats:
            offered = page.locator(f".saved:has({kind}) button", has_text=name)
            assert offered.count() == page.locator(kind).count()
    buttons = page.locator(f".saved:has({figure})").first.get_by_role("button")
    name, svg = save(page, buttons.nth(0))
    drawn = " ".join(ElementTree.fromstring(svg).itertext())
    assert name.endswith(".svg") and all(word in drawn for word in words)
    name, png = save(page, buttons.nth(1))
    assert name.endswith(".png") and png[1:4] == b"PNG" and int.from_bytes(png[16:20]) >= 1800
    page.close()


def test_a_table_saves_as_csv_in_which_text_stays_text(browser, out):
    page = open_report(browser, out / PAGES[1])
    cells = {"=1+1": "'=1+1", "-1.5%": "-1.5%", '@a,"b";+c': "'@a,\"b\";'+c", "-1+A1": "'-1+A1"}
    for nth, text in enumerate(cells):
        page.locator("#event-1 td").nth(nth).evaluate("(cell, text) => cell.innerText = text", text)
    name, saved = save(page, page.locator("#events").get_by_role("button", name="CSV"))
    heading, first, *rest = csv.reader(io.StringIO(saved.decode("utf-8-sig")))
    assert (name, heading[:2]) == ("in-long-Events.csv", ["#", "Priority"])
    assert first[:4] == list(cells.values()) and rest == read_rows(page, "#events")[1:]


class Expected:
    """This gives the values that may stand in each place of one report."""

    def __init__(self, out, path):
        kind = path.partition("/")[0]
        self.records, self.is_long = Records(out / kind), path == PAGES[1]
        ids, alarms = list(self.records.alarms), self.records.alarms
        self.subject = ids[1] if self.is_long else ids[0]
        self.windows = range(START_S, round(self.records.runs[-1]["time"]))
        if path == PAGES[2]:  # the recorder's span
            first, last = alarms[ids[0]][0], alarms[ids[0]][-1]
            self.windows = range(round(last["onset"]) - 121, round(last["time"]) + 60)
        span = {"start": self.windows.start, "end": min(self.windows.stop, START_S + 900)}
        self.result = modewatch.replay(out / f"in-{kind}/grid-0000.parquet", end=span["end"])
        self.blocks = [
            block.during(range(*span.values())) for block in self.result.recording.blocks
        ]
        self.names = [block.pmu for block in self.blocks]
        self.modes = [m for m in self.records.modes if round(m["time"]) - 1 in self.windows]
        self.notices = self.records.list_notices(self.windows)
        self.events = {
            alarm_id: self.records.describe_event(alarm_id)
            for alarm_id, own in alarms.items()
            if own[0]["time"] <= self.windows.stop
        }

    def at(self, place):
        return getattr(self, f"in_{place.section}")(place, *place.row.split("|"))

    def collect(self, *labels):
        return [value for facts in self.events.values() for key in labels for value in facts[key]]

    def find_event(self, caption):
        hz = next(list_numbers(caption))
        return next(key for key, facts in self.events.items() if hz.is_among(facts["Frequency"]))

    def list_frequencies(self):
        return [*self.collect("Frequency"), *(mode["frequency_hz"] for mode in self.modes)]

    def in_header(self, place, *_):
        facts, windows = self.events[self.subject], self.windows
        statuses = [run["status"] for _, run in self.records.list_seconds(windows)]
        healthy = [status for status in statuses if status["verdict"] == "healthy"]
        unwatched = max(status["pmus"] - status["pmus_watched"] for status in healthy)
        ranges = [(status["min_hz"], status["max_hz"]) for status in statuses if status["min_hz"]]
        return facts | {
            "h1": facts["Frequency"] + facts["Peak"],
            "p": [*facts["#"], len(self.records.alarms)],
            "Other alarms": [len(self.events) - 1],
            "Events": [len(self.events)],
            "Coverage": [self.records.count_unjudged_s(windows), len(windows), unwatched],
            "Range watched": [min(ranges)[0], max(high for _, high in ranges), 0.02],
            "Notices": [sum(kind != "disturbance" for kind, _ in self.notices)],
            "Recording starts": [windows.start],
            "Lasts": [len(windows)],
            "Measured by": [len(self.blocks), sum(len(block.channels) for block in self.blocks)],
            "Frames a second": [self.blocks[0].rate_hz],
            "Samples missing": [100 * np.mean([np.isnan(block.values) for block in self.blocks])],
            "footer": [5, 3, 0],
        }

    def in_signals(self, place, *_):
        return {"caption": self.list_frequencies()}

    def in_amplitudes(self, place, *_):
        return {"caption": self.list_frequencies() + self.collect("Raised")}

    def in_spectra(self, place, *_):
        return {}

    def in_sources(self, place, _, *cells):
        if not place.figure:
            return {}
        facts = self.events[key := self.find_event(place.figure)]
        sources = self.records.alarms[key][-1]["sources"]
        own = [(n, 100 * s["share"]) for n, s in enumerate(sources, 1) if s["description"] in cells]
        return {
            "caption": facts["Frequency"] + facts["Raised"],
            "p": facts["Cause"],
            "#": [n for n, _ in own],
            "Share": [share for _, share in own],
        }

    def in_energy(self, place, _, *cells):
        """The curves are not in the records, so Python's are taken, which have tests of their own."""
        curves = self.result.table("energy").to_pandas().dropna()
        totals = curves.groupby(["pmu", "alarm_id"])["energy_mw_rad"].last()
        return {
            "caption": self.collect("Frequency", "Raised"),
            "Energy, MW·rad": list(totals.get(cells[0].partition(",")[0], ())) if cells else [],
            "p": [len(self.blocks) - 6],
        }

    def in_modes(self, place, mode_id, *_):
        own = [mode for mode in self.modes if mode["mode_id"] == mode_id]
        alarm_ids = {mode["alarm_id"] for mode in own} & self.events.keys()
        event = self.events[alarm_ids.pop()] if alarm_ids else defaultdict(list)

        def take(*fields):
            return [mode[field] for mode in own for field in fields]

        return {
            "Mode": take("frequency_hz") + event["Frequency"],
            "Frequency, Hz": [*take("frequency_hz", "frequency_std_hz"), *event["Frequency"], 1e-3],
            "Damping, %": [
                *take("damping_ratio_pct", "damping_ratio_std_pct"),
                *event["Damping"],
                0.1,
            ],
            "Seen": [*take("time")[:1], *take("time")[-1:], len(own)],
            "Largest amplitude": [size["amplitude"] for size in take("measured") if size]
            + event["Peak"],
            "Alarm priority": event["Frequency"],
        }

    def in_shapes(self, place, _, *cells):
        if not place.figure:
            return {}
        hz, *_, time_s = list_numbers(place.figure)
        unit = re.search(r"signals in (\w+)", place.figure)[1]
        during = [mode for mode in self.modes if time_s.is_among([mode["time"]])]
        mode = min(during, key=lambda mode: abs(mode["frequency_hz"] - hz.value))
        shape = sorted(
            (e for e in mode["shape"] if e["unit"] == unit), key=lambda e: -e["amplitude"]
        )
        gains = [1.0]
        if size := mode["measured"]:  # the shape is scaled to that, or to the peak close by
            (own,) = (
                e
                for e in mode["shape"]
                if (e["pmu"], e["channel"]) == (size["pmu"], size["channel"])
            )
            tops = [size["amplitude"], *self.collect("Peak")]
            gains = [top / own["amplitude"] for top in tops if top < 1.12 * size["amplitude"]]
        rows = [(n, e) for n, e in enumerate(shape, 1) if f"{e['pmu']} {e['channel']}" in cells]
        turns = [entry["phase_deg"] - shape[0]["phase_deg"] for _, entry in rows]
        return {
            "caption": [*self.list_frequencies(), len(shape), mode["time"]],
            "#": [n for n, _ in rows],
            "Amplitude": [gain * entry["amplitude"] for _, entry in rows for gain in gains],
            "Phase": [turn + whole for turn in turns for whole in (-360, 0, 360)],
        }

    def in_ambient(self, place, mode_id, *cells):
        ambient = [mode for mode in self.modes if mode["kind"] == "ambient"]
        if self.is_long:
            return self.in_lasting_modes(place, ambient, cells)
        if "signals in" in place.figure:
            return self.in_shapes(place, mode_id, *cells)
        unlisted = range(len({mode["mode_id"] for mode in ambient}))
        if not (own := [mode for mode in ambient if mode["mode_id"] == mode_id]):
            return {"p": [1200, *unlisted]}
        last, dampings = own[-1], [mode["damping_ratio_pct"] for mode in own]
        return {
            "Mode": [mode["frequency_hz"] for mode in own],
            "Last frequency, Hz": [last["frequency_hz"], last["frequency_std_hz"]],
            "Last damping, %": [last["damping_ratio_pct"], last["damping_ratio_std_pct"]],
            "Range, %": [min(dampings), max(dampings)],
            "Seen": [own[0]["time"], last["time"]],
            "Typical size": [last["shape"][0]["amplitude"]],
        }

    def in_lasting_modes(self, place, ambient, cells):
        """All estimates are of one hour, so each figure is the mean of one mode's."""
        near = [
            [m for m in ambient if abs(m["frequency_hz"] / truth.frequency_hz - 1) < 0.1]
            for truth in TYPICAL_AMBIENT
        ]
        hz = [mode["frequency_hz"] for mode in ambient]
        means = [np.mean([mode["damping_ratio_pct"] for mode in own]) for own in near if own]
        return {
            "p": [1200],
            "h3": hz,
            "Mode": hz,
            "heading": [80],
            "hour heading": range(24),
            "hour ": [START_S],
            "Lowest hour": [*means, START_S, 0],
            "Hours seen": [1],
        } | dict.fromkeys(["Median damping", "Middle 80% of hours", "hour 00", "hour Day"], means)

    def in_events(self, place, alarm_id, *_):
        return self.events.get(alarm_id, {})

    def in_alarms(self, place, alarm_id, *cells):
        if alarm_id not in self.events:
            return {"p": [5, 3], "Time": range(max(map(len, self.records.alarms.values())))}
        steps = [step for step in self.records.alarms[alarm_id] if step["message"] in cells]
        steps = [s for s in steps if next(list_numbers(cells[1])).is_among([s["time"]])]
        if not steps:
            return self.events[alarm_id]
        return {
            "#": self.events[alarm_id]["#"],
            "Time": [steps[0]["time"]],
            "Peak so far": [steps[0]["peak"]["amplitude"]],
            "Damping": [steps[0]["damping_ratio_pct"]],
            "Message": read_numbers([steps[0]["message"]], self.names),
        }

    def in_calendar(self, place, _, *cells):
        if not re.fullmatch(r"hour \d\d", place.label) or "Nothing" in place.text:
            days = [START_S + 86_400 * day for day in range(3)]
            return {"hour heading": range(24), "hour ": days, "hour 00": [1]}
        start = round(next(list_numbers(cells[0])).value) + 3600 * int(place.label[-2:])
        hour = range(start, min(start + 3600, self.windows.stop))
        start_up_s = self.records.count_unjudged_s(hour[:15]) * (start == START_S)
        return {
            place.label: [
                sum(round(time_s) in hour for time_s in self.collect("Raised")),
                start_up_s,
                self.records.count_unjudged_s(hour) - start_up_s,
                sum(run["status"]["assessing"] for _, run in self.records.list_seconds(hour)),
                3600 - len(hour),
            ]
        }

    def in_notices(self, place, _, *cells):
        own = [
            (times, text)
            for (_, pmu), (times, text) in self.notices.items()
            if {pmu, text} <= {*cells}
        ]
        if not own:
            return {}
        ((times, text),) = own
        starts = [time_s for time_s in times if time_s - 1 not in times]
        words = read_numbers([text], self.names)
        return {
            "Time": starts + [time_s for time_s in times if time_s + 1 not in times],
            "First": times[:1],
            "Times": [len(starts)],
            "In all": [len(times)],
            "Message": words,
            "Latest message": words,
        }

    def in_quality(self, place, _, *cells):
        lost = {block.pmu: np.isnan(block.values) for block in self.blocks}
        if not (cells and cells[0] in lost):
            complete = sum(not own.any() for own in lost.values())
            return {
                "p": [100 * np.mean(list(lost.values())), complete, len(lost)],
                "li": [*read_numbers(self.result.notes, self.names), GAP_S / 86_400],
            }
        if not self.is_long:
            own = lost[cells[0]]
            return {
                "Missing": [100 * own.mean()],
                "Gaps": [1],
                "Longest gap": [own[0].sum() / self.blocks[0].rate_hz],
                "Empty channels": [own.all(axis=1).sum(), len(own)],
            }
        health = np.full(len(self.windows), "silent", object)
        for time_s, run in self.records.list_seconds(self.windows):
            health[time_s - 1 - START_S] = run["troubled"].get(cells[0], "good")
        health[health == "sparse"] = "gappy"
        is_out = (health == "silent") | (health == "frozen")
        outages = np.diff(np.flatnonzero(np.diff(is_out, prepend=False, append=False)))[::2]
        shares = {
            k: 100 * np.mean(health == k.lower()) for k in ("Good", "Gappy", "Frozen", "Silent")
        }
        return {
            key: [share, 0.01] if 0 < share < 0.01 else [share] for key, share in shares.items()
        } | {
            "Outages": [len(outages)],
            "Longest": [max(outages)],
        }


@pytest.mark.filterwarnings("ignore::modewatch.InputWarning")
@pytest.mark.parametrize("path", PAGES)
def test_every_number_on_a_report_is_found_in_the_records(browser, out, path):
    expected, lost, caught = Expected(out, path), [], []
    for place in list_places(open_report(browser, out / path)):
        numbers = list(list_numbers(place.text, expected.names))
        values = list(expected.at(place).get(place.label, ())) if numbers else []
        lost += [(place, number.value) for number in numbers if not number.is_among(values)]
        caught += [not n._replace(value=n.value + 3 * n.step).is_among(values) for n in numbers]
    assert lost == []
    # Nearly any of them would have been missed, had its last digit been wrong.
    assert len(caught) > 150 and np.mean(caught) > 0.75
