"""`modewatch replay`."""

from pathlib import Path
from typing import Annotated

import typer

from modewatch.console.options import Channels, Config, Overrides, Paths, Rate, settings_from

Out = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the records and report.")]
DEFAULT_OUT = Path("modewatch-out")


def replay(
    paths: Paths,
    out: Out = DEFAULT_OUT,
    config: Config = None,
    rate: Rate = None,
    channels: Channels = None,
    overrides: Overrides = None,
) -> None:
    """Find a recording's modes and alarms. Writes its records as JSON lines, and report.html."""
    from modewatch.connectors.files import replacing
    from modewatch.connectors.recordings import read_recording
    from modewatch.console.report import render_report
    from modewatch.console.summary import print_findings, print_recording, progress

    settings = settings_from(config, overrides, rate_hz=rate, channels=channels)
    recording = read_recording(paths, settings.input)
    print_recording(recording)

    from modewatch.pipelines.output import write_records
    from modewatch.pipelines.replay import replay_windows

    # All are drafts until the last is complete, so a failure leaves earlier output whole.
    with (
        replacing(out / "modes.jsonl") as modes,
        replacing(out / "alarms.jsonl") as alarms,
        replacing(out / "bands.jsonl") as bands,
        replacing(out / "report.html") as report,
    ):
        windows = progress(replay_windows(recording, settings), recording.windows)
        results = write_records(windows, len(recording.windows), modes, alarms, bands)
        records = results.modes, results.alarms, results.statuses
        report.write(render_report(recording, *records, settings).encode())
    print_findings(recording, *records)
    print(f"\nWrote modes.jsonl, alarms.jsonl, bands.jsonl and {out / 'report.html'}")
