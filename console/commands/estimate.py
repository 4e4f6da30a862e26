"""`modewatch estimate` analyses one span of a recording, or compares it with another."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import msgspec
import typer

from modewatch.connectors.clock_times import parse_time
from modewatch.connectors.files import open_replacement
from modewatch.connectors.recording import Recording
from modewatch.console import options
from modewatch.console.printing.terminal import plain
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.estimate import Method, Topology, Weights

if TYPE_CHECKING:
    from modewatch.estimation.span.records import SpanRecords


def estimate(
    paths: options.Paths,
    start: options.Start = None,
    end: options.End = None,
    method: Annotated[
        Method | None, typer.Option(help="Unset: ambient for a long span with no event, else cekf.")
    ] = None,
    graph: Annotated[Topology | None, typer.Option(help="For dekf and dekf-r.")] = None,
    weights: Annotated[Weights | None, typer.Option(help="For dekf and dekf-r.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print a list of mode records.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Compare with this recording's modes.")
    ] = None,
    against_start: Annotated[str | None, typer.Option(metavar="TIME", help="Its --start.")] = None,
    against_end: Annotated[str | None, typer.Option(metavar="TIME", help="Its --end.")] = None,
    against_rate: Annotated[float | None, typer.Option(metavar="N", help="Its --rate.")] = None,
    same: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NAME", help="A PMU's name here, and in --against. Repeatable."),
    ] = None,
    config: options.ConfigFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    overrides: options.Overrides = None,
) -> None:
    """Estimate the modes of an event or of a long ambient span, with standard deviations."""
    flags = {"method": method, "graph": graph, "weights": weights}
    chosen = [f"estimate.{key}={value}" for key, value in flags.items() if value]

    def resolve(rate_hz: float | None) -> Settings:
        changes = [*(overrides or ()), *chosen]
        return options.resolve_settings(config, changes, rate_hz=rate_hz, channels=channels)

    if against:
        if report:
            raise InputError("--report is of one estimate, so it cannot go with --against")
        names = _parse_names(same or [])
        a = _estimate_span(paths, start, end, resolve(rate), "A: ")
        b = _estimate_span([against], against_start, against_end, resolve(against_rate), "B: ")
        _print_comparison(a, b, names, json)
    elif same or any(flag is not None for flag in (against_start, against_end, against_rate)):
        raise InputError("--against-start, --against-end, --against-rate and --same need --against")
    else:
        _print_estimate(_estimate_span(paths, start, end, resolve(rate)), json, report)


class _Estimated(NamedTuple):
    recording: Recording
    found: "SpanRecords"
    settings: Settings


def _estimate_span(
    paths: list[Path], start: str | None, end: str | None, settings: Settings, label: str = ""
) -> _Estimated:
    """Read and estimate a recording. `label` opens its warnings and errors."""
    from modewatch.connectors.recordings import read_recording
    from modewatch.console.mismatches import note_mismatches
    from modewatch.console.report.span import list_warnings
    from modewatch.estimation.span.choice import estimate_blocks

    try:
        recording = note_mismatches(read_recording(paths, settings.input), settings)
        start_s, end_s = (None if t is None else parse_time(t, recording) for t in (start, end))
        origin_s = recording.windows.start * recording.dated
        found = estimate_blocks(recording.blocks, start_s, end_s, settings, origin_s)
    except InputError as error:
        error.args = (f"{label}{error}",)
        raise
    for warning in list_warnings(recording, found):
        print(f"Warning: {label}{plain(warning)}", file=sys.stderr)
    return _Estimated(recording, found, settings)


def _parse_names(pairs: list[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for pair in pairs:
        here, _, there = (part.strip() for part in pair.partition("="))
        if not (here and there) or here in names:
            raise InputError(f"--same takes NAME=NAME, once for each PMU, and not {pair!r}")
        names[here] = there
    return names


def _print_estimate(estimated: _Estimated, json: bool, report: Path | None) -> None:
    from modewatch.console.report import render_span_report
    from modewatch.console.report.page import describe_replacement
    from modewatch.console.report.span import describe_other_events

    recording, found, settings = estimated
    if report:
        replaced = describe_replacement(report, recording)
        with open_replacement(report) as file:
            file.write(render_span_report(recording, found, settings).encode())
        if replaced:
            print(plain(replaced), file=sys.stderr)
    if json:
        sys.stdout.buffer.write(msgspec.json.encode(found.modes) + b"\n")
    else:
        _print_modes(recording, found, settings)
    _print_notes(found.notes, json)
    if not json:
        if others := describe_other_events(recording, found):
            print("Other events, which --start and --end can choose:", *others, sep="\n  ")
        if report:
            print(f"Wrote {plain(str(report))}")


def _print_modes(recording: Recording, found: "SpanRecords", settings: Settings) -> None:
    from modewatch.console.printing.ambient_span import describe_metering, summarise_metered
    from modewatch.console.printing.summary import Summary, print_table
    from modewatch.console.report.span import HEADINGS, describe_fit, describe_span, mode_rows

    print(plain(f"{recording.name}: {describe_span(recording, found)}"))
    is_metered = found.ambient_s is not None
    if not found.modes:
        if found.quiet:
            print("No oscillation stands out from the noise in this span.")
        else:
            print("No mode could be estimated, but this span is not quiet.")
        if is_metered:
            print(describe_metering(found, settings))
    elif is_metered:
        print_table(summarise_metered(found), unbroken_columns=3)
        print(f"± is one standard deviation. {describe_metering(found, settings)}")
    else:
        print_table(Summary(HEADINGS, mode_rows(found)), unbroken_columns=3)
        print(f"± is one standard deviation. {describe_fit(found, settings.estimate)}")
        if len(recording.windows) >= 2 * settings.ambient.least_s:
            print("For the ambient modes instead, use --method ambient.")


def _print_comparison(a: _Estimated, b: _Estimated, names: dict[str, str], json: bool) -> None:
    from modewatch.console.printing.comparison import describe_comparison, summarise_comparison
    from modewatch.console.printing.summary import print_table
    from modewatch.console.report.span import describe_span
    from modewatch.estimation.span.comparison import compare_spans

    comparison = compare_spans(a.found, b.found, names)
    sides = {"A": a, "B": b}
    if json:
        sys.stdout.buffer.write(msgspec.json.encode(comparison) + b"\n")
    else:
        for label, (recording, found, _) in sides.items():
            kind = ", ambient" * (found.ambient_s is not None)
            print(plain(f"{label} is {recording.name}: {describe_span(recording, found)}{kind}"))
        print(describe_comparison(comparison))
        for table in summarise_comparison(comparison):
            print_table(table, unbroken_columns=1)
            for remark in table.remarks:
                print(remark)
    own = [f"{label}: {note}" for label, side in sides.items() for note in side.found.notes]
    _print_notes([*own, *comparison.notes], json)


def _print_notes(notes: Iterable[str], json: bool) -> None:
    for note in notes:
        print(f"Note: {plain(note)}", file=sys.stderr if json else sys.stdout)
