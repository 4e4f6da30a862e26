"""A replay is summarised here in lines and tables, for a terminal or a notebook."""

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from rich import box
from rich.table import Table

from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.console.printing.terminal import plain, say, terminal
from modewatch.console.report import exceptions, notices, sources
from modewatch.console.report.basis import ReportBasis
from modewatch.console.report.contents import ModeHistory, ReportContents, gather_contents
from modewatch.console.report.long.overview import Overview
from modewatch.console.report.verdict import Headline, compose_headline
from modewatch.console.wording import (
    format_count,
    format_duration,
    format_peak,
    format_percent,
    format_uncertain_percent,
)
from modewatch.schemas.records import AlarmRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings

_MODES_SHOWN = 8
_EVENTS_SHOWN = 20
_ALARM_RECORDS_SHOWN = 40


class Summary(NamedTuple):
    """A summary is a table of text, with any remarks that belong under it."""

    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    remarks: Sequence[str] = ()


def describe_recording(recording: RecordingOutline) -> str:
    pmus = format_count(len({pmu.pmu for pmu in recording.fleet}), "PMU")
    rates = ", ".join(f"{r:g}" for r in sorted({pmu.rate_hz for pmu in recording.fleet}))
    length = format_duration(len(recording.windows))
    return f"{recording.name}: {pmus}, {rates} frames/s, {length}"


def print_recording(recording: RecordingOutline) -> None:
    say(describe_recording(recording))
    print_warnings(recording.warnings)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def print_records(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
    settings: Settings | None = None,
) -> None:
    print_contents(gather_contents(recording, modes, alarms, statuses, settings))


def print_contents(contents: ReportContents) -> None:
    """The headline comes last, since that is what stays on the screen."""
    for summary in (
        summarise_modes(contents),
        summarise_ambient(contents),
        summarise_events(contents),
        summarise_exceptions(contents),
    ):
        _print_summary(summary)
    alarm_summary = summarise_alarms(contents)
    for when, state, priority, _, message in alarm_summary.rows:
        print(f"{when:>8}  {state:<7}  {priority:<6}  {plain(message)}")
    for remark in alarm_summary.remarks:
        print(remark)
    noticed = summarise_notices(contents)
    if noticed.rows:
        print("\nNotices, which are not alarms:")
    for when, title, message in noticed.rows:
        print(f"  {when}  {title}: {plain(message)}")
    for remark in noticed.remarks:
        print(remark)
    for facts, *rankings in sources.cases(contents):
        if facts is not contents.facts_of(contents.rank_events()[0]):  # the headline has those
            print(f"\nThe {facts.frequency} oscillation, raised at {facts.raised}:")
            print(plain(f"  Source  {facts.describe_source()}"))
            print(plain(f"  Cause   {facts.describe_cause()}"))
        headings = "The model points to", f"The energy at {facts.frequency} comes from"
        for heading, rows in zip(headings, rankings, strict=True):
            if rows:
                shares = (plain(f"{share:>6.0%}  {place}") for place, share in rows)
                print(f"\n{heading}:", *shares, sep="\n")
    _print_headline(compose_headline(contents))


def _print_headline(headline: Headline) -> None:
    print(f"\n{plain(headline.sentence)}")
    facts = [*headline.facts, *headline.limits]
    width = max((len(fact.label) for fact in facts), default=0)
    for label, text in facts:
        print(f"  {label:<{width}}  {plain(text)}")


def print_overview(overview: Overview) -> None:
    modes = [
        (
            mode.label,
            format_percent(mode.find_percentile(50)),
            format_percent(mode.damping_pct[mode.lowest]),
            f"{len(mode.damping_pct):,}",
        )
        for mode in overview.ambient
    ]
    if modes:
        headings = "Mode in background noise", "Median damping", "Lowest hour", "Hours seen"
        print_table(Summary(headings, modes))
    for summary in summarise_events(overview), summarise_exceptions(overview):
        _print_summary(summary)
    _print_headline(overview.headline)


