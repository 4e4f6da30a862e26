"""These routes give the event log and its recordings, and take operators' actions."""

import math
import re
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response, StreamingResponse
from starlette.routing import Route

from modewatch.connectors.events.event import FOLDER_PATTERN, Action, ActionKind, GridEvent
from modewatch.connectors.events.query import STATES, EventQuery
from modewatch.connectors.events.spool import REPORT, SAMPLES, SPOOL
from modewatch.console.dashboard.access import HEADERS, answer_json
from modewatch.console.dashboard.actions import SignedRequest, read_action
from modewatch.console.dashboard.alarms import list_actions
from modewatch.console.dashboard.state import ServerState
from modewatch.console.event_table import format_stamp, write_heading, write_rows
from modewatch.estimation.alarms.messages import describe_origin
from modewatch.schemas.records import PRIORITIES

Choice = TypeVar("Choice", bound=str)

MOST_LISTED = 5000
LONGEST_SHELVING_S = 24 * 3600
_MOST_WORDS = 20
# A report has its own scripts, so it is given an origin from which it can reach nothing of ours.
_REPORT_POLICY = (
    "sandbox allow-scripts allow-modals allow-downloads; default-src 'none';"
    " script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


class _ActionRequest(SignedRequest):
    alarm_id: str
    until: float | None = None


def list_event_routes(state: ServerState) -> list[Route]:
    def list_events(request: Request) -> Response:
        events, recorded = state.store.search(_read_query(request)), _list_recordings(state)
        with state.latest.lock:
            return answer_json([_describe_event(state, event, recorded) for event in events])

    def export(request: Request) -> Response:
        headers = HEADERS | {"Content-Disposition": 'attachment; filename="events.csv"'}
        return StreamingResponse(_write_csv(state, _read_query(request)), 200, headers, "text/csv")

    def give_file(request: Request) -> Response:
        path = _find_file(state, request.path_params["folder"], request.path_params["name"])
        if not path:
            raise HTTPException(404, "there is no such recording, or no longer")
        if path.name == REPORT:
            headers = HEADERS | {"Content-Security-Policy": _REPORT_POLICY}
            return FileResponse(path, 200, headers, "text/html")
        name = f"{path.parent.name}.parquet"
        return FileResponse(path, 200, HEADERS, "application/vnd.apache.parquet", filename=name)

    def list_shelves(_: Request) -> Response:
        with state.latest.lock:
            shelves = state.store.list_shelves()
            return answer_json([_describe_shelf(*pair) for pair in shelves.items()])

    def take(kind: ActionKind) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            asked = await read_action(request, _ActionRequest, "operator")
            return await run_in_threadpool(_act, state, kind, asked)

        return answer

    return [
        Route("/api/events", list_events),
        Route("/api/events.csv", export),
        Route("/api/shelves", list_shelves),
        Route("/api/refused", lambda _: answer_json(state.store.posts.set_aside[::-1])),
        Route("/api/acknowledge", take("acknowledged"), methods=["POST"]),
        Route("/api/shelve", take("shelved"), methods=["POST"]),
        Route("/api/unshelve", take("unshelved"), methods=["POST"]),
        Route("/events/{folder}/{name}", give_file),
    ]


def _describe_event(state: ServerState, event: GridEvent, recorded: set[str]) -> dict[str, Any]:
    now, last, folder = state.store.wall_clock(), event.last, event.folder
    links = {
        key: f"events/{folder}/{name}"
        if folder in recorded and _find_file(state, folder, name)
        else None
        for key, name in (("report", REPORT), ("samples", SAMPLES))
    }
    shelving, report = (
        event.find_shelving(now),
        links["report"] and _find_file(state, folder, REPORT),
    )
    return {
        "alarm_id": event.alarm_id,
        "start": event.start_s,
        "end": event.end_s,
        "frequency_hz": event.frequency_hz,
        "severity": event.severity,
        "priority": event.priority,
        "peak": event.peak,
        "cause": last.cause,
        "sources": last.sources,
        "acknowledged": event.acknowledgement and _sign(event.acknowledgement),
        "shelved": shelving and _sign(shelving) | {"until": shelving.until},
        "handling": event.find_handling(now),
        "condition": event.condition,
        "sites": event.sites,
        "alarm_ids": [alarm.published.alarm_id for alarm in event.alarms],
        **links,
        "onset": event.onset_s,
        "partial": bool(report and (event.is_open or report.with_name(SPOOL).exists())),
        "actions": [{"kind": a.kind, **_sign(a), "until": a.until} for a in event.actions],
        "history": list_actions(event),
        "location": last.location,
        "likely_source": describe_origin(last),
        "terms": event.terms,
    }


def _describe_shelf(shelf: Action, event: GridEvent) -> dict[str, Any]:
    return {
        "alarm_id": event.alarm_id,
        "network": event.last.network,
        "frequency_hz": event.frequency_hz,
        "priority": shelf.priority,
        **_sign(shelf),
        "until": shelf.until,
    }


def _sign(action: Action) -> dict[str, Any]:
    return {"by": action.by, "note": action.note, "time": action.time}


def _list_recordings(state: ServerState) -> set[str]:
    try:
        return {path.name for path in state.recorder.root.iterdir()} if state.recorder else set()
    except OSError:
        return set()


def _find_file(state: ServerState, folder: str, name: str) -> Path | None:
    if state.recorder and name in (REPORT, SAMPLES) and re.fullmatch(FOLDER_PATTERN, folder):
        path = Path(state.recorder.root, folder, name)
        return path if path.is_file() else None
    return None


def _read_query(request: Request) -> EventQuery:
    asked, defaults = request.query_params, EventQuery()

    def read_number(name: str, default: float) -> float:
        try:
            if not math.isnan(number := float(asked.get(name) or default)):
                return number
        except ValueError:
            pass
        raise HTTPException(400, f"{name} must be a number")

    def read_choice(name: str, choices: tuple[Choice, ...]) -> Choice | None:
        chosen = next((choice for choice in choices if choice == asked.get(name)), None)
        if asked.get(name) and not chosen:
            raise HTTPException(400, f"{name} must be one of {', '.join(choices)}")
        return chosen

    limit, text = read_number("limit", defaults.limit), asked.get("q", "")
    if not 1 <= limit <= MOST_LISTED or len(text.split()) > _MOST_WORDS:
        raise HTTPException(
            400, f"limit runs from 1 to {MOST_LISTED}, and q takes {_MOST_WORDS} words"
        )
    wanted = read_choice("state", STATES)
    return EventQuery(
        since_s=read_number("since", defaults.since_s),
        until_s=read_number("until", defaults.until_s),
        limit=int(limit),
        after=asked.get("after") or None,
        states=(wanted,) if wanted else (),
        priority=read_choice("priority", PRIORITIES),
        min_hz=read_number("min_hz", defaults.min_hz),
        max_hz=read_number("max_hz", defaults.max_hz),
    ).add_text(text)


def _act(state: ServerState, kind: ActionKind, asked: _ActionRequest) -> Response:
    until = asked.until if kind == "shelved" else None
    if kind == "shelved" and not 0 < (until or 0) - state.store.wall_clock() <= LONGEST_SHELVING_S:
        raise HTTPException(400, "until must be a Unix time within the next 24 hours")
    event = state.store.act(asked.alarm_id, kind, asked.by, asked.note or "", until)
    if not event:
        raise HTTPException(404, "no event has an alarm with that id")
    status = 200 if state.store.save() else 202
    with state.latest.lock:
        return answer_json(_describe_event(state, event, {event.folder}), status)


def _write_csv(state: ServerState, query: EventQuery) -> Iterator[str]:
    """Yield all that the query finds, in parts."""
    yield write_heading(
        "sites", "handling", "acknowledged_by", "acknowledged_time", "note", "actions"
    )
    query = query._replace(limit=500)
    while events := state.store.search(query):
        yield write_rows((event, _list_handling(state, event)) for event in events)
        query = query._replace(after=events[-1].alarm_id)


def _list_handling(state: ServerState, event: GridEvent) -> list[object]:
    done = event.acknowledgement
    return [
        *(" ".join(event.sites), event.find_handling(state.store.wall_clock())),
        *((done.by, format_stamp(done.time), done.note) if done else [None] * 3),
        "\n".join(list_actions(event, format_stamp)),
    ]
