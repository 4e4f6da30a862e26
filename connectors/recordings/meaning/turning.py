"""These tests tell from its values alone whether a column is a part of a phasor.

An angle wraps, turns as the frequency says, or stands 120° from two others. Real and imaginary
parts turn together, so that their magnitude is far steadier than either.
"""

import math

import numpy as np

from modewatch.connectors.recordings.openings import COURSE_SAMPLES, take_course
from modewatch.connectors.recordings.stages import Column

TURNS = {"deg": 360.0, "rad": math.tau}
_LEAST_TURNS = 0.01  # that a reference must make, for another angle to be seen to follow it
_LEAST_ARC_TURNS, _STEADIER = 1 / 6, 8.0


def dips_below_zero(values: np.ndarray) -> bool:
    """This is quick, and false of most magnitudes, so it comes before the other tests."""
    return bool((values[:COURSE_SAMPLES] < 0).mean() > 0.01)


def turn_together(first: Column, second: Column) -> bool:
    x, y = take_course(first[0].values), take_course(second[0].values)
    z = (x + 1j * y)[np.isfinite(x + y) & ((x != 0) | (y != 0))]
    if len(z) < 10 or np.ptp(np.unwrap(np.angle(z))) < math.tau * _LEAST_ARC_TURNS:
        return False
    return bool(_STEADIER * np.abs(z).std() < min(z.real.std(), z.imag.std()))


def find_wrap(values: np.ndarray) -> str:
    """Return the unit in which a series wraps as an angle does, or nothing if it does not."""
    start = values[:COURSE_SAMPLES]
    if not np.fmin.reduce(start) < 0.05 * np.fmax.reduce(start):  # as is true of most magnitudes
        return ""
    course = take_course(values)
    course = course[np.isfinite(course) & (course != 0)]  # zero may stand for a missing value
    for unit, turn in TURNS.items() if len(course) > 10 else ():
        low, high, steps = course.min() / turn, course.max() / turn, np.abs(np.diff(course)) / turn
        bounded = (low > -0.501 and high < 0.501) or (low > -0.001 and high < 1.001)
        if bounded and (steps > 0.93).any() and (np.abs(steps - 0.5) < 0.4).mean() < 0.01:
            return unit
    return ""


def find_angles(columns: list[Column], nameless: list[int]) -> dict[int, str]:
    """Return the unit of each nameless column that behaves as an angle."""
    found = {i: unit for i in nameless if (unit := find_wrap(columns[i][0].values))}
    places = set(nameless)
    for stride in 1, 2:
        for i in nameless:
            trio = [i, i + stride, i + 2 * stride]
            if places.issuperset(trio) and (unit := _find_thirds([columns[j] for j in trio])):
                found |= dict.fromkeys(trio, unit)

    rest = [i for i in nameless if i not in found]
    sources = [(columns[i], unit) for i, unit in found.items()]
    sources += [(column, "Hz") for column in columns if column[1].kind == "frequency"]
    for (source, _), source_unit in sources[:3] if rest else ():
        course = take_course(source.values)
        if source_unit == "Hz":
            off_hz = np.nan_to_num(course - np.where(course > 55, 60, 50)) * (course > 45)
            times_s = source.clock.times_s[: len(course)]
            turns = np.cumsum(off_hz * np.diff(times_s, prepend=times_s[0]))
        else:
            turns = _unwrap(course / TURNS[source_unit], 1.0)
        for i in rest:
            if columns[i][0].clock is source.clock and (unit := _follows(columns[i], turns)):
                found[i] = unit
    return found


def _find_thirds(trio: list[Column]) -> str:
    """Return the unit in which three series stay a third of a turn apart."""
    if len({len(one.values) for one, _ in trio}) > 1:
        return ""
    a, b, c = (one.values[:300] for one, _ in trio)
    for unit, turn in TURNS.items():
        apart = np.array([a - b, b - c]) / turn % 1
        bounded = np.abs([a, b, c]).max(axis=0) <= turn
        if any(((np.abs(apart - t) < 0.02).all(0) & bounded).mean() > 0.8 for t in (1 / 3, 2 / 3)):
            return unit
    return ""


def _follows(column: Column, turns: np.ndarray) -> str:
    """Return the unit in which a series makes those `turns`."""
    course = take_course(column[0].values)
    known = np.isfinite(course + turns)
    if known.sum() < 10 or np.ptp(turns[known]) < _LEAST_TURNS:
        return ""
    for unit, turn in TURNS.items():
        if (_unwrap(course / turn, 1.0) - turns)[known].std() < 0.15 * turns[known].std():
            return unit
    return ""


def _unwrap(values: np.ndarray, period: float) -> np.ndarray:
    known, unwrapped = np.isfinite(values), values.copy()
    unwrapped[known] = np.unwrap(values[known], period=period)
    return unwrapped
