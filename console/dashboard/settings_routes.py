"""These routes have the settings read again, and list the times when they were."""

import asyncio

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from modewatch.console.dashboard.access import answer_json
from modewatch.console.dashboard.actions import SignedRequest, read_action
from modewatch.console.dashboard.state import ServerState
from modewatch.schemas.errors import InputError


def list_settings_routes(state: ServerState) -> list[Route]:
    async def reload(request: Request) -> Response:
        asked = await read_action(request, SignedRequest, "engineer")
        if not state.reloader:
            raise HTTPException(404, "only `watch` reads its settings again from the page")
        reading = asyncio.wrap_future(state.reloader.request(asked.by, asked.note or ""))
        try:
            change = await asyncio.shield(reading)
        except InputError as error:
            raise HTTPException(400, str(error)) from None
        return answer_json(change, 202 if state.store.fault else 200)

    return [
        Route("/api/reload", reload, methods=["POST"]),
        Route("/api/reloads", lambda _: answer_json(state.store.changes[::-1])),
    ]
