"""The headline that opens a report, and the labelled facts under it, are composed here."""

from collections.abc import Sequence
from typing import NamedTuple

from modewatch.connectors.recording import Recording
from modewatch.console.report.basis import ReportBasis
from modewatch.console.report.contents import ReportContents, gather_contents
from modewatch.console.report.exceptions import describe_uses
from modewatch.console.report.facts import Fact
from modewatch.console.report.statuses import UNKNOWN, UNRECORDED_PRIORITY
from modewatch.console.wording import (
    format_count,
    format_duration,
    format_percent,
    format_range,
    format_uncertain_percent,
    name_alarm,
)
from modewatch.schemas.records import AlarmRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import describe_grid


class Headline(NamedTuple):
    level: str  # a priority, "healthy", "unknown", "assessing", or "estimate" where none was sought
    title: str
    detail: str
    facts: Sequence[Fact] = ()  # of what was found
    limits: Sequence[Fact] = ()  # of what the verdict covers

    @property
    def sentence(self) -> str:
        return f"{self.title}: {self.detail}."

    @property
    def with_limits(self) -> str:
        """Return the text for a place that shows no facts, where the limits must not be lost."""
        return " ".join([self.sentence, *(f"{label}: {text}." for label, text in self.limits)])


def verdict_sentence(
    recording: Recording,
    modes: Sequence[ModeRecord],
    alarms: Sequence[AlarmRecord],
    statuses: Sequence[NetworkStatus],
    settings: Settings | None = None,
) -> str:
    """Give the headline and what it does not cover. It holds PMU names as given, unescaped."""
    contents = gather_contents(recording, modes, alarms, statuses, settings)
    return compose_headline(contents).with_limits


def compose_headline(contents: ReportContents) -> Headline:
    if not contents.monitored:
        detail = _main_mode(contents) or "no mode was found"
        return Headline("estimate", "Estimate", detail, limits=_list_limits(contents))
    headline = compose_verdict(contents, _describe_modes(contents))
    if contents.events or not (ambient := _describe_ambient(contents)):
        return headline
    return headline._replace(facts=[*headline.facts, Fact("Ambient damping", ambient)])


def compose_verdict(basis: ReportBasis, found: str = "") -> Headline:
    """`found` says in a clause what was seen, in case nothing was raised."""
    headline = _announce_event(basis) if basis.events else _announce_quiet(basis, found)
    return headline._replace(limits=_list_limits(basis))


def _announce_event(basis: ReportBasis) -> Headline:
    facts = basis.facts_of(basis.rank_events()[0])
    labelled = facts.list_labelled()
    if others := len(basis.events) - 1:
        rest = "open during this span" if basis.excerpt else "none of higher priority"
        labelled.append(Fact("Other alarms", f"{others:,}, {rest}"))
    return Headline(facts.priority, name_alarm(facts.priority), facts.subject, labelled)


def _announce_quiet(basis: ReportBasis, found: str) -> Headline:
    """Whatever could hide an oscillation is said in the headline itself."""
    facts = [Fact("Modes", found)] if found else []
    if any(basis.tally.find_worst(slot) > UNKNOWN for slot in basis.tally.slots):
        detail = "the monitor listed an open alarm, whose records are not here"
        return Headline(UNRECORDED_PRIORITY, name_alarm(UNRECORDED_PRIORITY), detail, facts)
    if basis.unjudged_s == len(basis.recording.windows):
        return Headline("unknown", "Unknown", "nothing could be judged, so this is no all-clear")
    # A damaged file leaves no gap if it was the first or the last.
    if basis.unjudged_s > basis.start_up_s or basis.recording.damaged:
        detail = "no alarm was raised, but not all of the recording could be judged"
        return Headline("unknown", "Partly unknown", detail, facts)
    if basis.tally.ends_assessing:
        detail = "nothing had been raised by the end, but this is no all-clear"
        return Headline("assessing", "Still assessing", detail, facts)
    but = ", but not every signal was watched" if _list_unwatched(basis) else ""
    return Headline("healthy", "No alarm", f"{found or 'nothing was raised'}{but}")


