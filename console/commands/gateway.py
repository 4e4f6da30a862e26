"""`modewatch gateway` forwards the samples of C37.118 and STTP devices to Kafka."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from modewatch.console import options
from modewatch.console.commands.publish import Topic
from modewatch.console.stopping import stop_requests
from modewatch.schemas.errors import DeliveryError


def gateway(
    device: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="tcp://HOST:PORT/IDCODE, udp://HOST:PORT/IDCODE, udp-listen://OWN_ADDRESS:PORT or"
            " sttp://HOST:PORT; with TLS, tls:// or sttps://. May be repeated."
            " Overrides the settings' devices.",
        ),
    ] = None,
    topic: Topic = None,
    bootstrap: options.Bootstrap = None,
    config: options.ConfigFile = None,
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the names of namesake PMUs are saved.")
    ] = options.DEFAULT_STATE,
    metrics: options.MetricsAddress = None,
    overrides: options.Overrides = None,
) -> None:
    """Connect to PMUs and concentrators by C37.118 or STTP, and publish their samples to Kafka."""
    from modewatch.connectors.c37118.counters import Counters
    from modewatch.connectors.c37118.metrics import GatewayMetrics
    from modewatch.connectors.status.metrics_server import serve_metrics
    from modewatch.pipelines.plain.gateway import run_gateway, summarise_counters

    settings = options.resolve_settings(
        config, overrides, bootstrap=bootstrap, topic=topic, devices=device
    )
    if settings.gateway.batch_s > settings.live.grace_s:
        print("Warning: gateway.batch_s is over live.grace_s, so the monitor may find frames late.")
    counters = Counters()
    seen = GatewayMetrics(counters)
    with serve_metrics(metrics, seen.registry, seen.fault), stop_requests() as stopping:
        run_gateway(settings, counters, state, stopping, partial(print, flush=True))
    print(f"Stopped. {summarise_counters(counters)}")
    if lost := counters.overflowed_frames + counters.undelivered_frames:
        raise DeliveryError(
            f"{lost:,} PMU frames did not reach Kafka at {settings.kafka.bootstrap}"
        )
