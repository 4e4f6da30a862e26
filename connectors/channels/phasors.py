"""The values of phasors show which of them are the three phases of one bus or line."""

import cmath
import math
import os
import re
from collections.abc import Sequence

_TURN = cmath.rect(1, math.tau / 3)
# Three phasors are taken for phases if their other sequences are under this share of the positive.
# Loads unbalance currents, but so much is allowed only where the voltages come in phases too.
BALANCED, LOADED = 0.06, 0.25
# A voltage under this share of the phases beside it is their negative or zero sequence.
_RESIDUAL = 0.03
_SAME = 0.02
_MOST_STRIDE = 16


def find_positive_sequence(a: complex, b: complex, c: complex) -> complex:
    """Where the phases rotate A-C-B, the sequences change places."""
    forward, backward = a + b * _TURN + c / _TURN, a + b / _TURN + c * _TURN
    return (backward if abs(backward) > 2 * abs(forward) else forward) / 3


def could_be_phases(phasors: Sequence[complex]) -> bool:
    """Say whether two or three phasors point apart as phases do. Unknown or dead ones may."""
    if not all(cmath.isfinite(z) and z for z in phasors):
        return True
    spread = abs(sum(z / abs(z) for z in phasors))
    return spread <= 1.5 if len(phasors) == 3 else 0.5 <= spread <= 1.5


def find_phase_sets(
    phasors: Sequence[complex], unbalance: float, voltages: bool
) -> list[dict[str, int]]:
    """Return, for each set of three phases, the places of its phases and of any sequences.

    The phases of a set stand side by side, or evenly apart as where all phases A come first.
    """
    free = {i for i, z in enumerate(phasors) if cmath.isfinite(z) and z}
    sets = []
    for stride in range(1, min((len(phasors) - 1) // 2, _MOST_STRIDE) + 1):
        for first in sorted(free):
            places = first, first + stride, first + 2 * stride
            if free.issuperset(places) and _is_balanced([phasors[i] for i in places], unbalance):
                free.difference_update(places)
                sets.append(dict(zip("abc", places, strict=True)))
    for found in sets:
        positive = find_positive_sequence(*(phasors[i] for i in found.values()))
        for i in sorted(free & {*range(found["a"] - 3, found["c"] + 4)}):
            if abs(phasors[i] / positive - 1) < _SAME and "positive" not in found:
                found["positive"] = i
            elif voltages and abs(phasors[i] / positive) < _RESIDUAL:
                found["negative" if "zero" in found else "zero"] = i
        free.difference_update(found.values())
    return sets


def _is_balanced(trio: Sequence[complex], unbalance: float) -> bool:
    positive = abs(find_positive_sequence(*trio))
    others = math.sqrt(max(sum((abs(z) / (positive or 1)) ** 2 for z in trio) / 3 - 1, 0))
    return positive > 0 and others < unbalance


def find_stem(names: Sequence[str]) -> str:
    """Return what the names of a set's phases have in common, in whole words or runs of digits."""
    words = [re.findall(r"[^\W\d_]+|\d+|[\W_]+", name) for name in names]
    head = os.path.commonprefix(words)  # noqa: RUF071
    tail = os.path.commonprefix([some[len(head) :][::-1] for some in words])[::-1]  # noqa: RUF071
    ends = (re.sub(r"^[\W_]+|[\W_]+$", "", "".join(end)) for end in (head, tail))
    return " ".join(filter(None, ends))
