"""The two parts of each phasor are found by name and by value, and made magnitude and angle."""

import re
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from modewatch.connectors.channels.names import ParsedHeader, read_header
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.meaning.quantities import forget_name
from modewatch.connectors.recordings.meaning.turning import (
    TURNS,
    dips_below_zero,
    find_angles,
    find_wrap,
    turn_together,
)
from modewatch.connectors.recordings.meaning.units import blank_sentinels
from modewatch.connectors.recordings.openings import measure_opening, take_course
from modewatch.connectors.recordings.stages import Column, Series, label
from modewatch.schemas.settings.input import InputSettings

PHASORS = ("voltage", "current")
# No bus has a voltage this many times another's nearby, in the same unit, with a like ripple.
_LEVELS_APART, _RESTLESS = 6.0, 2.0


def settle_parts(columns: list[Column], settings: InputSettings, log: Log) -> None:
    """Leave each phasor of one file as a magnitude and an angle, of a voltage or a current."""
    unnamed = _pair_rectangular(columns, settings, log)
    _overrule_parts(columns, log)
    unnamed += _pair_polar(columns)
    if unnamed:
        _judge_kinds(unnamed, log)
        _gather_unnamed(columns, unnamed)

    phase_b = {(r.name, r.kind) for _, r in columns if r.phase == "b"}
    last_kind: dict[str, str] = {}
    for _, r in columns:
        if r.bare and (r.name, r.kind) in phase_b:
            r.phase, r.part = "a", "magnitude"
        if r.kind in PHASORS:
            r.part = r.part or "magnitude"
            last_kind[r.name] = r.kind
        elif not r.kind and r.part == "angle":  # it goes with the magnitude before it
            r.kind = last_kind.get(r.name, "voltage")


def key_of(r: ParsedHeader) -> tuple[str, ...]:
    """Return what the two parts of one phasor have in common."""
    return r.name, r.line, r.extra, r.phase, r.index


def _pair_rectangular(
    columns: list[Column], settings: InputSettings, log: Log
) -> list[tuple[Column, Column]]:
    """Convert real and imaginary parts in place, and return the pairs of no known kind."""
    reals: dict[tuple[str, ...], Column] = {}
    pairs = []
    for column in sorted(columns, key=lambda column: column[1].part != "real"):
        r = column[1]
        if r.part == "real":
            reals[*key_of(r), r.kind] = column
        elif r.part == "imaginary" and (first := reals.pop((*key_of(r), r.kind), None)):
            pairs.append((first, column))
    paired = {id(column) for pair in pairs for column in pair}
    for pair in pairwise(columns):
        if paired.isdisjoint(map(id, pair)) and _are_rectangular(*pair):
            pairs.append(pair)
            paired |= set(map(id, pair))
    for column in columns:
        if column[1].part in ("real", "imaginary") and id(column) not in paired:
            _read_as_whole(*column)

    for (x, real), (y, imaginary) in pairs:
        if not np.array_equal(x.clock.times_s, y.clock.times_s):
            forget_name(x, real)
            forget_name(y, imaginary)
            continue
        log.tally("Real and imaginary parts became a phasor ({where}).", label(x.header))
        for part in x, y:
            blank_sentinels(part.values, label(x.header), settings, log)
        phasor = x.values + 1j * y.values
        x.values, y.values = np.abs(phasor), np.angle(phasor, deg=True)
        real.kind, real.part, real.bare = real.kind or imaginary.kind, "magnitude", False
        vars(imaginary).update(vars(replace(real, part="angle", unit="deg")))
    return [pair for pair in pairs if pair[0][1].part == "magnitude" and not pair[0][1].kind]


def _read_as_whole(one: Series, r: ParsedHeader) -> None:
    """A part with no partner may be a magnitude, at a place such as Ciudad Real."""
    whole = read_header(one.header, rectangular=False)
    if one.reading or (whole.part != "angle" and dips_below_zero(one.values)):
        forget_name(one, r)
    else:
        vars(r).update(vars(whole))


def _are_rectangular(first: Column, second: Column) -> bool:
    """Judge two neighbours. After a real part, Imag is no current's magnitude."""
    if first[1].part == "real" and re.search(r"(?i)(?<![a-z])im", label(second[0].header)):
        return True
    vague = _may_be_rectangular(first) and _may_be_rectangular(second)
    return vague and first[0].clock is second[0].clock and turn_together(first, second)


def _may_be_rectangular(column: Column) -> bool:
    one, r = column
    stated = r.part == "angle" and not r.bare
    return r.kind in (*PHASORS, "") and not stated and dips_below_zero(one.values)


