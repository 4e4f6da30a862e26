"""These routes say what is not being watched, and let an engineer retire it."""

from msgspec.structs import asdict
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from modewatch.console.dashboard.access import answer_json
from modewatch.console.dashboard.actions import SignedRequest, read_action
from modewatch.console.dashboard.state import ServerState


class _RetireRequest(SignedRequest):
    names: list[str]


def list_coverage_routes(state: ServerState) -> list[Route]:
    def describe(status: int = 200) -> Response:
        with state.latest.lock:
            coverage, reason, unwatched = state.assess_coverage()
            retired = [{"name": name, **asdict(own)} for name, own in state.latest.retired.items()]
        answer = {"coverage": coverage, "reason": reason, "unwatched": unwatched}
        return answer_json(answer | {"retired": retired}, status)

    def retire(asked: _RetireRequest) -> Response:
        if others := state.retire(asked.names, asked.by, asked.note or ""):
            raise HTTPException(404, f"{others[0]} is not among those that are not watched")
        return describe(200 if state.store.save() else 202)

    async def take_retirement(request: Request) -> Response:
        asked = await read_action(request, _RetireRequest, "engineer")
        return await run_in_threadpool(retire, asked)

    return [
        Route("/api/coverage", lambda _: describe()),
        Route("/api/retire", take_retirement, methods=["POST"]),
    ]
