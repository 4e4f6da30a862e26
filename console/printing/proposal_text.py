"""Proposed settings are written as TOML here, each with its evidence in a comment."""

from collections.abc import Iterator, Sequence

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.recording import RecordingOutline
from modewatch.console.printing.settings_text import format_value, settings_text, write_comment
from modewatch.console.printing.summary import describe_recording
from modewatch.console.wording import (
    Clock,
    format_count,
    format_duration,
    format_number,
    format_peak,
    format_percent,
)
from modewatch.pipelines.archives.commissioning import AlarmChanges, Proposal
from modewatch.pipelines.archives.evidence import ArchiveEvidence
from modewatch.pipelines.archives.proposed_limits import (
    RMS_FACTOR,
    SWELL_FACTOR,
    ExceptionProposal,
    LimitBasis,
    LimitProposal,
    name_signal,
)
from modewatch.pipelines.archives.proposed_modes import ModeProposal, ObservedMode
from modewatch.schemas.settings.section import Section

_MOST_ALARMS_LISTED = 50
_DAY_S = 86400
_UNITS = {"mhz": " mHz", "voltage_pct": "%", "deg": " deg"}  # power is in its channel's unit
_BASES: dict[LimitBasis, str] = {
    "background": "",
    "swells": f" Its limit is {SWELL_FACTOR:g} times that, or its modes alone would raise alarms.",
    "lowest": " The general limit serves.",
    "highest": " Its limit is the highest that is proposed, so that a large oscillation alarms.",
    "alarm": " Its limit is no higher, since it led an alarm in the archive.",
}


def proposal_text(
    proposal: Proposal, changes: AlarmChanges, evidence: ArchiveEvidence, source: RecordingOutline
) -> str:
    """Return TOML that loads as `proposal.apply()`."""
    clock = Clock.of(source)
    lines = [
        *_write_origin(proposal, evidence, source, clock),
        *_write_changes(changes, clock),
        *_write_doubts(proposal),
        "",
        settings_text(proposal.given, brief=True).rstrip("\n"),
        *_write_modes(proposal.modes, clock),
        *_write_limits(proposal.limits),
        *_write_exceptions(proposal),
    ]
    return "\n".join(lines) + "\n"


def describe_changes(changes: AlarmChanges) -> str:
    return (
        f"On this archive the proposed settings add {format_count(len(changes.added), 'alarm')},"
        f" remove {len(changes.removed):,} and keep {len(changes.kept):,}."
    )


def _write_origin(
    proposal: Proposal, evidence: ArchiveEvidence, source: RecordingOutline, clock: Clock
) -> Iterator[str]:
    yield from write_comment(
        f"`modewatch commission` proposed these settings from {describe_recording(source)}, from"
        f" {clock.full(clock.start_s)} to {clock.full(clock.end_s)}. The settings that it was given"
        " come first, unchanged, and its proposals follow them."
    )
    if evidence.watched_s < _DAY_S:
        yield from write_comment(
            f"The archive has only {format_duration(evidence.watched_s)} of data. Modes and"
            " backgrounds change with the load, so a day or more gives sounder settings."
        )
    if proposal.given.grid.terminals or proposal.given.grid.model:
        yield from write_comment("The paths in [grid] are absolute, so this file can be moved.")
    for warning in source.warnings:
        yield from write_comment(f"Warning: {warning}")


def _write_changes(changes: AlarmChanges, clock: Clock) -> Iterator[str]:
    yield from _write_heading("Alarms", describe_changes(changes))
    for change, events in zip(("Added", "Removed", "Kept"), changes, strict=True):
        for event in events[:_MOST_ALARMS_LISTED]:
            yield from write_comment(f"- {change}: {_describe_alarm(event, clock)}")
        if rest := len(events[_MOST_ALARMS_LISTED:]):
            yield from write_comment(f"- {change}: {rest:,} more")


def _describe_alarm(event: GridEvent, clock: Clock) -> str:
    what = "low ambient damping" if event.kind == "ambient" else "an oscillation"
    peak = f", {format_peak(event.peak)}" if event.peak else ""
    return (
        f"{clock.full(event.start_s)}, {what} at {event.frequency_hz:.2f} Hz{peak},"
        f" {event.priority} priority"
    )


def _write_doubts(proposal: Proposal) -> Iterator[str]:
    advice = "Check these before you rely on them." if proposal.doubts else "None was found."
    yield from _write_heading("Doubtful channels", advice)
    for doubt in proposal.doubts:
        yield from write_comment(f"- {doubt.name}: {doubt.reason}")


