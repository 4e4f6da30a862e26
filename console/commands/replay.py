"""`modewatch replay` runs a recording through the monitor."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from modewatch.connectors.storage import is_historian, is_url, locate
from modewatch.console import options
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.pipelines.beam.runners import Runner

Out = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the records and report.")]
DEFAULT_OUT = Path("modewatch-out")


def replay(
    # These are text, since a Path would make file://HOST/PATH into file:/HOST/PATH.
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH...", help="Files or a folder of one recording, or sttp://HISTORIAN:PORT."
        ),
    ],
    out: Out = DEFAULT_OUT,
    config: options.ConfigFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    overrides: options.Overrides = None,
    start: options.Start = None,
    end: options.End = None,
    runner: Annotated[
        str, typer.Option(metavar="NAME", help="embedded, prism, flink or dataflow")
    ] = "embedded",
    parallelism: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=4096, help="Workers. Embedded: one for each core."),
    ] = None,
    job_endpoint: options.JobEndpoint = None,
    option: options.BeamOptions = None,
    scratch: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="A folder or URL that all workers can read and write."),
    ] = None,
) -> None:
    """Find a recording's modes and alarms. Write its records as JSON lines, and report.html."""
    from modewatch.console.replaying import Placement, replay_to_folder

    settings = options.resolve_settings(config, overrides, rate_hz=rate, channels=channels)
    locations, cluster = list(map(locate, paths)), None
    shared = locate(scratch) if scratch else None
    if (runner := runner.lower()) != "embedded":
        if any(map(is_historian, locations)):
            raise InputError("a historian is replayed only by the embedded runner")
        given = options.parse_beam_options(
            option, job_endpoint=job_endpoint, parallelism=parallelism
        )
        cluster = _choose_cluster(runner, given, settings)
        parallelism = cluster.workers
    elif job_endpoint or option:
        raise InputError("--job-endpoint and --option are for --runner prism, flink or dataflow")
    if cluster and runner == "dataflow" and not cluster.is_dry_run:
        shared = shared or cluster.options["temp_location"]
        if local := [location for location in (*locations, shared) if not is_url(location)]:
            raise InputError(
                f"{local[0]}: Dataflow's workers need a URL, such as gs://BUCKET/FOLDER"
            )
    placement = Placement(cluster, parallelism, shared)
    replay_to_folder(locations, out, settings, (start, end), placement)


def _choose_cluster(name: str, given: dict[str, str], settings: Settings) -> "Runner":
    from modewatch.pipelines.beam.dataflow import options_of
    from modewatch.pipelines.beam.runners import choose_batch_runner

    defaults = {}
    if name == "dataflow":
        defaults = options_of(settings.dataflow) | {
            "job_name": f"{settings.dataflow.job_name}-replay"
        }
    return choose_batch_runner(name, defaults | given)
