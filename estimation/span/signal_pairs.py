"""Find the signals that two recordings have in common, though each may name them its own way."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from modewatch.estimation.node.layout import TIMED
from modewatch.estimation.span.selection import Selection
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Channel

K = TypeVar("K")
V = TypeVar("V")

_NAMES_LISTED = 8


class SignalPair(NamedTuple):
    a: tuple[str, str]  # a PMU and a channel
    b: tuple[str, str]
    threshold_a: float  # an amplitude over its threshold is the same in either's unit
    threshold_b: float


def _fold(name: str) -> str:
    """Return a name without its case, punctuation and leading zeros: "BUS_07" is "Bus 7"."""
    words = re.findall(r"[^\W\d_]+|\d+", name.casefold())
    return " ".join(word.lstrip("0") or "0" for word in words) or name


# Within a PMU, channels match by the first of these that singles out one on each side. An angle
# has become a frequency, so it can stand for one.
_CHANNEL_KEYS: tuple[Callable[[Channel], Hashable], ...] = (
    lambda channel: (channel.quantity, channel.name),
    lambda channel: (channel.quantity, _fold(channel.name)),
    lambda channel: (channel.quantity, _fold(channel.line)),
    lambda channel: channel.quantity,
    lambda channel: TIMED if channel.quantity in TIMED else channel.quantity,
)


def pair_signals(a: Selection, b: Selection, same: Mapping[str, str]) -> list[SignalPair]:
    """Pair signals one to one. `same` gives, for PMUs of a, their names in b."""
    rows_a, rows_b = _list_rows(a), _list_rows(b)
    pairs = []
    for pmu_a, pmu_b in _pair_pmus(list(rows_a), list(rows_b), same):
        channels_a = {row: a.signals[row].channel for row in rows_a[pmu_a]}
        channels_b = {row: b.signals[row].channel for row in rows_b[pmu_b]}
        for i, j in _pair_channels(channels_a, channels_b):
            one, other = channels_a[i], channels_b[j]
            # A threshold may follow a signal's own size, which must not hide a difference in size.
            threshold_b = a.floors[i] if one.unit == other.unit else b.floors[j]
            names = (pmu_a, one.name), (pmu_b, other.name)
            pairs.append(SignalPair(*names, float(a.floors[i]), float(threshold_b)))
    return pairs


def _list_rows(span: Selection) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {signal.pmu: [] for signal in span.signals}
    for row in np.flatnonzero(np.isfinite(span.floors)).tolist():
        rows[span.signals[row].pmu].append(row)
    return rows


def _pair_pmus(a: list[str], b: list[str], same: Mapping[str, str]) -> list[tuple[str, str]]:
    for side, known, named in (("first", a, list(same)), ("second", b, list(same.values()))):
        for name in named:
            if name not in known:
                listed = ", ".join(known[:_NAMES_LISTED]) + ", ..." * (len(known) > _NAMES_LISTED)
                raise InputError(f"the {side} recording has no PMU {name!r}; it has {listed}")
            if named.count(name) > 1:
                raise InputError(f"{name!r} is paired with more than one PMU")
    left_a = {name: name for name in a if name not in same}
    left_b = {name: name for name in b if name not in same.values()}
    return [*same.items(), *_match(left_a, left_b, (str, _fold))]


def _pair_channels(a: dict[int, Channel], b: dict[int, Channel]) -> list[tuple[int, int]]:
    """Pair rows, but not those of two lines, or of two unknown quantities, with different names."""

    def name(channel: Channel) -> str:
        if channel.quantity == "other":
            return _fold(channel.name)
        return "" if channel.quantity in TIMED else _fold(channel.line)

    return [
        (i, j)
        for i, j in _match(a, b, _CHANNEL_KEYS)
        if name(a[i]) == name(b[j]) or not (name(a[i]) and name(b[j]))
    ]


def _match(
    a: Mapping[K, V], b: Mapping[K, V], keys: Iterable[Callable[[V], Hashable]]
) -> list[tuple[K, K]]:
    """Pair entries whose values are the only ones with some key, trying each key on those left."""
    pairs, sides = [], (dict(a), dict(b))
    for key in keys:
        groups: dict[Hashable, tuple[list[K], list[K]]] = defaultdict(lambda: ([], []))
        for side, entries in enumerate(sides):
            for label, value in entries.items():
                groups[key(value)][side].append(label)
        for left, right in groups.values():
            if len(left) == len(right) == 1:
                pairs.append((left[0], right[0]))
                del sides[0][left[0]], sides[1][right[0]]
    return pairs
