"""This module chooses which of a PMU's values become channels, and converts them to our units.

CFG-2 says only whether a phasor is a voltage or a current. Its phase and line come from its name,
and its value confirms or overrules that. CFG-3 and STTP state the phase, in place of the name.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from operator import mul
from typing import NamedTuple, cast

from modewatch.connectors.c37118.config import Phase, Phasor, Station
from modewatch.connectors.channels.names import read_header
from modewatch.connectors.channels.phasors import (
    BALANCED,
    LOADED,
    could_be_phases,
    find_phase_sets,
    find_positive_sequence,
    find_stem,
)
from modewatch.connectors.channels.vocabulary import UNITS
from modewatch.schemas.pairing import match_buses, tie_to_bus
from modewatch.schemas.samples import Channel, Quantity

_DEGREES = 180 / math.pi
_ANALOG_UNITS = {"active_power": "MW", "reactive_power": "Mvar", "frequency": "Hz"}
_PHASES, _PAIRS = ("a", "b", "c"), ("ab", "bc", "ca")
# This is how far each voltage between two phases leads the positive sequence.
_PAIR_LEADS_DEG = {"ab": 30.0, "bc": -90.0, "ca": 150.0, "cb": 90.0}
_SEQUENCES = {"0": "zero", "1": "positive", "2": "negative"}
# Under these volts and amperes a phasor is noise, and its angle shows nothing.
_LIVE = {False: 20.0, True: 2.0}
_read_name = lru_cache(maxsize=4096)(read_header)  # a fleet's stations repeat their names


class _Label(NamedTuple):
    line: str
    mark: str  # a phase, a sequence, a digit or ""
    written: str  # the mark as the name has it


class _Group(NamedTuple):
    """A group is the phasors that their names, or their values, put on one bus or line."""

    line: str
    current: bool
    places: dict[str, int]  # by phase, sequence, digit, or "" for a phasor with no mark


class _Kept(NamedTuple):
    line: str
    current: bool
    phasors: tuple[int, ...]  # one, three phases, or two of the voltages between phases
    lead_deg: float = 0.0  # added to its angle, to stand for the positive sequence
    scale: float = 1.0
    sign: int = 1  # of the second of two phasors, which may be measured the other way round


class ChannelMap:
    """The map turns a station's values into channels.

    Frequency comes first, then each voltage and current as magnitude and angle, then the analogs.
    `x` is a frame's values, as a `BlockCodec` decodes them. Without it the names alone decide.
    """

    def __init__(self, station: Station, x: Sequence[float] = ()) -> None:
        values = list_live_phasors(station, x)
        self.live = sum(map(cmath.isfinite, values))  # the phasors whose values had a say
        kept = _choose(station, values)
        used = {i for k in kept for i in k.phasors}
        self.left_out = [phasor.name for i, phasor in enumerate(station.phasors) if i not in used]
        at = 2 * len(station.phasors)
        self._frequency_at, self._analogs = at, slice(at + 2, at + 2 + len(station.analogs))
        self._phasors = [
            (2 * k.phasors[0], k, k.scale * (1.0 if k.current else 1e-3), k.lead_deg) for k in kept
        ]
        channels = [Channel("f", "frequency", "Hz")]
        for k in kept:
            channels += _make_phasor_channels(k)
        names = {channel.name for channel in channels}
        self._analog_scales: list[float] = []
        for number, name in enumerate(station.analogs, start=1):
            unique = _make_unique(name or f"analog {number}", names)
            has_scale = station.analog_scales and station.analog_scales[number - 1] != (1, 0)
            is_scaled = station.float_analogs or bool(has_scale)
            channel, scale = _make_analog_channel(unique, name, is_scaled)
            channels.append(channel)
            self._analog_scales.append(scale)
        self.channels = tuple(channels)

    def select(self, x: list[float]) -> list[float]:
        """Return the channels' values, given the values that a `BlockCodec` decoded."""
        values = [x[self._frequency_at]]
        for i, kept, scale, lead_deg in self._phasors:
            if len(kept.phasors) > 1:
                magnitude, angle = _merge_phases(x, kept)
                values += magnitude * scale, angle * _DEGREES + lead_deg
            else:
                values += x[i] * scale, x[i + 1] * _DEGREES + lead_deg
        values += map(mul, x[self._analogs], self._analog_scales)
        return values


def list_live_phasors(station: Station, x: Sequence[float]) -> list[complex]:
    """Return each phasor's value in a frame, or NaN where it is missing or dead."""
    return [
        cmath.rect(x[2 * i], x[2 * i + 1])
        if x and _LIVE[phasor.current] < x[2 * i] < 1e12 and math.isfinite(x[2 * i + 1])
        else complex(math.nan)
        for i, phasor in enumerate(station.phasors)
    ]


