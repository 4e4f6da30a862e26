"""Names and values show which of a file's phasors are the three phases of one bus or line."""

import cmath
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from modewatch.connectors.channels.names import ParsedHeader, read_header
from modewatch.connectors.channels.phasors import (
    BALANCED,
    LOADED,
    could_be_phases,
    find_phase_sets,
    find_stem,
)
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.meaning.parts import PHASORS, key_of
from modewatch.connectors.recordings.openings import measure_opening
from modewatch.connectors.recordings.stages import Column, label

_PHASES = ("a", "b", "c")
_ROWS = 256
# Phases that their names put in different PMUs differ in no more than a mark of this length.
_LONGEST_MARK = 8


@dataclass
class _Phasor:
    parts: list[Column]  # the magnitude first
    value: complex  # at a moment that all of the file's share, or NaN

    @property
    def reading(self) -> ParsedHeader:
        return self.parts[0][1]


def settle_phases(columns: list[Column], log: Log) -> None:
    _resolve_indexes(columns)
    phasors = _list_phasors(columns)
    _part_false_phases(columns, phasors)
    unbalance = BALANCED
    for kind in PHASORS:
        own = [p for p in phasors if p.reading.kind == kind]
        marked = Counter((r.name, r.line) for p in own if (r := p.reading).phase)
        # A lone B may be the blue of red, yellow and blue.
        loose = [
            p
            for p in own
            if not (r := p.reading).phase or (r.phase in _PHASES and marked[r.name, r.line] == 1)
        ]
        for found in find_phase_sets([p.value for p in loose], unbalance, kind == "voltage"):
            _join_phases({mark: loose[i] for mark, i in found.items()}, log)
        if any(p.reading.phase == "c" for p in phasors):
            unbalance = LOADED


def _resolve_indexes(columns: list[Column]) -> None:
    """Decide whether the digit in V1 or P2 is a sequence, a phase, or a PMU's or line's number."""
    groups: dict[tuple[str, str], list[Column]] = defaultdict(list)
    for one, reading in columns:
        groups[reading.name, reading.line].append((one, reading))
    for group in groups.values():
        indexes = {r.index for _, r in group if r.index}
        volts = {
            r.index: measure_opening(one.values)
            for one, r in group
            if r.index and (r.kind, r.part) == ("voltage", "magnitude")
        }
        weak = any(size < 0.3 * volts.get("1", 0) for size in volts.values())
        sequences = indexes <= set("012") and (indexes == {"1"} or weak)
        phases = indexes == set("123") and any(r.phase == "c" for _, r in group)
        for _, r in group:
            if not r.index:
                continue
            if phases:
                r.phase = "abc"[int(r.index) - 1]
            elif sequences:
                r.phase = r.phase or ("zero", "positive", "negative")[int(r.index)]
            elif r.name:
                r.line = f"{r.line} {r.index}".strip()
            else:
                r.name = r.index


def _list_phasors(columns: list[Column]) -> list[_Phasor]:
    parts: dict[tuple[str, ...], dict[str, Column]] = defaultdict(dict)
    for one, r in columns:
        if r.kind in PHASORS:
            parts[r.kind, *key_of(r)].setdefault(r.part, (one, r))
    pairs = [(found["magnitude"], found["angle"]) for found in parts.values() if len(found) == 2]
    starts = np.full((len(pairs), 2, _ROWS), np.nan)
    for start, pair in zip(starts, pairs, strict=True):
        for row, (one, _) in zip(start, pair, strict=True):
            row[: len(one.values)] = one.values[:_ROWS]
    # The moment is the first at which most are live.
    moment = np.argmax(((starts[:, 0] > 0) & np.isfinite(starts[:, 1])).sum(axis=0))
    unstated = "deg" if (np.abs(starts[:, 1]) > 7).any() else "rad"
    phasors = []
    for pair, (size, angle) in zip(pairs, starts[:, :, moment].tolist(), strict=True):
        angle = angle if (pair[1][1].unit or unstated) == "rad" else math.radians(angle)
        live = 0 < size < 1e12 and math.isfinite(angle)
        phasors.append(_Phasor([*pair], cmath.rect(size, angle) if live else complex(math.nan)))
    return phasors


def _part_false_phases(columns: list[Column], phasors: list[_Phasor]) -> None:
    """Treat as lines the phases that are not a third of a turn apart, or an A and B of no angle."""
    values = {id(phasor.reading): phasor.value for phasor in phasors}
    groups: dict[tuple[str, str, str], list[ParsedHeader]] = defaultdict(list)
    for _, r in columns:
        if r.phase in _PHASES:
            groups[r.name, r.line, r.kind].append(r)
    for group in groups.values():
        count = len({r.phase for r in group})
        known = [*{r.phase: values[id(r)] for r in group if id(r) in values}.values()]
        if count > 1 and not (could_be_phases(known) if len(known) == count else count == 3):
            for r in group:
                r.line, r.phase = f"{r.line} {r.mark or r.phase.upper()}".strip(), ""


def _find_owner(texts: list[str], kind: str) -> str:
    """Return the bus or line that names such as ELM V_R, ELM V_S and ELM V_T have in common."""
    if len(set(texts)) == 1:
        return texts[0]
    r = read_header((find_stem(texts),), kind)
    return " ".join(filter(None, [r.name, r.line, r.index]))


def _join_phases(members: dict[str, _Phasor], log: Log) -> None:
    readings = [members[phase].reading for phase in _PHASES]
    kind = readings[0].kind
    name, line = (
        _find_owner([getattr(r, key) for r in readings], kind) for key in ("name", "line")
    )
    if len({r.name for r in readings}) == 1:
        members = {mark: p for mark, p in members.items() if p.reading.name == name}
    elif max(len(r.name) for r in readings) > len(name) + _LONGEST_MARK:
        return
    else:
        members = {phase: members[phase] for phase in _PHASES}
    for mark, phasor in members.items():
        for _, r in phasor.parts:
            r.name, r.line, r.phase, r.extra = name, line, mark, readings[0].extra
    first = label(members["a"].parts[0][0].header)
    log.tally("Phasors that stand 120° apart were taken as three phases ({where}).", first)
