"""The page in headless Chromium, fed by a real monitor through real Kafka."""

import pytest
from dashboards import Script, Topics, address_of, chromium
from live import DEADLINE_S, Live, during
from msgspec.structs import replace

from modewatch.console.dashboard.server import serve_dashboard
from modewatch.estimation.simulation import Event, Scenario, simulate

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser(require_tool):
    with chromium(require_tool("chromium")) as browser:
        yield browser


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1366, "height": 680})
    page.set_default_timeout(1000 * DEADLINE_S)
    page.complaints, page.asked, page.loads = [], [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: page.complaints.append(complaint))
    page.on("request", lambda request: page.asked.append(request.url))
    page.on("load", lambda _: page.loads.append(page.url))
    yield page
    page.close()


def wait_for(page, selector, text):
    page.locator(selector, has_text=text).first.wait_for()


@pytest.mark.parametrize("monitor", ["node", "run"])
def test_an_alarm_comes_and_goes_and_a_stopped_feed_is_no_data(
    monitor, kafka, page, tmp_path, request
):
    swing = Event(0.8, 0.0, start_s=20, end_s=200, shape=(1, 0.6, -0.3, -0.7, 0.2))
    first, *rest = simulate(Scenario(pmus=5, duration_s=600, events=(swing,)))
    blocks = [replace(first, pmu=HOSTILE), *rest]
    with Live(kafka.bootstrap, tmp_path, blocks) as live:
        if monitor == "node":
            live.start("node", "--state", tmp_path)
        else:
            live.run("--job-endpoint", request.getfixturevalue("prism").endpoint)
        url = address_of(live, dashboard := live.start("dashboard", "--port", 0))
        page.goto(url)
        wait_for(page, "h1", "No sample has arrived")
        sent_s = 0

        def feed(until_s, selector, text):
            """Quickly up to that time, then a second at a time until the page shows the text."""
            nonlocal sent_s
            while sent_s < until_s or not page.locator(selector, has_text=text).count():
                start_s, sent_s = sent_s, max(until_s, sent_s + 1)
                assert sent_s < until_s + DEADLINE_S, page.inner_text("h1")
                live.publish(during(blocks, start_s, sent_s), batch=30)
                page.wait_for_timeout(700)

        feed(12, "h1.healthy", "Healthy")
        feed(40, "h1.alarm", f"strongest at {HOSTILE}")
        for selector in ("#alarm-list .open", "#signals", "#graph text"):
            feed(40, selector, HOSTILE)
        # Not a spoke: at 0° and 180° they have no height, and so count as hidden.
        page.locator("#compass .point").first.wait_for()
        assert page.locator("main img, main a").count() == 0
        feed(230, "h1.healthy", "Healthy")
        wait_for(page, "#alarm-list li:not(.open)", "has died away")

        wait_for(page, "h1.unknown", "Samples have stopped arriving")
        assert page.title() == "No data · modewatch"
        assert (page.complaints, page.loads) == ([], [url])
        assert all(asked.startswith(url) for asked in page.asked)
        assert (dashboard.stop(), dashboard.stderr) == (0, "")


def test_it_works_from_the_keyboard_fits_the_screen_and_notices_a_lost_server(
    mock_kafka, page, tmp_path
):
    script = Script([HOSTILE, *(f"PMU-{n}" for n in range(999))])
    script.modes, script.faulty = {0.3: 9.0, 0.7: 6.0}, {"PMU-500": "silent"}
    live = Live(mock_kafka.bootstrap, tmp_path, dashboard={"port": 0})
    settings = live.settings
    with Topics(settings).playing(script):
        with serve_dashboard(settings) as url:
            page.goto(url)
            wait_for(page, "#trend-note", "0.70 Hz")
            wait_for(page, "#mode-list", "0.30 Hz")

            def hovered():
                page.mouse.move(0, 0)
                if box := page.locator("#graph .point").first.bounding_box():
                    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
                return "data: good" in page.text_content("#hovered")

            live.wait_until(hovered, "a node's details")
            for control in ("Table", "0.30 Hz"):
                for _ in range(12):
                    page.keyboard.press("Tab")
                    if page.locator("button:focus", has_text=control).count():
                        break
                page.keyboard.press("Enter")
            wait_for(page, "#trend-note", "0.30 Hz")
            wait_for(page, "button:focus[aria-pressed=true]", "0.30 Hz")
            wait_for(page, "#nodes tr:first-child", "PMU-500 silent")
            page.fill("#find", "<img")
            wait_for(page, "#nodes tr:only-child", HOSTILE)

            root = "document.documentElement"
            assert page.evaluate(f"[{root}.scrollWidth, {root}.scrollHeight]") == [1366, 680]
            wait_for(page, "h1", "Healthy")
            script.behind_s, script.faults = 12.0, (HOSTILE,)
            for selector in ("h1.unknown", "#alarm-list .notice"):
                wait_for(page, selector, HOSTILE)
            wait_for(page, "#time", "12 s behind")
            script.behind_s, script.faults = 0.0, ()
            assert page.complaints == []
        wait_for(page, "h1.unknown", "lost its server")
        with serve_dashboard(settings, port=int(url.rpartition(":")[2].strip("/"))):
            wait_for(page, "h1", "Healthy")
