"""The server on librdkafka's mock cluster, on loopback."""

import base64
import logging
import re
import signal
from contextlib import ExitStack

import pytest
from dashboards import Script, Topics, address_of, get
from live import Command, Live
from msgspec import to_builtins

from modewatch.connectors.kafka.publisher import Publisher
from modewatch.console.dashboard import reading
from modewatch.console.dashboard.server import serve_dashboard
from modewatch.pipelines.demo import embedded_broker
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings

TOKEN = "a-token-for-this-test-only"
PATHS = "", "api/modes", "api/alarms", "healthz", "metrics", "view/detail", "static/charts.js"
PATHS += ("livez",)


@pytest.fixture
def live(mock_kafka, tmp_path):
    with Live(mock_kafka.bootstrap, tmp_path, dashboard={"port": 0}) as live:
        yield live


def test_a_restart_finds_an_old_alarm_and_takes_nothing_old_for_fresh(live, monkeypatch):
    monkeypatch.setattr(reading, "_PAST_ALARMS", 20)
    monkeypatch.setattr(reading, "_SEARCH_STEP", 70)
    topics, script = Topics(live.settings), Script(["<b>", "Ω"])
    script.modes = {0.7: 1.0}
    topics.send(old := script.raise_alarm())
    junk = Publisher(live.settings.kafka)
    junk.send_bytes(live.settings.topics.status, "grid", b"not a record")
    junk.flush()
    others = [script.raise_alarm(2 + n / 100) for n in range(100)]
    topics.send(*(r for alarm in others for r in (alarm, script.clear(alarm))), *script.window())

    with serve_dashboard(live.settings) as url:

        def found():
            assert get(f"{url}healthz")[0] == 503
            return len(get(f"{url}api/alarms")[1]) >= 11 and get(f"{url}api/modes")[1]

        (mode,) = live.wait_until(found, "the old alarm")
        assert (mode["frequency_hz"], mode["shape"][1]["pmu"]) == (0.7, "Ω")
        first, *rest = get(f"{url}api/alarms")[1]
        assert first == to_builtins(old) | {"pmus": ["<b>", "Ω"], "sources": []}
        assert [alarm["state"] for alarm in rest] == ["cleared"] * 10  # the rest were not read
        with topics.playing(script):
            live.wait_until(lambda: get(f"{url}healthz")[0] == 200, "fresh records")
        assert 'modewatch_open_alarms{severity="alarm",site=""} 1.0' in get(f"{url}metrics")[1]


def test_a_lost_broker_is_named(tmp_path):
    with ExitStack() as server:
        with embedded_broker() as bootstrap:
            live = Live(bootstrap, tmp_path, dashboard={"port": 0, "stale_s": 4})
            url = server.enter_context(serve_dashboard(live.settings))
            with Topics(live.settings).playing(Script()):
                live.wait_until(lambda: get(f"{url}healthz")[0] == 200, "fresh records")
        live.wait_until(lambda: bootstrap in get(f"{url}healthz")[1]["reason"], "the reason")
        assert get(f"{url}healthz")[0] == 503
        assert get(f"{url}view/summary")[1]["headline"]["title"] == "No data"


def test_without_a_token_only_loopback_names_are_answered(live):
    with serve_dashboard(live.settings) as url:
        for host in ("localhost", "LOCALHOST:1", "127.0.0.1:1", "[::1]:1"):
            assert get(url, Host=host)[0] == 200
        for host in ("grid.example", "localhost.example:1", "127.0.0.1.example", ""):
            assert {get(url + path, Host=host)[0] for path in PATHS} == {403}
        with pytest.raises(InputError, match=r"cannot listen on 127\.0\.0\.1, port \d+: Addr"):
            serve_dashboard(live.settings, port=int(re.search(r"(\d+)/$", url)[1])).__enter__()


def test_another_address_is_refused_before_anything_listens(live):
    with pytest.raises(InputError, match="needs a token"):
        serve_dashboard(live.settings, host="0.0.0.0").__enter__()


def test_a_token_guards_every_path_and_is_never_logged(live, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (file := tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n", encoding="utf-8")
    own = {"port": 0, "token_file": str(file)}
    basic = base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with serve_dashboard(Settings(kafka=live.settings.kafka, dashboard=own)) as url:
        assert {get(url + path)[0] for path in PATHS} == {401}
        for wrong in (f"Bearer {TOKEN}x", "Bearer é", "Basic é", "Basic", TOKEN):
            assert get(url, Authorization=wrong)[0] == 401
        for right in (f"Bearer {TOKEN}", f"Basic {basic}"):
            assert get(url, Authorization=right, Host="grid.example")[0] == 200
    assert TOKEN not in caplog.text and basic not in caplog.text


@pytest.mark.parametrize("setting", ["token_env", "token_file"])
def test_a_token_put_in_the_settings_is_refused_and_not_repeated(live, setting):
    with pytest.raises(InputError, match=f"dashboard.{setting}") as refusal:
        serve_dashboard(Settings(kafka=live.settings.kafka, dashboard={setting: TOKEN})).__enter__()
    assert TOKEN not in str(refusal.value)


def test_the_live_demo_raises_one_alarm_at_three_sites_and_leaves_nothing(live, monkeypatch):
    (home := live.folder / "home").mkdir()
    monkeypatch.chdir(home)
    demo = Command(["demo", "--live", "--port", 0], live.folder / "demo", {"TMPDIR": str(home)})
    live.commands.append(demo)
    url = address_of(live, demo)

    def shared():
        events = get(f"{url}view/summary")[1]["alarms"]
        return [event for event in events if "Sites: centre, east, west" in event["notes"]]

    (event,) = live.wait_until(shared, "an alarm at every site")
    assert float(event["title"].split()[0]) == pytest.approx(0.62, abs=0.02)
    assert (demo.stop(signal.SIGINT), demo.stderr, list(home.iterdir())) == (0, "", [])
    assert "synthetic" in demo.stdout
