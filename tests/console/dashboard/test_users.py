"""Each role can do only its own actions, and a login proxy is believed only at its address."""

import base64
import http.client
import json
import logging
import time
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import pytest
from dashboards import Script, chromium, get, post

from modewatch.console.dashboard.server import build_app, serve_page
from modewatch.console.dashboard.state import ServerState
from modewatch.pipelines.plain.reloading import Reloader
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings, validate_settings

NAMES = {"viewer": "Desk 1", "operator": "Desk 2 <b>", "engineer": "Sähkö 3"}
USERS = [{"name": name, "role": role, "token_env": role.upper()} for role, name in NAMES.items()]
ALLOWED = {
    "viewer": set(),
    "operator": {"acknowledge", "shelve", "unshelve"},
    "engineer": {"acknowledge", "shelve", "unshelve", "retire", "reload"},
}
PROXY = {"proxy_header": "X-User", "proxy_addresses": ["127.0.0.2"]}


def token_of(role):
    return f"the-token-of-the-{role}"


def bearer(role):
    return {"Authorization": f"Bearer {token_of(role)}"}


@pytest.fixture(autouse=True)
def tokens(monkeypatch):
    for role in *NAMES, "shared":
        monkeypatch.setenv(role.upper(), token_of(role))


@contextmanager
def served(users=USERS, **dashboard):
    """There is an alarm, and a silent PMU. A reload reads `state.next_settings`."""
    settings = Settings(users=users, dashboard={"stale_s": 3600} | dashboard)
    state, script = ServerState(settings), Script("ABC")
    state.next_settings, script.faulty = settings, {"C": "silent"}
    state.reloader = Reloader(settings, lambda: state.next_settings, print, state.change_settings)
    alarm = script.raise_alarm()
    for record in alarm, *script.window():
        state.send(record)
    body = {"alarm_id": alarm.alarm_id, "names": ["C"], "until": time.time() + 600, "by": "Another"}
    with closing(state.reloader), serve_page(state, port=0) as url:
        yield state, url, body


def list_actors(state):
    actions = *state.store.events[0].actions, *state.latest.retired.values(), *state.store.changes
    return [action.by for action in actions]


def ask_from(host, url, *headers, body=None):
    """Connect from that loopback address, and return the status and the answer."""
    parts = urlsplit(url)
    with closing(http.client.HTTPConnection(parts.netloc, source_address=(host, 0))) as link:
        data = json.dumps(body).encode() if body else b""
        link.putrequest("POST" if body else "GET", parts.path)
        for header in ("Content-Type", "application/json"), ("Content-Length", len(data)), *headers:
            link.putheader(*header)
        link.endheaders(data)
        answer = link.getresponse()
        return answer.status, answer.read().decode()


@pytest.mark.parametrize("role", NAMES)
def test_each_role_does_only_its_own_actions_under_its_own_name(role):
    with served() as (state, url, body):
        routes = build_app(state).routes
        writes = [route.path.rpartition("/")[2] for route in routes if "POST" in route.methods]
        assert set(writes) == ALLOWED["engineer"]
        statuses = {name: post(f"{url}api/{name}", body, **bearer(role))[0] for name in writes}
        assert statuses == {name: 200 if name in ALLOWED[role] else 403 for name in writes}
        assert list_actors(state) == [NAMES[role]] * len(ALLOWED[role])
        for path in "", "api/events", "api/history", "metrics":
            assert (get(url + path, **bearer(role))[0], get(url + path)[0]) == (200, 401)


def test_a_browser_s_login_is_that_of_the_token_whatever_name_is_typed():
    typed = base64.b64encode(f"{NAMES['engineer']}:{token_of('viewer')}".encode()).decode()
    with served() as (_, url, _):
        found = get(f"{url}api/user", Authorization=f"Basic {typed}")
        assert found == (200, {"name": "Desk 1", "role": "viewer"})


def test_the_shared_token_works_beside_users_but_cannot_pass_for_one():
    with served(token_env="SHARED") as (state, url, body):
        assert post(f"{url}api/retire", body | {"by": "Desk 1"}, **bearer("shared"))[0] == 200
        assert list_actors(state) == ["Desk 1 (shared token)"]
    with served((), token_env="SHARED", token_role="viewer") as (state, url, body):
        assert post(f"{url}api/acknowledge", body, **bearer("shared"))[0] == 403


