"""What a replay prints."""

from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.progress import Progress
from rich.table import Table

from modewatch.connectors.recording import Recording
from modewatch.console.printing.terminal import plain, terminal
from modewatch.console.report import sources, verdict_sentence
from modewatch.console.report.contents import ModeHistory, gather_contents
from modewatch.console.wording import (
    Clock,
    format_amount,
    format_count,
    format_duration,
    format_percent,
    format_uncertain_percent,
)
from modewatch.estimation.monitor.network_step import WindowRecords
from modewatch.schemas.records import AlarmRecord, ModeRecord, NetworkStatus

_MODES_SHOWN = 8
_ALARM_RECORDS_SHOWN = 40


def print_recording(recording: Recording) -> None:
    pmus = format_count(len({block.pmu for block in recording.blocks}), "PMU")
    rates = ", ".join(f"{r:g}" for r in sorted({block.rate_hz for block in recording.blocks}))
    length = format_duration(len(recording.windows))
    print(plain(f"{recording.name}: {pmus}, {rates} frames/s, {length}"))
    for warning in recording.warnings:
        print(f"Warning: {plain(warning)}")


def show_progress(findings: Iterable[WindowRecords], windows: range) -> Iterator[WindowRecords]:
    """Shows a bar on a terminal. A log gets a line for each tenth of a run that is long."""
    console = terminal(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task, tenths = bar.add_task("Replaying", total=len(windows)), 0
        for found in findings:
            done = found.status.time - windows.start
            bar.update(task, completed=done)
            if (
                not console.is_terminal
                and len(windows) > 1000
                and done >= (tenths + 1) * len(windows) / 10
            ):
                tenths += 1
                console.print(f"Replayed {10 * tenths}%")
            yield found


def print_findings(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
) -> None:
    findings = gather_contents(recording, modes, alarms, statuses)
    if findings.tracks:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for heading in ("Mode", "Damping", "Seen", "Largest swing (peak)"):
            table.add_column(heading, overflow="fold")
        for track in findings.tracks[:_MODES_SHOWN]:
            seen = findings.clock.span(track.records[0].time, track.records[-1].time)
            cells = (
                _frequency(track.typical),
                _damping(track),
                seen + " *" * track.brief,
                _swing(track),
            )
            table.add_row(*map(plain, cells))
        terminal().print(table)
        if any(track.brief for track in findings.tracks[:_MODES_SHOWN]):
            print(
                "* Too brief to judge: for a few seconds, noise can make any mode look undamped.\n"
            )
        if (others := len(findings.tracks) - _MODES_SHOWN) > 0:
            print(f"and {format_count(others, 'smaller mode')}\n")
    if findings.ambient:
        _print_ambient(findings.lasting_ambient, findings.clock)
    for alarm in alarms[:_ALARM_RECORDS_SHOWN]:
        when = findings.clock.moment(alarm.time)
        print(f"{when:>8}  {alarm.state:<7}  {alarm.severity.upper():<8}  {plain(alarm.message)}")
    if (others := len(alarms) - _ALARM_RECORDS_SHOWN) > 0:
        print(f"and {format_count(others, 'more alarm record')}")
    for case in sources.cases(findings):
        print(f"\nThe {case.label} oscillation. {plain(case.cause)}")
        print("Its likely sources:" if case.ranked else f"No source is named, as {case.why_none}.")
        for place, share in case.ranked:
            print(plain(f"{share:>6.0%}  {place}"))
    print(f"\n{plain(verdict_sentence(recording, modes, alarms, statuses))}")


def _print_ambient(tracks: list[ModeHistory], clock: Clock) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("Mode in background noise", "Last damping", "Lowest", "Seen"):
        table.add_column(heading, overflow="fold")
    for track in tracks:
        last, lowest = track.last, min(record.damping_ratio_pct for record in track.records)
        damping = format_uncertain_percent(last.damping_ratio_pct, last.damping_ratio_std_pct)
        seen = clock.span(track.first.time, last.time)
        table.add_row(*map(plain, (_frequency(last), damping, format_percent(lowest), seen)))
    terminal().print(table)


def _frequency(mode: ModeRecord) -> str:
    return f"{mode.name or ''} {mode.frequency_hz:.3f} Hz".strip()


def _damping(track: ModeHistory) -> str:
    mode = track.typical
    return f"{mode.damping_ratio_pct:.2f} ± {max(mode.damping_ratio_std_pct, 0.01):.2f}%"


def _swing(track: ModeHistory) -> str:
    if not track.peak:
        return ""
    entry = track.peak.shape[0]
    return f"{format_amount(entry.amplitude, entry.unit)} at {entry.pmu}"