def _merge_phases(x: list[float], kept: _Kept) -> tuple[float, float]:
    """The three voltages between phases add up to zero, so two of them give the third."""
    try:
        a, b, *c = (cmath.rect(x[2 * i], x[2 * i + 1]) for i in kept.phasors)
        z = find_positive_sequence(a, kept.sign * b, c[0] if c else -a - kept.sign * b)
    except ValueError:  # an infinite angle
        return math.nan, math.nan
    return abs(z), math.atan2(z.imag, z.real)


def _make_phasor_channels(kept: _Kept) -> list[Channel]:
    line, start = kept.line, f"{kept.line} " if kept.line else ""
    if kept.current:
        return [
            Channel(f"{start}I", "current_magnitude", "A", line),
            Channel(f"{start}I angle", "current_angle", "deg", line),
        ]
    return [
        Channel(f"{start}V", "voltage_magnitude", "kV", line),
        Channel(f"{start}V angle", "voltage_angle", "deg", line),
    ]


def _make_analog_channel(unique: str, name: str, is_scaled: bool) -> tuple[Channel, float]:
    """Make an analog's channel and scale, with a unit only if it is scaled and its name has one.

    The protocol gives an analog no unit, and CFG-2 leaves an integer's scale to the user.
    """
    r = _read_name((name,))
    kind, scale = UNITS.get(r.unit, ("", 1.0))
    if is_scaled and kind in _ANALOG_UNITS and math.isfinite(scale):
        line = _join(r.name, r.line, r.mark, r.index)
        return Channel(unique, cast(Quantity, kind), _ANALOG_UNITS[kind], line), scale
    return Channel(unique, "other", "" if is_scaled else "counts"), 1.0


def _choose(station: Station, values: list[complex]) -> list[_Kept]:
    groups, written = _group_by_name(station)
    voltages = _regroup_by_value([g for g in groups if not g.current], written, values, BALANCED)
    three_phase = any(_find_trio(group) for group in voltages)
    unbalance = LOADED if three_phase else BALANCED
    currents = _regroup_by_value([g for g in groups if g.current], written, values, unbalance)

    kept = [k for group in (*voltages, *currents) for k in _reduce(group, written)]
    kept.sort(key=lambda k: (k.current, k.phasors[0]))
    buses = {k.line for k in kept if not k.current}
    used: dict[bool, set[str]] = {False: set(), True: set()}
    for i, k in enumerate(kept):
        # Elsewhere a lone B may as well be a second bus or line, and is left as it is.
        turned = (
            len(k.phasors) > 1
            or k.scale != 1
            or (three_phase and k.current and k.line not in buses)
        )
        line = _make_unique(k.line, used[k.current])
        kept[i] = k._replace(line=line, lead_deg=k.lead_deg * turned)
    return _tie_currents(station, kept, voltages)


def _tie_currents(station: Station, kept: list[_Kept], voltages: list[_Group]) -> list[_Kept]:
    """Add its stated voltage to a current's line, wherever the names would not pair the two."""
    buses = {i: k.line for k in kept if not k.current for i in k.phasors}
    lines = list(dict.fromkeys(buses.values()))
    for group in voltages:  # a phase that was left out stands for its bus
        if own := [buses[i] for i in group.places.values() if i in buses]:
            buses = dict.fromkeys(group.places.values(), own[0]) | buses
    tied = []
    for k in kept:
        stated = (station.phasors[i].voltage for i in k.phasors if k.current)
        bus = next((buses[i] for i in stated if i in buses), None)
        is_clear = bus is None or match_buses(k.line, lines) == [bus]
        tied.append(k if is_clear else k._replace(line=tie_to_bus(k.line, bus or "")))
    return tied


def _group_by_name(station: Station) -> tuple[list[_Group], list[str]]:
    """Return the groups, and each phasor's mark as its name has it."""
    groups: dict[tuple[str, bool], dict[str, int]] = defaultdict(dict)
    labels = _read_labels(station)
    for i, (phasor, (line, mark, _)) in enumerate(zip(station.phasors, labels, strict=True)):
        if mark in groups[line, phasor.current]:  # two phasors of one name
            line = _join(line, f"#{i + 1}")
        groups[line, phasor.current][mark] = i
    named = [_Group(*key, _name_sequences(places)) for key, places in groups.items()]
    return named, [label.written for label in labels]


def _read_labels(station: Station) -> list[_Label]:
    """A stated phase overrules the name, with one exception.

    openPDC states the positive sequence until it is told otherwise, so it is not believed of three
    phasors that are named as the phases of one line.
    """
    phasors = station.phasors
    named = [_read_label(phasor) for phasor in phasors]
    as_positive = {
        (label.line, phasor.current, label.mark)
        for phasor, label in zip(phasors, named, strict=True)
        if phasor.phase == "positive"
    }
    labels = []
    for phasor, label in zip(phasors, named, strict=True):
        is_default = all((label.line, phasor.current, mark) in as_positive for mark in _PHASES)
        labels.append(label if is_default or not phasor.phase else _restate(label, phasor.phase))
    for i in range(len(phasors) - 2):  # stated phases in a row are one line's, whatever their names
        trio = phasors[i : i + 3]
        if tuple(p.phase for p in trio) == _PHASES and len({p.current for p in trio}) == 1:
            lines = [label.line for label in labels[i : i + 3]]
            if len(set(lines)) == len(trio):
                labels[i : i + 3] = (n._replace(line=find_stem(lines)) for n in labels[i : i + 3])
    return labels


