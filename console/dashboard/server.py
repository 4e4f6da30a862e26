"""This module defines the dashboard's routes, and serves them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec
import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Route

from modewatch.connectors.status.health import assess_monitors
from modewatch.connectors.status.metrics import Metrics
from modewatch.console.charts import STATIC, plotly_js
from modewatch.console.dashboard import views
from modewatch.console.dashboard.access import Guard, listen, read_token
from modewatch.console.dashboard.alarms import alarm_records
from modewatch.console.dashboard.reading import Reader
from modewatch.console.dashboard.verdict import explain_blindness
from modewatch.schemas.settings import Settings

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    # plotly writes styles of its own.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline';"
    " img-src data: blob:; base-uri 'none'; form-action 'none'",
}


@contextmanager
def serve_dashboard(
    settings: Settings, host: str | None = None, port: int | None = None
) -> Iterator[str]:
    """Read the topics and serve the page in the background, and yield the page's address."""
    own = settings.dashboard
    host, token = host or own.host, read_token(own)
    metrics = Metrics(settings)
    with closing(listen(host, own.port if port is None else port, token)) as listener:
        reader = Reader(metrics.latest)
        app = Guard(build_app(metrics, lambda: reader.broker_fault), token)
        config = uvicorn.Config(
            app,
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
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
        reader.start()
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            reader.stop()
            thread.join()


def build_app(metrics: Metrics, broker_fault: Callable[[], str]) -> Starlette:
    latest = metrics.latest

    def json(path: str, view: Callable[[Request], object]) -> Route:
        async def answer(request: Request) -> Response:
            with latest.lock:
                latest.tidy()
                return _make_json_response(view(request))

        return Route(path, answer)

    async def health(_: Request) -> Response:
        with latest.lock:
            latest.tidy()
            reason = explain_blindness(assess_monitors(latest), broker_fault())
        status = "stale" if reason else "ok"
        return _make_json_response({"status": status, "reason": reason}, 503 if reason else 200)

    async def exposition(_: Request) -> Response:
        return Response(generate_latest(metrics.registry), 200, _HEADERS, CONTENT_TYPE_LATEST)

    files = [*STATIC.glob("*.css"), *STATIC.glob("*.js"), plotly_js()]
    return Starlette(
        routes=[
            _make_file_route("/", STATIC / "dashboard.html"),
            *(_make_file_route(f"/static/{file.name}", file) for file in files),
            json("/api/modes", lambda _: latest.current_modes()),
            json("/api/alarms", lambda _: alarm_records(latest)),
            json("/view/summary", lambda _: views.summary(latest, broker_fault())),
            json(
                "/view/detail", lambda asked: views.detail(latest, asked.query_params.get("mode"))
            ),
            Route("/healthz", health),
            json("/livez", lambda _: {"status": "ok"}),  # a restart mends no monitor
            Route("/metrics", exposition),
        ]
    )


def _make_json_response(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, _HEADERS, "application/json")


def _make_file_route(path: str, file: Path) -> Route:
    async def answer(_: Request) -> Response:
        return FileResponse(file, headers=_HEADERS)

    return Route(path, answer)