def _list_limits(basis: ReportBasis) -> list[Fact]:
    unjudged, total = map(format_duration, (basis.unjudged_s, len(basis.recording.windows)))
    gaps = []
    if basis.unjudged_s and basis.tally.slots:
        which = "at the start" if basis.unjudged_s == basis.start_up_s else f"of {total}"
        gaps.append(f"{unjudged} {which} could not be judged")
    gaps += _list_unwatched(basis)
    if damaged := basis.recording.damaged:
        gaps.append(f"{format_count(len(damaged), 'damaged file')} went unread")
    if basis.tally.ends_assessing:
        gaps.append("the recording ended while a disturbance was still being assessed")
    notices = sum(kind != "disturbance" for kind, _ in basis.tally.notices)
    limits = {
        "Coverage": "; ".join(gaps),
        "Exceptions": describe_uses(basis.exceptions, basis.clock),
        "Range watched": _describe_range(basis),
        "Notices": f"{notices:,} to read" if notices else "",
    }
    return [Fact(label, text) for label, text in limits.items() if text]


def _list_unwatched(basis: ReportBasis) -> list[str]:
    clauses = []
    if unwatched := basis.tally.most_pmus_unwatched:
        clauses.append(f"up to {format_count(unwatched, 'PMU')} at a time went unwatched")
    if basis.tally.slots and (termless := _list_termless_signals(basis)):
        clauses.append(f"{', '.join(termless)} went unwatched, as no term was in the recording")
    return clauses


def _list_termless_signals(basis: ReportBasis) -> list[str]:
    """No status counts a signal of the user's own until one of its terms is heard."""
    grid = describe_grid(basis.settings)
    heard = {own for pmu in basis.recording.fleet for own in grid.list_signals_from(pmu.pmu)}
    return [own.name for own in grid.signals if own not in heard]


def _describe_range(basis: ReportBasis) -> str:
    """Say what was watched, and why it is less than the settings ask, if it is."""
    if not (reached := basis.tally.range_hz):
        return ""
    (low_hz, high_hz), asked = reached, basis.settings.detection
    if low_hz >= high_hz:
        return "no frequency in every network"
    if asked.only_known_modes:
        return f"only the known modes, within {format_range(*reached)}"
    words = format_range(*reached)
    if low_hz > 1.01 * asked.min_hz:
        words += f" (too little unbroken data to reach {asked.min_hz:g} Hz)"
    if high_hz < 0.99 * asked.max_rate_share * max(pmu.rate_hz for pmu in basis.recording.fleet):
        words += " (some PMUs send too few frames to show more)"
    elif high_hz < basis.settings.ambient.max_hz:
        words += " (the frame rate is too low to show faster oscillations)"
    return words


def _describe_modes(contents: ReportContents) -> str:
    is_masked = any(use.is_in_force(contents.clock) for use in contents.exceptions)
    which = "no oscillation outside the exceptions" if is_masked else "no oscillation"
    return _main_mode(contents) or f"{which} stood out from the background"


def _describe_ambient(contents: ReportContents) -> str:
    if not (ambient := contents.lasting_ambient):
        return ""
    track = min(ambient, key=lambda t: t.last.damping_ratio_pct + t.last.damping_ratio_std_pct)
    damping = format_uncertain_percent(
        track.last.damping_ratio_pct, track.last.damping_ratio_std_pct
    )
    among = f", the lowest of {len(ambient)} modes" if ambient[1:] else ""
    return f"last {damping} at {track.label}{among}"


def _main_mode(contents: ReportContents) -> str:
    if not contents.tracks:
        return ""
    track, count = contents.tracks[0], len(contents.tracks)
    noun = "oscillation" if contents.ambient else "mode"
    which = (
        f"the only {noun} found" if count == 1 else f"the largest of {format_count(count, noun)}"
    )
    damping = format_percent(track.typical.damping_ratio_pct)
    brief = f", seen for only {len(track.records)} s" if contents.monitored and track.brief else ""
    remark = track.remark.rstrip(".")
    remark = f" ({remark[0].lower()}{remark[1:]})" if remark else ""
    return f"{which} was {track.label}, with {damping} damping{brief}{remark}"
