"""`modewatch watch` takes C37.118 and STTP devices to the operator's page, in one process."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from modewatch.console import options
from modewatch.console.commands.dashboard import Host, Port, WebhookUrl
from modewatch.console.printing.terminal import print_alarm, say
from modewatch.console.stopping import reload_requests, stop_requests
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings


def watch(
    addresses: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="ADDRESS...",
            help="tcp://HOST:PORT/IDCODE, udp://HOST:PORT/IDCODE, udp-listen://OWN_ADDRESS:PORT or"
            " sttp://HOST:PORT; with TLS, tls:// or sttps://. Without any: the settings' devices.",
        ),
    ] = None,
    port: Port = None,
    host: Host = None,
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where state, events and their samples are kept.")
    ] = options.DEFAULT_STATE,
    webhook: WebhookUrl = None,
    fresh: options.Fresh = False,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
) -> None:
    """Watch C37.118 or STTP with no broker: the monitor, the operator's page and an event log."""
    read = partial(options.resolve_settings, config, overrides, devices=addresses)
    settings = read()
    if not settings.gateway.devices:
        raise InputError(
            "no devices: give tcp://HOST:PORT/IDCODE, sttp://HOST:PORT or gateway.devices"
        )
    with (
        stop_requests() as stopping,
        serve_watch(settings, state, host, port, webhook, read) as run,
    ):
        run(fresh, stopping)
    say("Stopped; the state, the event log and the samples are saved.")


@contextmanager
def serve_watch(
    settings: Settings,
    state: Path,
    host: str | None,
    port: int | None,
    webhook: str | None = None,
    read: Callable[[], Settings] | None = None,
) -> Iterator[Callable[[bool, Callable[[], bool]], None]]:
    """Serve the page, and yield `run(fresh, stopping)`, which monitors until `stopping()`.

    If there is a way to `read` the settings again, SIGHUP and the page's button do so.
    """
    from modewatch.connectors.events.webhook import Webhook
    from modewatch.console.dashboard.server import serve_page
    from modewatch.console.dashboard.state import ServerState, open_log
    from modewatch.pipelines.plain.reloading import Reloader
    from modewatch.pipelines.plain.watch import run_watch

    settings = _drop_sites(settings)
    receiver = Webhook.configure(webhook, settings.webhook)
    with open_log(state) as log, closing(ServerState(settings, log, receiver)) as server:
        server.record_events(state)
        reread = (lambda: _drop_sites(read())) if read else None
        reloader = Reloader(settings, reread, say, server.change_settings)
        server.reloader = reloader if read else None
        with (
            closing(reloader),
            reload_requests(reloader.request) if read else nullcontext(),
            serve_page(server, host, port) as url,
        ):
            say(f"The dashboard is at {url}")
            yield partial(run_watch, reloader, state, server, say=say, witness=print_alarm)


def _drop_sites(settings: Settings) -> Settings:
    return settings.model_copy(update={"sites": (), "links": ()})