def _write_modes(modes: Sequence[ModeProposal], clock: Clock) -> Iterator[str]:
    advice = "Give them your own names. Each keeps the damping levels of [alarms]."
    yield from _write_heading("Proposed modes", advice if modes else "No lasting mode was found.")
    for known, observed, is_new in modes:
        yield ""
        for number, mode in enumerate(observed):
            opening = "A second mode shares this range. " if number else ""
            yield from write_comment(opening + _describe_mode(mode, clock))
        if is_new:
            yield from _write_table("known_modes", known)
        else:
            yield from write_comment(f'Your settings name it "{known.name}" already.')


def _describe_mode(mode: ObservedMode, clock: Clock) -> str:
    (low_hz, high_hz), strongest = mode.range_hz, mode.strongest
    text = (
        f"It was measured for {format_duration(mode.summary.measured_s)}, mostly at {low_hz:.3f} to"
        f" {high_hz:.3f} Hz, with a median damping of {format_percent(mode.damping_ratio_pct)}."
    )
    if strongest:
        text += f" It is strongest in {strongest.pmu} {strongest.channel}."
    if weakest := mode.weakest:
        text += (
            f" Its damping fell to {format_percent(weakest.damping_ratio_pct)} at"
            f" {clock.full(weakest.time)}, which is under its alert level."
        )
    return text + " It raised an alert." * mode.has_alerted


def _write_limits(limits: Sequence[LimitProposal]) -> Iterator[str]:
    yield from _write_heading(
        "Proposed limits",
        f"The least amplitude for an alarm is {RMS_FACTOR:g} times the signal's background, which"
        " is its median RMS in its strongest band, without steady lines. It is never under the"
        " general limit of [alarms], whose levels for medium and high priority are kept too. A"
        " signal that is not listed keeps its limits.",
    )
    for limit in limits:
        background, (low_hz, high_hz) = limit.background, limit.background.band_hz
        band = (
            f"at {low_hz:g} to {high_hz:g} Hz" if high_hz < float("inf") else f"over {low_hz:g} Hz"
        )
        text = (
            f"{name_signal(limit.signal)}: {_format_level(background.rms, limit)} RMS {band},"
            f" in {background.spans} spans of 2 min."
        )
        text += _BASES[limit.basis]
        if not limit.rule:
            text += f" That suggests {limit.unit} = {format_value(limit.levels)}, but "
            if limit.given:
                text += f'your rule for "{limit.given.where}" is kept.'
            else:
                text += "a rule for this name would also match other signals."
        yield ""
        yield from write_comment(text)
        yield from _write_table("limits", limit.rule) if limit.rule else ()


def _write_exceptions(proposal: Proposal) -> Iterator[str]:
    advice = (
        "Find out what makes each line. To accept one as harmless, remove the # from its table and"
        " say why. Each expires a year after the archive ends. The alarms above do not count them."
    )
    if proposal.smaller_lines:
        advice += f" This list leaves out {format_count(proposal.smaller_lines, 'smaller line')}."
    nothing = "No new steady spectral line was found."
    yield from _write_heading("Proposed exceptions", advice if proposal.exceptions else nothing)
    for own in proposal.exceptions:
        yield ""
        yield from write_comment(_describe_line(own, proposal.modes))
        yield from (f"#{line}" for line in _write_table("exceptions", own.exception))


def _describe_line(proposal: ExceptionProposal, modes: Sequence[ModeProposal]) -> str:
    exception, signal, _, line, (least, medium, _) = proposal
    text = (
        f"{name_signal(signal)} has a steady line of ±{_format_level(line.amplitude, proposal)} at"
        f" {line.frequency_hz:.3f} Hz in {line.presence:.0%} of the spans."
    )
    if line.amplitude >= medium:
        text += " That is large enough for medium priority, and may not be harmless."
    elif line.high_amplitude < least:
        text += f" That is under its limit of ±{_format_level(least, proposal)}."
    for mode in modes:
        if abs(mode.known.frequency_hz - exception.frequency_hz) <= exception.tolerance_hz:
            text += f' Under its ceiling, this exception would also silence "{mode.known.name}".'
    return text


def _write_heading(title: str, text: str) -> list[str]:
    return ["", f"# --- {title} ---", *write_comment(text)]


def _write_table(name: str, section: Section) -> list[str]:
    values = section.model_dump(exclude_none=True)
    return [f"[[{name}]]", *(f"{key} = {format_value(value)}" for key, value in values.items())]


def _format_level(value: float, own: LimitProposal | ExceptionProposal) -> str:
    return format_number(value, 2) + _UNITS.get(own.unit, f" {own.signal.channel.unit}")
