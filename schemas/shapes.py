"""The likeness of two mode shapes is measured here."""

from collections.abc import Mapping
from typing import TypeVar

K = TypeVar("K")


def compare_shapes(a: Mapping[K, complex], b: Mapping[K, complex]) -> float | None:
    """Return the modal assurance criterion (MAC) of two shapes, over the signals that both have.

    It is 1 if one shape is the other scaled and rotated, and 0 if they are orthogonal. It is None
    if they share fewer than two signals, or if either is zero in all of those. Signals of different
    units must first be brought to one scale.
    """
    common = [key for key in a if key in b]
    powers = sum(abs(a[key]) ** 2 for key in common) * sum(abs(b[key]) ** 2 for key in common)
    if len(common) < 2 or not powers > 0:
        return None
    product = sum(a[key].conjugate() * b[key] for key in common)
    return min(abs(product) ** 2 / powers, 1.0)
