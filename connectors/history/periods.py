"""A period is laid over the rows that the history still has of it."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from modewatch.connectors.history.layout import STEPS_S


class Period(NamedTuple):
    since_s: float
    until_s: float

    @property
    def length_s(self) -> float:
        return self.until_s - self.since_s


class RowRange(NamedTuple):
    """These are the rows of one step whose starts lie from `first_s` up to, not at, `end_s`."""

    step_s: int
    first_s: int
    end_s: int


class Thinning:
    """This knows before which time, always a day's start, each step's rows have been dropped."""

    def __init__(self, before_s: Mapping[int, int]) -> None:
        self._before_s = before_s

    def list_rows(self, period: Period, steps_s: tuple[int, ...]) -> Iterator[RowRange]:
        """Cover the period in order of time, each part of it with the finest of those steps."""
        ends_s = [math.inf, *(self._before_s.get(step_s, -math.inf) for step_s in steps_s[:-1])]
        for step_s, end_s in reversed(list(zip(steps_s, ends_s, strict=True))):
            first_s = max(period.since_s, self._before_s.get(step_s, -math.inf))
            if first_s < (end_s := min(period.until_s, end_s)):
                yield RowRange(step_s, _round_down(first_s, step_s), -_round_down(-end_s, step_s))

    def widen(self, period: Period, steps_s: tuple[int, ...] = STEPS_S) -> Period:
        """Return the period as the finest rows cover it."""
        ranges = list(self.list_rows(period, steps_s))
        return Period(ranges[0].first_s, ranges[-1].end_s) if ranges else period

    def tile(self, period: Period, steps_s: tuple[int, ...]) -> list[RowRange]:
        """Cover the period with as few rows as can do so, for a sum over it."""
        since_s, until_s = map(round, self.widen(period, steps_s))
        return list(_tile(since_s, until_s, steps_s))


def _round_down(time_s: float, step_s: int) -> int:
    return math.floor(time_s / step_s) * step_s


def _tile(since_s: int, until_s: int, steps_s: tuple[int, ...]) -> Iterator[RowRange]:
    if since_s >= until_s or not steps_s:
        return
    step_s, finer_s = steps_s[-1], steps_s[:-1]
    first_s, end_s = -_round_down(-since_s, step_s), _round_down(until_s, step_s)
    if first_s >= end_s:
        yield from _tile(since_s, until_s, finer_s)
    else:
        yield from _tile(since_s, first_s, finer_s)
        yield RowRange(step_s, first_s, end_s)
        yield from _tile(end_s, until_s, finer_s)
