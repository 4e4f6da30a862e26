"""This module handles channels whose rate changes from one file, or part of one, to the next."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from modewatch.connectors.recordings.assembly.joining import JoinedSeries
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import IdentifiedSeries, TimeAxis
from modewatch.connectors.recordings.time.grid import own_rate

_THINNEST_HZ = 10  # the slowest rate that C37.118 requires; below it, local modes would alias
_SAME_RATE = 0.02  # stamps that lost digits give rates this far apart


def settle_rates(pmus: dict[str, list[JoinedSeries]], log: Log) -> None:
    """Thin a channel to its slowest rate if that divides the others, else part it by rate."""
    rate_of, thin_axis = cache(own_rate), cache(_thin_axis)
    for pmu, series in pmus.items():
        for joined in [joined for joined in series if len(joined.pieces) > 1]:
            rates = [rate_of(piece.clock) for piece in joined.pieces]
            known = sorted(set(filter(None, rates)))
            if not known or known[-1] < known[0] * (1 + _SAME_RATE):
                continue
            slowest = known[0]
            by_rate: dict[float, list[IdentifiedSeries]] = defaultdict(list)
            for piece, rate in zip(joined.pieces, rates, strict=True):
                by_rate[rate or slowest].append(piece)
            change = f"The rate changes between {' and '.join(f'{r:g}' for r in known)} frames/s"
            if slowest >= _THINNEST_HZ and all(rate % slowest == 0 for rate in known):
                anchor_s = by_rate[slowest][0].clock.times_s[0]
                for rate in known[1:]:
                    for piece in by_rate[rate]:
                        piece.clock, rows = thin_axis(piece.clock, rate, slowest, anchor_s)
                        piece.values = piece.values[rows]
                joined.pieces = [piece for piece in joined.pieces if len(piece.values)]
                log.tally(f"{change}; all of it was thinned to {slowest:g} ({{where}}).", pmu)
            else:
                joined.pieces = by_rate.pop(known[-1])
                series += [JoinedSeries(joined.key, pieces) for pieces in by_rate.values()]
                log.tally(f"{change}; each rate forms a PMU of its own ({{where}}).", pmu)


def _thin_axis(
    clock: TimeAxis, rate_hz: float, slower_hz: float, anchor_s: float
) -> tuple[TimeAxis, np.ndarray]:
    """Return the time axis and the rows on the slower grid, which has a frame at `anchor_s`."""
    frames = np.round((clock.times_s - anchor_s) * rate_hz)
    rows = np.flatnonzero(frames % (rate_hz / slower_hz) == 0)
    return replace(clock.take(rows), rate_hz=slower_hz), rows
