"""This module defines the dashboard's routes, and serves them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path

import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Route

from modewatch.connectors.database import StorageError
from modewatch.connectors.events.log import EventLog
from modewatch.connectors.events.webhook import Webhook
from modewatch.console.charts import STATIC, plotly_js
from modewatch.console.dashboard import views
from modewatch.console.dashboard.access import HEADERS, Guard, answer_json, listen
from modewatch.console.dashboard.alarms import alarm_records
from modewatch.console.dashboard.coverage_routes import list_coverage_routes
from modewatch.console.dashboard.event_routes import list_event_routes
from modewatch.console.dashboard.history_routes import list_history_routes
from modewatch.console.dashboard.logins import Logins
from modewatch.console.dashboard.point_routes import list_point_routes
from modewatch.console.dashboard.reading import Reader
from modewatch.console.dashboard.settings_routes import list_settings_routes
from modewatch.console.dashboard.state import ServerState
from modewatch.console.stopping import reload_requests
from modewatch.pipelines.plain.reloading import Reloader
from modewatch.schemas.settings import Settings

# The system's own table can be wrong, as Windows' registry often is, and a browser then refuses.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


@contextmanager
def serve_dashboard(
    settings: Settings,
    host: str | None = None,
    port: int | None = None,
    log: EventLog | None = None,
    webhook: Webhook | None = None,
    read: Callable[[], Settings] | None = None,
    say: Callable[[str], None] = print,
) -> Iterator[str]:
    """Read the topics and serve the page in the background, and yield the page's address.

    If there is a way to `read` the settings again, SIGHUP does so, for the page alone.
    """
    state = ServerState(settings, log, webhook)
    reader = Reader(state)
    with (
        closing(state),
        closing(Reloader(settings, read, say, state.change_settings)) as reloader,
        reload_requests(reloader.request) if read else nullcontext(),
        serve_page(state, host, port) as url,
    ):
        reader.start()
        try:
            yield url
        finally:
            reader.stop()


@contextmanager
def serve_page(
    state: ServerState, host: str | None = None, port: int | None = None
) -> Iterator[str]:
    """Run the state's threads and serve its page in the background. Yield the page's address."""
    own = state.settings.dashboard
    host = host or own.host
    logins = Logins(lambda: state.settings, partial(state.note_trouble, "users"))
    with closing(listen(host, own.port if port is None else port, logins.are_required)) as listener:
        config = uvicorn.Config(
            Guard(build_app(state), logins),
            proxy_headers=False,  # or X-Forwarded-For could pass for the login proxy's address
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=[[listener]])
        with state.running():
            thread.start()
            try:
                yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
            finally:
                server.should_exit = True
                thread.join()


def build_app(state: ServerState) -> Starlette:
    latest = state.latest

    def json(path: str, view: Callable[[Callable[[str], str | None]], object]) -> Route:
        async def answer(request: Request) -> Response:
            with state.look():
                return answer_json(view(request.query_params.get))

        return Route(path, answer)

    async def health(_: Request) -> Response:
        reason = state.explain_unwatched()
        status = "stale" if reason else "ok"
        return answer_json({"status": status, "reason": reason}, 503 if reason else 200)

    async def describe_user(request: Request) -> Response:
        return answer_json({"name": request.user.name, "role": request.user.role})

    async def life(_: Request) -> Response:
        return answer_json({"status": "ok"})  # a restart mends no monitor

    async def exposition(_: Request) -> Response:
        return Response(generate_latest(state.metrics.registry), 200, HEADERS, CONTENT_TYPE_LATEST)

    files = [*STATIC.glob("*.css"), *STATIC.glob("*.js"), plotly_js()]
    return Starlette(
        routes=[
            _make_file_route("/", STATIC / "dashboard.html"),
            *(_make_file_route(f"/static/{file.name}", file) for file in files),
            json("/api/modes", lambda _: latest.current_modes()),
            json("/api/alarms", lambda _: alarm_records(latest)),
            *list_event_routes(state),
            *list_coverage_routes(state),
            *list_history_routes(state),
            *list_point_routes(state),
            *list_settings_routes(state),
            json("/view/summary", lambda asked: views.summary(state, asked("mode"))),
            json("/view/detail", lambda asked: views.detail(state, asked("mode"), asked("view"))),
            Route("/api/user", describe_user),
            Route("/healthz", health),
            Route("/livez", life),
            Route("/metrics", exposition),
        ],
        exception_handlers={HTTPException: _refuse, StorageError: _refuse},
    )


async def _refuse(_: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return answer_json({"error": str(error)}, 500)
    answer = answer_json({"error": error.detail}, error.status_code)
    answer.headers.update(error.headers or {})
    return answer


def _make_file_route(path: str, file: Path) -> Route:
    async def answer(_: Request) -> Response:
        return FileResponse(file, 200, HEADERS, _MEDIA_TYPES[file.suffix])

    return Route(path, answer)
