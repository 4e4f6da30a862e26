"""The History view in headless Chromium, on a synthetic history."""

import csv
from contextlib import closing

import pytest
from dashboards import Script, chromium
from history_scenes import Scene, choose, open_history, wait_until_drawn
from reports import list_layout_faults

HOSTILE = "=<img src=x onerror=alert(1)>"
SCENE = Scene(2, ["North", HOSTILE, "South"], mode=f"{HOSTILE} mode")
COUNT_TONES = """() => {
  window.tones = 0;
  Object.assign(OscillatorNode.prototype, { start: () => tones++, stop() {} });
}"""


@pytest.fixture(scope="module")
def browser(require_tool):
    with chromium(require_tool("chromium")) as browser:
        yield browser


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    SCENE.write(folder := tmp_path_factory.mktemp("history"))
    return folder


@pytest.fixture
def served(folder, tmp_path):
    with SCENE.serve(tmp_path, folder) as served:
        yield served


def wait_for(page, selector, text):
    page.locator(selector, has_text=text).first.wait_for()


def press(page, selector):
    page.locator(selector).first.press("Enter")


def save(page, title, label):
    with page.expect_download() as download:
        page.locator(".block:visible", has_text=title).first.get_by_text(label, exact=True).click()
    return download.value.path().read_bytes()


def test_an_engineer_looks_back_by_keyboard_saves_and_prints(browser, served):
    with closing(open_history(browser, served[1])) as page:
        press(page, "#history-presets >> text=Year")
        wait_for(page, "#history-coverage", "Not watched for 363 d 1 h")
        wait_until_drawn(page)
        lapses = page.locator("#history-timeline .js-fill").all()
        assert len(lapses) == 2 and all(own.bounding_box()["width"] >= 4 for own in lapses)

        page.fill("#history-period [name=from]", "2027-01-14T12:00")
        press(page, "#history-period [name=from]")
        wait_for(page, "#history-coverage", "Not watched for 1 h")
        wait_until_drawn(page)
        assert f"from={SCENE.hour(36)[0]}" in page.url
        titles = page.locator("#history-damping h3").all_inner_texts()
        assert titles[:2] == [f"Damping of {HOSTILE} mode", "Damping of 1.60 Hz"]
        assert "2.20 Hz" not in page.inner_text("#history-tab")
        assert "too close to separate" in page.inner_text("[data-key='Damping of 1.10 Hz']")
        assert b"very poor 4%" in save(page, "Damping of", "SVG")
        assert save(page, "Events and time not watched", "PNG").startswith(b"\x89PNG")

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert not list_layout_faults(page, "paper") and page.locator("h1").is_hidden()
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        assert page.get_attribute("html", "class") == "dark"

        press(page, "#history-passing summary")
        press(page, "#history-passing >> text=2.20 Hz")
        wait_for(page, "#history-mode", "Shape of 2.20 Hz")

        press(page, "#history-tabs >> text=Data quality")
        wait_for(page, "#history-quality", HOSTILE)
        rows = csv.DictReader(save(page, "Data by PMU", "CSV").decode("utf-8-sig").splitlines())
        had_data = {row["pmu"]: float(row["data_pct"]) for row in rows}
        hours = {"South": 32, "North": 35, f"'{HOSTILE}": 35}
        assert had_data == pytest.approx({pmu: 100 * own / 36 for pmu, own in hours.items()})

        choose(page, tab="studies", mode=None, period="all", **{"from": None, "to": None})
        page.select_option("select[name=signal]:visible", "North P")
        wait_for(page, "#history-study", "falls as North P rises")
        wait_for(page, "#history-comparison", "0.65 Hz rose")
        page.fill("[name=first_until]", "2027-01-14T12:00")
        press(page, "[name=first_until]")
        page.reload()
        wait_for(page, "#history-comparison", "2027-01-14 00:00 to 2027-01-14 12:00 UTC, then")
        wait_for(page, "#history-study", "falls as North P rises")
        assert not page.complaints and page.locator("main img").count() == 0


def test_a_phone_scrolls_under_the_live_top_line_and_an_event_leads_to_the_log(browser, served):
    state, url = served
    script = Script(SCENE.pmus, time_s=SCENE.end_s)

    def play(*records):
        for record in (*records, *script.window()):
            state.send(record)

    play()
    with closing(open_history(browser, url, "phone", period="all")) as page:
        assert not list_layout_faults(page, "phone")
        page.locator("#history-damping .plot").first.scroll_into_view_if_needed()
        box = page.locator("#history-damping .plot").first.bounding_box()
        before = page.evaluate("scrollY")
        touch, x, y = page.context.new_cdp_session(page), 200, box["y"] + 60
        for kind, up in ("Start", 0), ("Move", 30), ("Move", 90), ("End", None):
            points = [] if up is None else [{"x": x - up / 3, "y": y - up}]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        page.wait_for_function(f"() => scrollY > {before}")
        assert "from=" not in page.url

        page.evaluate(COUNT_TONES)
        page.click("h1")  # a browser lets no page sound before that
        play(script.raise_alarm(0.7))
        wait_for(page, "h1", "priority alarm")
        page.wait_for_function("() => tones > 0")
        assert page.locator("h1").bounding_box()["y"] == 0

        state.history.save()
        choose(page, tab="events")
        assert page.locator("#history-events >> text=Event log").count() == 1
        page.click("#history-events >> text=Event log")
        wait_for(page, "#events tr:only-child", "0.70 Hz")
        assert page.input_value("#log-since") == "2027-01-16"
        page.go_back()
        page.locator("#history-events").wait_for()

        page.route("**/view/**", lambda route: route.abort())
        choose(page, period="hour")
        assert "the server does not answer" in page.inner_text("#history-fault")
        assert page.locator("#history-view .block:visible").count() == 0
        wait_for(page, "h1", "lost its server")


def test_an_empty_history_says_so_and_an_undated_one_is_zoomed_in_seconds(browser, tmp_path):
    with SCENE.serve(tmp_path) as (state, url), closing(open_history(browser, url)) as page:
        assert page.inner_text("#history-fault").startswith("The history is empty.")
        script = Script()
        for time_s in *range(240), *range(360, 600):
            script.time_s = float(time_s)
            for record in script.window():
                state.send(record)
        state.history.save()
        choose(page, period="hour")
        assert page.inner_text("#history-title") == "History, 0 s to 600 s"
        wait_for(page, "#history-coverage", "Not watched for 2 min")
        wait_for(page, "#history-damping", "its damping is not known")

        box = page.locator("#history-timeline .nsewdrag").bounding_box()
        page.mouse.move(box["x"] + 0.65 * box["width"], box["y"] + 20)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.85 * box["width"], box["y"] + 20, steps=3)
        page.mouse.up()
        wait_for(page, "#history-title", "360 s to 540 s")  # whole minutes
        assert not page.complaints
