"""`modewatch dashboard` serves the operator's page."""

import time
from typing import Annotated

import typer

from modewatch.console.options import Bootstrap, ConfigFile, Overrides, resolve_settings
from modewatch.console.stopping import stop_requests

Port = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, max=0xFFFF, help="The page's; 0 is any.  [default: 8050]"),
]
Host = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Any but loopback needs a token.  [default: 127.0.0.1]"),
]


def dashboard(
    port: Port = None,
    host: Host = None,
    bootstrap: Bootstrap = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Serve the operator's page, with /api/modes, /api/alarms, /healthz, /livez and /metrics."""
    from modewatch.console.dashboard.server import serve_dashboard

    settings = resolve_settings(config, overrides, bootstrap=bootstrap)
    with stop_requests() as stopping, serve_dashboard(settings, host, port) as url:
        print(f"The dashboard is at {url}", flush=True)
        while not stopping():
            time.sleep(0.1)