def _print_summary(summary: Summary) -> None:
    if summary.rows:
        print_table(summary)
    if summary.remarks:
        print(*map(plain, summary.remarks), "", sep="\n")


def summarise_modes(contents: ReportContents) -> Summary:
    shown, rows, remarks = contents.tracks[:_MODES_SHOWN], [], []
    for track in shown:
        seen = contents.clock.span(track.first.time, track.last.time) + " *" * track.brief
        rows.append(
            (
                _format_frequency(track.typical),
                _format_damping(track),
                seen,
                format_peak(track.largest),
            )
        )
    remarks += [f"{_format_frequency(t.typical)}: {t.remark}" for t in shown if t.remark]
    if any(track.brief for track in shown):
        remarks.append(
            "* Too brief to judge: for a few seconds, noise can make any mode look undamped."
        )
    remarks += _mention_rest(len(contents.tracks) - len(shown), "smaller mode")
    return Summary(("Mode", "Damping", "Seen", "Largest amplitude"), rows, remarks)


def summarise_ambient(contents: ReportContents) -> Summary:
    rows = []
    for track in contents.lasting_ambient:
        last, lowest = track.last, min(record.damping_ratio_pct for record in track.records)
        damping = format_uncertain_percent(last.damping_ratio_pct, last.damping_ratio_std_pct)
        seen = contents.clock.span(track.first.time, last.time)
        rows.append((_format_frequency(last), damping, format_percent(lowest), seen))
    return Summary(("Mode in background noise", "Last damping", "Lowest", "Seen"), rows)


def summarise_events(basis: ReportBasis) -> Summary:
    listed = map(basis.facts_of, basis.pick_worst(_EVENTS_SHOWN))
    rows = [(e.frequency, e.priority, e.damping, e.raised, e.lasted, e.peak) for e in listed]
    remarks = _mention_rest(len(basis.events) - len(rows), "less urgent alarm")
    return Summary(("Alarm", "Priority", "Damping", "Raised", "Lasted", "Peak"), rows, remarks)


def summarise_exceptions(basis: ReportBasis) -> Summary:
    return Summary(exceptions.HEADINGS, [use.list_cells(basis.clock) for use in basis.exceptions])


def summarise_alarms(contents: ReportContents) -> Summary:
    records = (record for event in contents.events for record in event.lead.records)
    alarms = sorted(records, key=attrgetter("time"))
    rows = [
        (
            contents.clock.moment(alarm.time),
            alarm.state,
            alarm.priority,
            format_peak(alarm.peak),
            alarm.message,
        )
        for alarm in alarms[:_ALARM_RECORDS_SHOWN]
    ]
    remarks = _mention_rest(len(alarms) - len(rows), "more alarm record")
    return Summary(("Time", "State", "Priority", "Peak so far", "Message"), rows, remarks)


def summarise_notices(contents: ReportContents) -> Summary:
    rows, others = notices.list_notices(contents)
    remarks = _mention_rest(others, "later notice")
    cells = [(row.when, row.title, row.message) for row in rows]
    return Summary(("Time", "Notice (not an alarm)", "Message"), cells, remarks)


def print_table(summary: Summary, unbroken_columns: int = 0) -> None:
    """The first `unbroken_columns` never wrap, and the table is set closer to make space."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=bool(unbroken_columns))
    for nth, heading in enumerate(summary.headings):
        table.add_column(heading, overflow="fold", no_wrap=nth < unbroken_columns)
    for row in summary.rows:
        table.add_row(*map(plain, row))
    terminal().print(table)


def _mention_rest(count: int, noun: str) -> list[str]:
    return [f"and {format_count(count, noun)}"] if count else []


def _format_frequency(mode: ModeRecord) -> str:
    return f"{mode.name or ''} {mode.frequency_hz:.3f} Hz".strip()


def _format_damping(track: ModeHistory) -> str:
    mode = track.typical
    return f"{mode.damping_ratio_pct:.2f} ± {max(mode.damping_ratio_std_pct, 0.01):.2f}%"
