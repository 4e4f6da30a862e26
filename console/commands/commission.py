"""`modewatch commission` prints the settings that an archive suggests."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from modewatch.connectors.storage import locate
from modewatch.console import options
from modewatch.console.printing.progress import show_progress
from modewatch.console.printing.terminal import say
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.console.replaying import ReplaySource
    from modewatch.pipelines.archives.partial_output import PartialOutput
    from modewatch.pipelines.archives.segments import Segment
    from modewatch.pipelines.host.workers import Workers


def commission(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH...", help="Files or a folder of one archive, or sttp://HISTORIAN:PORT."
        ),
    ],
    config: options.ConfigFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    overrides: options.Overrides = None,
    start: options.Start = None,
    end: options.End = None,
    parallelism: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=4096, help="Workers. Unset: one for each core."),
    ] = None,
) -> None:
    """Print the named modes, limits and exceptions that an archive suggests, as a settings file."""
    from modewatch.console.replaying import open_scratch_replay

    settings = options.resolve_settings(config, overrides, rate_hz=rate, channels=channels)
    opening = open_scratch_replay(list(map(locate, paths)), settings, (start, end), parallelism)
    with redirect_stdout(sys.stderr), opening as (source, workers, output):
        text = _learn(source, settings, workers, output)
    # TOML is UTF-8 whatever the terminal is.
    sys.stdout.buffer.write(text.encode(errors="replace"))


def _learn(
    source: "ReplaySource", settings: Settings, workers: "Workers", output: "PartialOutput"
) -> str:
    from modewatch.connectors.events.event import gather_events
    from modewatch.console.printing.proposal_text import describe_changes, proposal_text
    from modewatch.console.replaying import add_accounts
    from modewatch.pipelines.archives.commissioning import compare_alarms, propose_settings
    from modewatch.pipelines.archives.evidence import measure_spans, read_evidence, require_length

    require_length(source.name, len(source.windows))
    for segment in _scan("Replaying with the present settings", source, settings, workers):
        output.write(segment)
    source = add_accounts(source, output)

    evidence = read_evidence(source, output.folder, settings)
    with show_progress("Measuring the backgrounds", len(evidence.starts_s)) as advance:
        measure_spans(evidence, source, settings, workers, advance)
    proposal = propose_settings(evidence, output.folder, settings)

    segments = _scan("Replaying with the proposed settings", source, proposal.apply(), workers)
    alarms = [alarm for own in segments for window in own.records for alarm in window.alarms]
    changes = compare_alarms(evidence.events, gather_events(alarms, {}))
    say(describe_changes(changes))
    return proposal_text(proposal, changes, evidence, source)


def _scan(
    doing: str, source: "ReplaySource", settings: Settings, workers: "Workers"
) -> Iterator["Segment"]:
    from modewatch.pipelines.archives.scan import list_remaining, plan_scan, scan
    from modewatch.schemas.checkpoint import ReplayState

    say(f"{doing}.")
    pieces = list_remaining(source, plan := plan_scan(source, settings, ReplayState()))
    with show_progress(doing, sum(len(piece.windows) for piece in pieces)) as advance:
        done = 0
        for segment in scan(pieces, plan, ReplayState(), workers):
            yield segment
            advance(done := done + len(segment.windows))
