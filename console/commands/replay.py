"""`modewatch replay` runs a recording through the monitor."""

from pathlib import Path
from typing import Annotated

import typer

from modewatch.console.options import (
    Channels,
    ConfigFile,
    End,
    Overrides,
    Paths,
    Rate,
    Start,
    resolve_settings,
)

Out = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the records and report.")]
DEFAULT_OUT = Path("modewatch-out")


def replay(
    paths: Paths,
    out: Out = DEFAULT_OUT,
    config: ConfigFile = None,
    rate: Rate = None,
    channels: Channels = None,
    overrides: Overrides = None,
    start: Start = None,
    end: End = None,
) -> None:
    """Find a recording's modes and alarms. Write its records as JSON lines, and report.html."""
    from modewatch.connectors.clock_times import cut_recording, parse_time
    from modewatch.connectors.files import open_replacement
    from modewatch.connectors.recordings import read_recording
    from modewatch.console.printing.summary import print_findings, print_recording, show_progress
    from modewatch.console.printing.terminal import plain
    from modewatch.console.report import render_report
    from modewatch.console.report.replacing import describe_replacement

    settings = resolve_settings(config, overrides, rate_hz=rate, channels=channels)
    recording = read_recording(paths, settings.input)
    start_s, end_s = (None if t is None else parse_time(t, recording) for t in (start, end))
    recording = cut_recording(recording, start_s, end_s)
    print_recording(recording)
    replaced = describe_replacement(out / "report.html", recording)

    from modewatch.pipelines.output import write_records
    from modewatch.pipelines.replay import replay_windows

    # All are drafts until the last is complete, so a failure leaves earlier output whole.
    with (
        open_replacement(out / "modes.jsonl") as modes,
        open_replacement(out / "alarms.jsonl") as alarms,
        open_replacement(out / "bands.jsonl") as bands,
        open_replacement(out / "report.html") as report,
    ):
        windows = show_progress(replay_windows(recording, settings), recording.windows)
        results = write_records(windows, len(recording.windows), modes, alarms, bands)
        records = results.modes, results.alarms, results.statuses
        report.write(render_report(recording, *records, settings).encode())
    print_findings(recording, *records, settings)
    print(f"\nWrote modes.jsonl, alarms.jsonl, bands.jsonl and {out / 'report.html'}")
    if replaced:
        print(plain(f"{replaced} Give --out DIR to keep each recording's."))