def _read_label(phasor: Phasor) -> _Label:
    r = _read_name((phasor.name,), "current" if phasor.current else "voltage")
    line, mark = _join(r.name, r.line, r.extra, r.phase and r.index), r.phase or r.index
    return _Label(line, mark, r.mark[:1] if mark == "neutral" else r.mark or r.index)


def _restate(label: _Label, phase: Phase) -> _Label:
    """What looked like another phase, as in LINE B or BUS 2, is then a part of the line's name."""
    if phase == _SEQUENCES.get(label.mark, label.mark):
        return label._replace(mark=phase)
    written = "N" if phase == "neutral" else phase.upper()
    return _Label(_join(label.line, label.written), phase, written)


def _name_sequences(places: dict[str, int]) -> dict[str, int]:
    """Without phases or a 0 beside them, or with a 3, the digits may number lines or phases."""
    digits, phases = {mark for mark in places if mark.isdigit()}, places.keys() >= {*_PHASES}
    numbered = "3" in digits or "positive" in places
    if "1" in digits and not numbered and (digits == {"1"} or "0" in digits or phases):
        return {_SEQUENCES.get(mark, mark): i for mark, i in places.items()}
    return places


def _regroup_by_value(
    groups: list[_Group], written: list[str], values: list[complex], unbalance: float
) -> list[_Group]:
    """Part phases that do not stand 120° apart, and join other phasors that do."""
    settled, loose = [], {}
    for group in groups:
        phases = [i for mark, i in group.places.items() if mark in _PHASES]
        believed = len(phases) < 2 or could_be_phases([values[i] for i in phases])
        if believed and (_find_trio(group) or _list_pairs(group) or "positive" in group.places):
            settled.append(group)
            continue
        for mark, i in group.places.items():
            if believed or mark not in _PHASES:
                loose[i] = group._replace(places={mark: i})
            else:
                loose[i] = _Group(_join(group.line, written[i]), group.current, {"": i})
    order = sorted(loose)
    is_voltage = not any(group.current for group in groups)
    for found in find_phase_sets([values[i] for i in order], unbalance, is_voltage):
        members = {mark: loose.pop(order[place]) for mark, place in found.items()}
        line = find_stem([members[phase].line for phase in _PHASES])
        settled.append(_Group(line, not is_voltage, {m: order[i] for m, i in found.items()}))
    return [*settled, *loose.values()]


def _find_trio(group: _Group) -> tuple[str, ...]:
    return next((trio for trio in (_PHASES, _PAIRS) if group.places.keys() >= {*trio}), ())


def _list_pairs(group: _Group) -> tuple[str, ...]:
    """Return the one or two voltages of an open delta, in the order in which they rotate."""
    choices = ("ab", "bc"), ("ab", "cb"), ("bc", "ca"), ("ca", "ab"), *zip(_PAIR_LEADS_DEG)
    known = (pairs for pairs in choices if group.places.keys() >= {*pairs})
    return () if group.current else next(known, ())


def _reduce(group: _Group, written: list[str]) -> list[_Kept]:
    """Keep one phasor for a bus or line, wherever several belong together."""
    line, current, places = group
    whole, covered, trio = [], {"negative", "zero"}, _find_trio(group)
    if "positive" in places:
        whole = [_Kept(line, current, (places["positive"],))]
    elif trio:
        between = (-30.0, 1 / math.sqrt(3)) if trio == _PAIRS else (0.0, 1.0)
        whole = [_Kept(line, current, tuple(places[phase] for phase in trio), *between)]
    elif pairs := _list_pairs(group):
        lead_deg, sign = -_PAIR_LEADS_DEG[pairs[0]], -1 if "cb" in pairs else 1
        phasors = tuple(places[pair] for pair in pairs)
        whole = [_Kept(line, current, phasors, lead_deg, 1 / math.sqrt(3), sign)]
    if whole:
        covered |= {"positive", "neutral", *_PHASES, *_PAIR_LEADS_DEG, *("02" if trio else "")}
    return whole + [
        _Kept(_join(line, mark and written[i]), current, (i,), {"b": 120, "c": -120}.get(mark, 0))
        for mark, i in places.items()
        if mark not in covered
    ]


def _join(*texts: str) -> str:
    return " ".join(filter(None, texts))


def _make_unique(name: str, used: set[str]) -> str:
    unique = name
    while unique in used:
        unique = f"{unique} #{len(used) + 1}".strip()
    used.add(unique)
    return unique
