"""Limits and standing exceptions are proposed here, from each signal's background and lines."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from modewatch.connectors.clock_times import is_dated
from modewatch.estimation.span.background import (
    LINE_REACH,
    SignalBackground,
    SteadyLine,
    find_scale,
    find_steady_lines,
)
from modewatch.pipelines.archives.evidence import ArchiveEvidence
from modewatch.pipelines.archives.output import MODES, read_lines
from modewatch.schemas.estimates import Signal
from modewatch.schemas.limits import express_threshold, find_limit_unit, find_rule
from modewatch.schemas.records import ModeRecord
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.grid import LimitRule, LimitUnit, StandingException
from modewatch.schemas.substations import describe_grid

# The mode meter alerts from two thirds of a limit. At twice the RMS, that is just under the
# amplitude of a mode that makes up the whole background, so such a mode can still alert.
RMS_FACTOR = 2.0
# Modes that noise excites swell to this many times their RMS for a few cycles. Where that is over
# the general amplitude limit, which takes no account of noise, the signal's limit must be over it.
SWELL_FACTOR = 4.0
# A limit is not raised to over this share of an amplitude that raised an alarm.
_ALARM_SHARE = 1 / 3
_CEILING_FACTOR = 1.5
_EXCEPTION_S = 365 * 86400
# The meter reads a line's damping as less than this. With more, an alert is of a mode of the grid.
_LINE_DAMPING_PCT = 1.0
MOST_LINES = 20

# What set a limit: its background's RMS or swells, a bound below or above, or an alarm.
LimitBasis = Literal["background", "swells", "lowest", "highest", "alarm"]


class LimitProposal(NamedTuple):
    signal: Signal
    unit: LimitUnit
    background: SignalBackground
    levels: tuple[float, float, float]
    basis: LimitBasis
    rule: LimitRule | None  # None if the signal has a rule already, or no name of its own
    given: LimitRule | None  # the rule that it has already


class ExceptionProposal(NamedTuple):
    exception: StandingException
    signal: Signal  # where the line is strongest, at that place
    unit: LimitUnit
    line: SteadyLine
    levels: tuple[float, float, float]  # of that signal


class _Alarmed(NamedTuple):
    amplitude: float  # in the signal's own unit
    is_alert: bool  # of the mode meter


class _Sighting(NamedTuple):
    size: float  # in general detection thresholds
    line: SteadyLine
    limit: LimitProposal


class PlaceNames:
    """This words a `where` so that it matches the signals that are meant, and no others."""

    def __init__(self, signals: Iterable[Signal], settings: Settings) -> None:
        grid = describe_grid(settings)
        self._owners: dict[str, set[Signal]] = defaultdict(set)
        for signal in signals:
            station = grid.substation_of(signal.pmu)
            terminal = grid.list_names(signal.pmu, signal.channel.line)
            for name in name_signal(signal), *terminal, station, grid.area_of(station):
                self._owners[name].add(signal)

    def find(self, name: str, pmu: str) -> str | None:
        """Return None if the name is also that of a signal or a place beyond this PMU."""
        where = re.sub(r"[*?[]", r"[\g<0>]", name)
        matched = self._owners.get(name, set()) | self._owners.get(where, set())
        return where if where.strip() and all(own.pmu == pmu for own in matched) else None


def name_signal(signal: Signal) -> str:
    return f"{signal.pmu} {signal.channel.name}"


def propose_limits(
    evidence: ArchiveEvidence, folder: Path, settings: Settings
) -> list[LimitProposal]:
    """Return one for each signal that can have limits, and has a background."""
    grid, places = describe_grid(settings), PlaceNames(evidence.signals, settings)
    alarmed = _find_alarmed_amplitudes(evidence, folder)
    proposals: dict[tuple[str, str, LimitUnit], LimitProposal] = {}
    for signal in evidence.signals:
        unit, background = find_limit_unit(signal.channel), evidence.find_background(signal)
        if not (unit and background):
            continue
        led = alarmed[signal.pmu, signal.channel.name]
        levels, basis = _choose_levels(background, led, unit, settings)
        given, _ = find_rule(signal, grid) or (None, None)
        where = None if given else places.find(name_signal(signal), signal.pmu)
        rule = LimitRule.model_validate({"where": where, unit: levels}) if where else None
        # A signal whose channel changed within the archive is here twice, and takes one rule.
        key = signal.pmu, signal.channel.name, unit
        if key not in proposals or levels < proposals[key].levels:
            proposals[key] = LimitProposal(signal, unit, background, levels, basis, rule, given)
    return list(proposals.values())


def _find_alarmed_amplitudes(
    evidence: ArchiveEvidence, folder: Path
) -> dict[tuple[str, str], list[_Alarmed]]:
    """Return the alarms that each signal led. An alert's amplitude is in its mode's record."""
    found = defaultdict(list)
    for event in evidence.events:
        if peak := event.peak:
            found[peak.pmu, peak.channel].append(_Alarmed(peak.amplitude, is_alert=False))
            continue
        for record in read_lines(folder / MODES, ModeRecord, event.start_s - 1):
            if record.time > event.start_s:
                break
            if record.mode_id == event.first.mode_id and record.shape:
                lead = record.shape[0]
                found[lead.pmu, lead.channel].append(_Alarmed(lead.amplitude, is_alert=True))
    return found


def _choose_levels(
    background: SignalBackground, led: Sequence[_Alarmed], unit: LimitUnit, settings: Settings
) -> tuple[tuple[float, float, float], LimitBasis]:
    """No limit is under the general one, since a real grid's faint lines come and go under it.

    The priorities keep their general levels: what matters does not depend on the noise.
    """
    alarms, threshold = settings.alarms, express_threshold(unit, settings.floors)
    general, amplitude_limit = alarms.floors * threshold, alarms.amplitude_limit * threshold
    medium, high = alarms.medium_floors * threshold, alarms.high_floors * threshold
    sizes = [(own.amplitude * find_scale(unit, background.level), own.is_alert) for own in led]
    swell = SWELL_FACTOR * background.rms
    choices: dict[LimitBasis, float]
    if background.is_electromechanical and swell > amplitude_limit:
        choices = {"swells": _round(swell), "highest": high}
        sizes = [(size, is_alert) for size, is_alert in sizes if size > swell or is_alert]
    else:
        usual = _round(RMS_FACTOR * background.rms)
        choices = {"background": usual, "highest": min(medium, amplitude_limit)}
    if sizes:
        choices["alarm"] = _round(_ALARM_SHARE * min(size for size, _ in sizes))
    basis = min(choices, key=choices.__getitem__)
    least = max(choices[basis], general)
    levels = _round(least, 6), _round(max(medium, least), 6), _round(max(high, least), 6)
    return levels, "lowest" if least == general and basis != "alarm" else basis


def propose_exceptions(
    evidence: ArchiveEvidence, limits: Sequence[LimitProposal], settings: Settings
) -> tuple[list[ExceptionProposal], int]:
    """Return those of the largest lines, and how many smaller lines are left out."""
    lines = _group_lines(evidence, limits, settings)
    places, proposals = PlaceNames(evidence.signals, settings), []
    until: date | float = evidence.end_s + _EXCEPTION_S
    if is_dated(evidence.end_s):
        until = datetime.fromtimestamp(evidence.end_s + _EXCEPTION_S, UTC).date()
    frequencies_hz = [_round(own[0].line.frequency_hz, 4) for own in lines]
    for hz, sightings in zip(frequencies_hz, lines[:MOST_LINES], strict=False):
        # Two exceptions at one place must not overlap.
        others_hz = [other for other in frequencies_hz if other != hz]
        room_pct = [45 * abs(other - hz) / max(other, hz) for other in others_hz]
        common = {"frequency_hz": hz, "tolerance_pct": _round(min([5, *room_pct])), "until": until}
        for where, own in _list_places(sightings, places):
            ceilings: dict[str, float] = {}
            for _, line, limit in own:
                ceiling = _round(_CEILING_FACTOR * line.high_amplitude + limit.background.rms)
                key = f"up_to_{limit.unit}"
                ceilings[key] = max(ceiling, ceilings.get(key, 0))
            why = f"a steady line at {hz:.3g} Hz"
            exception = StandingException.model_validate(
                {"where": where, "why": why} | common | ceilings
            )
            _, line, limit = own[0]
            if not _is_excepted(exception, limit.signal, settings):
                levels = limit.given.levels[limit.unit] if limit.given else limit.levels
                proposals.append(
                    ExceptionProposal(exception, limit.signal, limit.unit, line, levels)
                )
    return proposals, len(lines[MOST_LINES:])


def _group_lines(
    evidence: ArchiveEvidence, limits: Sequence[LimitProposal], settings: Settings
) -> list[list[_Sighting]]:
    """Return the sightings of each line. Both are in order of size, the largest first."""
    weak_hz = [
        event.frequency_hz
        for event in evidence.events
        if event.kind == "ambient" and event.damping_ratio_pct >= _LINE_DAMPING_PCT
    ]
    sightings = [
        _Sighting(line.amplitude / express_threshold(limit.unit, settings.floors), line, limit)
        for limit in limits
        for line in find_steady_lines(evidence.readings[limit.signal])
        if not any(_is_same_line(line.frequency_hz, hz) for hz in weak_hz)
    ]
    lines: list[list[_Sighting]] = []
    for sighting in sorted(sightings, key=lambda sighting: -sighting.size):
        hz = sighting.line.frequency_hz
        if same := [own for own in lines if _is_same_line(own[0].line.frequency_hz, hz)]:
            same[0].append(sighting)
        else:
            lines.append([sighting])
    return lines


def _is_same_line(hz: float, other_hz: float) -> bool:
    return abs(hz / other_hz - 1) <= 2 * LINE_REACH


def _list_places(
    sightings: Sequence[_Sighting], places: PlaceNames
) -> Iterator[tuple[str, list[_Sighting]]]:
    """Yield the line's strongest PMU, and each other where it could raise an alarm by itself.

    An exception covers other places up to half of its own amplitude, less a margin for scatter.
    """
    by_place: dict[str, list[_Sighting]] = defaultdict(list)
    for sighting in sightings:
        signal = sighting.limit.signal
        where = places.find(signal.pmu, signal.pmu) or places.find(name_signal(signal), signal.pmu)
        if where:
            by_place[where].append(sighting)
    for number, (where, own) in enumerate(by_place.items()):
        is_large = any(2 * line.amplitude >= limit.levels[0] for _, line, limit in own)
        if number == 0 or (is_large and 3 * own[0].size >= sightings[0].size):
            yield where, own


def _is_excepted(new: StandingException, signal: Signal, settings: Settings) -> bool:
    grid, channel = describe_grid(settings), signal.channel
    return any(
        abs(old.frequency_hz - new.frequency_hz) < old.tolerance_hz + new.tolerance_hz
        and grid.rank_place(old.where, signal.pmu, channel.line, channel.name) is not None
        for old in settings.exceptions
    )


def _round(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