def _overrule_parts(columns: list[Column], log: Log) -> None:
    """Correct a magnitude that wraps, and a lone VA or IA that is far too large for an angle."""
    for one, r in columns:
        if r.kind not in PHASORS:
            continue
        if r.part != "angle" and (unit := find_wrap(one.values)):
            r.part, r.unit = "angle", unit
        elif r.bare and measure_opening(one.values) > 2 * TURNS["deg"]:
            r.part, r.phase, r.bare = "magnitude", "a", False
        else:
            continue
        log.tally(
            f"Against their names, values showed some {r.part}s ({{where}}).", label(one.header)
        )


def _pair_polar(columns: list[Column]) -> list[tuple[Column, Column]]:
    """Find the angles among the columns of no known kind, and the magnitudes that go with them."""
    unknown = [i for i, (_, r) in enumerate(columns) if not r.kind]
    nameless = [i for i in unknown if not (columns[i][1].part or columns[i][1].unit)]
    for i, unit in find_angles(columns, nameless).items():
        columns[i][1].part, columns[i][1].unit = "angle", unit
    named = {key_of(r) for _, r in columns if r.kind in PHASORS}
    angles = [i for i in unknown if columns[i][1].part == "angle"]
    angles = [i for i in angles if key_of(columns[i][1]) not in named]
    free = {
        i
        for i in unknown
        if columns[i][1].part != "angle"
        and columns[i][1].unit in ("", "pu")
        and not dips_below_zero(columns[i][0].values)
    }
    pairs = []
    for _, places in groupby(enumerate(angles), lambda entry: entry[1] - entry[0]):
        run = [i for _, i in places]
        # Each magnitude comes before its angle or after it, or all come before all the angles.
        for shift in -len(run), len(run):
            if free.issuperset(i + shift for i in run):
                free -= {i + shift for i in run}
                pairs += [(columns[i + shift], columns[i]) for i in run]
                break
        else:
            for i in run:
                _join_named_magnitude(columns, i, i in nameless)
    for (_, magnitude), (_, angle) in pairs:
        magnitude.part = "magnitude"
        vars(angle).update(vars(replace(magnitude, part="angle", unit=angle.unit)))
    return pairs


def _join_named_magnitude(columns: list[Column], i: int, nameless: bool) -> None:
    """Give an angle that has no name to the voltage or current just before it."""
    before, angle = columns[max(i - 1, 0)][1], columns[i][1]
    if nameless and before.kind in PHASORS and before.part != "angle":
        vars(angle).update(vars(replace(before, part="angle", unit=angle.unit, bare=False)))


def _judge_kinds(pairs: list[tuple[Column, Column]], log: Log) -> None:
    """Take the steadiest phasor for a voltage, with those like it, and the rest for currents."""
    sizes, ripples = [], []
    for (one, _), _ in pairs:
        course = take_course(one.values)
        course = course[course > 0] if (course > 0).any() else np.array([0.0, 1.0])
        low, size, high = np.quantile(course, [0.05, 0.5, 0.95])
        sizes.append(size)
        ripples.append((high - low) / size + 1e-9)
    first = next(i for i, ripple in enumerate(ripples) if ripple <= _RESTLESS * min(ripples))
    for ((one, magnitude), (_, angle)), size, ripple in zip(pairs, sizes, ripples, strict=True):
        ratio = max(size / sizes[first], sizes[first] / size)
        alike = ratio < 1.15 or (ratio < _LEVELS_APART and ripple <= _RESTLESS * ripples[first])
        magnitude.kind = angle.kind = "voltage" if alike else "current"
        log.tally(
            f"Phasors with no telling name were taken as {magnitude.kind}s by their values"
            " ({where}); input.columns can say otherwise.",
            label(one.header),
            doubtful=True,
        )


def _gather_unnamed(columns: list[Column], pairs: list[tuple[Column, Column]]) -> None:
    """Make lines of one PMU of the phasors, unless a frequency bears their name."""
    frequencies = [(one, r) for one, r in columns if r.kind == "frequency"]
    hosts = {r.name for _, r in frequencies}
    pmu = ""
    if len(frequencies) == 1:
        one, r = frequencies[0]
        pmu = r.name = "" if r.name == label(one.header) else r.name
    for _, r in (column for pair in pairs for column in pair):
        if r.name not in hosts:
            r.name, r.line = pmu, " ".join(filter(None, [r.name, r.line]))
