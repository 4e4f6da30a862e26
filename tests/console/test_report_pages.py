"""The reports of two synthetic replays are read in a browser, on a phone and on paper."""

import csv
import io
import re
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from archives import START_S, write_archive
from dashboards import chromium
from report_numbers import Expected, list_numbers, list_places
from reports import list_layout_faults, open_report
from swing import forcing, swing, terminals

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


@pytest.fixture(scope="module")
def on_phone(browser, out):
    """Each page is drawn once, since that takes seconds."""
    return cache(lambda path: open_report(browser, out / path, "phone"))


def open_text(browser, path):
    """Drawing the charts takes most of the time, and changes no text."""
    page = browser.new_page(java_script_enabled=False)
    page.goto(path.as_uri())
    return page


def read_facts(page):
    labels, texts = (page.locator(f"#findings {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(labels, texts, strict=True))


def read_rows(page, section):
    return [row.split("\t") for row in page.locator(f"{section} tbody tr").all_inner_texts()]


def test_each_events_page_is_about_that_event_and_agrees_with_the_list(browser, out):
    page = open_text(browser, out / "long/report.html")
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
    page = open_text(browser, out / "long/report.html")
    longest = {row[0]: row[-1] for row in read_rows(page, "#quality")}
    assert longest == {"PMU-001": "46 h", "PMU-002": "46 h", "PMU-003": "46 h 11 min 40 s"}
    assert "no data in one or more files: PMU-003" in page.inner_text("#quality")
    assert "at all" not in page.inner_text("main")


@pytest.mark.parametrize("device", ["phone", "paper"])
@pytest.mark.parametrize("path", PAGES[:2])
def test_nothing_overlaps_or_prints_under_nine_points(browser, out, on_phone, path, device):
    page = on_phone(path) if device == "phone" else open_report(browser, out / path, device)
    assert list_layout_faults(page, device) == []


def test_the_check_of_layout_sees_small_print_and_a_wide_table(browser, out):
    page = open_report(browser, out / PAGES[1], "paper")
    page.add_style_tag(content="footer { font-size: 8pt } #events table { min-width: 1200px }")
    faults = [fault for _, fault in list_layout_faults(page, "paper")]
    assert "prints at 8.0 points" in faults and "is off the paper" in faults


def test_a_swipe_over_a_chart_scrolls_the_page_and_a_mouse_zooms(on_phone):
    page = on_phone(PAGES[0])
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
        (PAGES[0], ".chart.energy", ["in-short: Dissipating energy", "MW·rad", "ALPHA_L1, P"]),
        (PAGES[1], "table.hours", ["Mon 2024-03-04", "High-priority alarm"]),
    ],
)
def test_a_figure_saves_as_svg_and_png(on_phone, path, figure, words):
    page = on_phone(path)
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


def test_a_table_saves_as_csv_in_which_text_stays_text(browser, out):
    page = open_report(browser, out / PAGES[1])
    cells = {"=1+1": "'=1+1", "-1.5%": "-1.5%", '@a,"b";+c': "'@a,\"b\";'+c", "-1+A1": "'-1+A1"}
    for nth, text in enumerate(cells):
        page.locator("#event-1 td").nth(nth).evaluate("(cell, text) => cell.innerText = text", text)
    name, saved = save(page, page.locator("#events").get_by_role("button", name="CSV"))
    heading, first, *rest = csv.reader(io.StringIO(saved.decode("utf-8-sig")))
    assert (name, heading[:2]) == ("in-long-Events.csv", ["#", "Priority"])
    assert first[:4] == list(cells.values()) and rest == read_rows(page, "#events")[1:]


@pytest.mark.filterwarnings("ignore::modewatch.InputWarning")
@pytest.mark.parametrize("path", PAGES)
def test_every_number_on_a_report_is_found_in_the_records(browser, out, path):
    expected, lost, caught = Expected(out, path, GAP_S), [], []
    for place in list_places(open_text(browser, out / path)):
        numbers = list(list_numbers(place.text, expected.names))
        values = list(expected.at(place).get(place.label, ())) if numbers else []
        lost += [(place, number.value) for number in numbers if not number.is_among(values)]
        caught += [not n._replace(value=n.value + 3 * n.step).is_among(values) for n in numbers]
    assert lost == []
    # Nearly any of them would have been missed, had its last digit been wrong.
    assert len(caught) > 150 and np.mean(caught) > 0.75