def test_the_proxy_s_header_counts_only_from_its_own_address():
    users = [*USERS, {"name": "Studies", "role": "engineer", "login": "STUDIES@grid.example"}]
    named, forwarded = ("X-User", "studies@Grid.example"), ("X-Forwarded-For", "127.0.0.2")
    with served(users, **PROXY) as (state, url, body):
        route = f"{url}api/retire"
        for host in "127.0.0.1", "127.0.0.3":
            assert ask_from(host, route, named, forwarded, body=body)[0] == 401
        assert ask_from("127.0.0.1", route, named, *bearer("viewer").items(), body=body)[0] == 403
        assert ask_from("127.0.0.2", route, body=body)[0] == 401
        for wrong in [("X-User", "")], [("X-User", "stranger")], [named, ("X-User", "Desk 1")]:
            assert ask_from("127.0.0.2", f"{url}api/events", *wrong)[0] == 403
        assert not list_actors(state)
        del body["by"]
        assert ask_from("127.0.0.2", route, named, ("X-Forwarded-For", "::1"), body=body)[0] == 200
        assert list_actors(state) == ["Studies"]


def test_the_proxy_s_other_users_get_its_role_but_no_listed_user_s_name():
    users = [{"name": "Studies", "role": "engineer", "login": "s1"}]
    with served(users, **PROXY, proxy_role="operator") as (_, url, _):
        status, answer = ask_from("127.0.0.2", f"{url}api/user", ("X-User", "Sähkö".encode()))
        assert (status, json.loads(answer)) == (200, {"name": "Sähkö", "role": "operator"})
        assert ask_from("127.0.0.2", f"{url}api/user", ("X-User", "studies"))[0] == 403


def test_a_reload_shuts_a_user_out_and_never_opens_the_page_to_all(caplog):
    caplog.set_level(logging.DEBUG)
    with served() as (state, url, body):
        broken = USERS[1] | {"token_env": "UNSET"}
        state.next_settings = Settings(users=[broken, USERS[2]])
        assert post(f"{url}api/reload", body, **bearer("engineer"))[0] == 200
        assert [get(f"{url}livez", **bearer(role))[0] for role in NAMES] == [401, 401, 200]
        assert "'Desk 2 <b>' cannot log in" in state.list_troubles()["users"]
        state.next_settings = Settings()
        assert post(f"{url}api/reload", body, **bearer("engineer"))[0] == 200
        assert get(f"{url}livez")[0] == get(f"{url}livez", **bearer("engineer"))[0] == 401
    assert "the-token" not in caplog.text


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"users": [USERS[0], USERS[1] | {"token_env": "VIEWER"}]}, "have the same token"),
        ({"users": USERS, "dashboard": {"token_env": "VIEWER"}}, "have the same token"),
        ({"users": [{"name": "A"}]}, "'A' cannot log in: give token_env"),
        ({"users": [{"name": "A", "token_env": token_of("viewer")}]}, "unset or empty"),
        ({"users": [USERS[0], USERS[1] | {"login": "desk 1"}]}, "the same name or login"),
        ({"users": [{"name": "A", "role": "admin"}]}, "users.0.role: .*'engineer'"),
        ({"dashboard": {"proxy_header": "X-User"}}, "go together"),
        ({"dashboard": PROXY | {"proxy_addresses": ["0.0.0.0/0"]}}, "must not be every address"),
        ({"dashboard": PROXY | {"proxy_addresses": ["proxy"]}}, "'proxy' does not appear to be"),
    ],
)
def test_a_slip_is_refused_at_the_start_and_repeats_no_token(table, expected):
    with pytest.raises(InputError, match=expected) as refusal:
        serve_page(ServerState(validate_settings(table)), port=0).__enter__()
    assert "the-token" not in str(refusal.value)


def test_the_page_offers_each_role_its_own_actions_and_signs_them(require_tool):
    with served() as (state, url, _), chromium(require_tool("chromium")) as browser:
        for role, name in NAMES.items():
            page = browser.new_page(http_credentials={"username": "", "password": token_of(role)})
            page.goto(url)
            page.locator("#user", has_text=f"{name}, {role}").wait_for()
            page.locator("#alarm-list .event").first.wait_for()
            shown = page.locator("button[data-action]:visible")
            offered = set(shown.evaluate_all("all => all.map(own => own.dataset.action)"))
            assert offered == ALLOWED[role] - {"unshelve"}
        page.click("#alarm-list .acknowledge")
        assert not page.is_editable("#action-by")
        page.click("#action-confirm")
        page.locator("#action").wait_for(state="hidden")
        assert list_actors(state) == [NAMES["engineer"]]
