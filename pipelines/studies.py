"""Two studies are made of a history: damping against a signal, and one period against another."""

import math

import numpy as np
from msgspec import Struct

from modewatch.connectors.history.layout import find_row_start
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import ModeRow, SignalRow
from modewatch.estimation.numerics.regression import Blocks, fit_line, reduce_to_blocks
from modewatch.schemas.errors import InputError

_MOST_STEPS = 10_000  # so that a year is studied by the hour
_FEWEST_BLOCKS = 4
_PLACES_IN_A_ROW = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class StudyPoint(Struct, frozen=True, gc=False):
    time: float
    signal_mean: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float


class DampingStudy(Struct, frozen=True):
    """The line is damping_ratio_pct = intercept_pct + slope · the signal's mean."""

    mode: str
    signal: str
    unit: str
    intercept_pct: float
    slope: float  # in points of damping for each unit of the signal
    slope_low: float  # the ends of its 95% confidence interval
    slope_high: float
    conclusion: str
    points: list[StudyPoint]


class PeriodComparison(Struct, frozen=True):
    """The figures are None for a mode that was not measured in both periods."""

    mode: str
    first_frequency_hz: float | None = None
    second_frequency_hz: float | None = None
    first_damping_ratio_pct: float | None = None
    second_damping_ratio_pct: float | None = None
    change_pct: float | None = None  # in points, from the first to the second
    change_low_pct: float | None = None  # the ends of its 95% confidence interval
    change_high_pct: float | None = None
    differs: bool | None = None
    conclusion: str = ""


def study_damping(history: HistoryReader, mode: str, signal: str, period: Period) -> DampingStudy:
    """Each estimate is set against the signal's mean over the span of data that it rests on."""
    mode, name = history.find_mode(mode), history.find_signal(signal)
    step_s = history.choose_step(period, _MOST_STEPS)
    rows = history.read_modes(period, step_s, [mode])
    earlier = period._replace(since_s=period.since_s - (rows[0].span_s if rows else 0))
    means = _average_over_spans(history.read_signal(earlier, step_s, name), rows)
    rows = [row for row, mean in zip(rows, means, strict=True) if mean == mean]
    block_s, spans_per_block = _choose_block(rows)
    blocks = _reduce(rows, means[means == means], block_s) if rows else None
    if not blocks or len(blocks.x) < _FEWEST_BLOCKS:
        raise InputError(
            f"{mode} and {name} were measured together for too short a time in that period; a study"
            f" needs {_FEWEST_BLOCKS} spans of the mode meter, by default 80 minutes"
        )
    if np.ptp(blocks.x) <= 1e-9 * np.abs(blocks.x).max():
        raise InputError(f"{name} did not change in that period, so no slope can be found")
    line = fit_line(blocks, spans_per_block)
    times_s = (blocks.places + 0.5) * block_s
    points = [StudyPoint(*cells) for cells in np.column_stack([times_s, *blocks[1:]]).tolist()]
    per = 10 ** np.floor(np.log10(np.ptp(blocks.x)))
    slope, low, high = (per * value for value in line[1:])
    trend = "falls" if high < 0 else "rises" if low > 0 else "shows no clear change"
    conclusion = (
        f"The damping of {mode} {trend} as {name} rises: {slope:+z.2f} points for each"
        f" {per:g} {name.unit}, with {_describe_interval(low, high)}."
    )
    return DampingStudy(mode, str(name), name.unit, *line, conclusion, points)


def compare_periods(
    history: HistoryReader, first: Period, second: Period, mode: str | None = None
) -> list[PeriodComparison]:
    """Compare one mode, or each that lasted in either period."""
    if max(first.since_s, second.since_s) < min(first.until_s, second.until_s):
        raise InputError("the two periods overlap")
    if mode:
        modes = [history.find_mode(mode)]
    else:
        found = (own for p in (first, second) for own in history.list_modes(p) if own.lasting)
        by_frequency = sorted(found, key=lambda own: own.frequency_hz)
        modes = list(dict.fromkeys(own.mode for own in by_frequency))
    step_s = max(history.choose_step(period) for period in (first, second))
    by_mode: list[dict[str, list[ModeRow]]] = [{name: [] for name in modes} for _ in range(2)]
    for period, own in zip((first, second), by_mode, strict=True):
        for row in history.read_modes(period, step_s, modes):
            if period.since_s + row.span_s <= row.time <= period.until_s:
                own[row.mode].append(row)
    return [_compare(name, by_mode[0][name], by_mode[1][name]) for name in modes]


def _compare(mode: str, first: list[ModeRow], second: list[ModeRow]) -> PeriodComparison:
    if not (first and second):
        lacking = "second" if first else "first"
        return PeriodComparison(
            mode,
            conclusion=f"{mode} cannot be compared, since none of its estimates rests wholly on"
            f" data of the {lacking} period.",
        )
    block_s, spans_per_block = _choose_block(first + second)
    parts = [_reduce(own, np.full(len(own), x), block_s) for x, own in enumerate((first, second))]
    parts.sort(key=lambda part: part.places[0])
    line = fit_line(Blocks(*map(np.concatenate, zip(*parts, strict=True))), spans_per_block)
    before_pct, after_pct = line.intercept, line.intercept + line.slope
    trend = "fell" if line.high < 0 else "rose" if line.low > 0 else "did not clearly change,"
    return PeriodComparison(
        mode=mode,
        first_frequency_hz=float(np.median([row.frequency_hz for row in first])),
        second_frequency_hz=float(np.median([row.frequency_hz for row in second])),
        first_damping_ratio_pct=before_pct,
        second_damping_ratio_pct=after_pct,
        change_pct=line.slope,
        change_low_pct=line.low,
        change_high_pct=line.high,
        differs=not line.low <= 0 <= line.high,
        conclusion=f"The damping of {mode} {trend} from {before_pct:.1f}% to {after_pct:.1f}%. The"
        f" change has {_describe_interval(line.low, line.high)} points.",
    )


def _describe_interval(low: float, high: float) -> str:
    """Its ends get as many decimals as tell them apart."""
    decimals = min(max(1 - math.floor(math.log10(high - low or 1)), 1), 4)
    return f"a 95% confidence interval from {low:+z.{decimals}f} to {high:+z.{decimals}f}"


def _choose_block(rows: list[ModeRow]) -> tuple[float, float]:
    """Return a block's length in seconds, and in the spans that the estimates rest on."""
    span_s = max((row.span_s for row in rows), default=1.0)
    block_s = max([span_s, *(row.step_s for row in rows)])
    return block_s, block_s / span_s


def _reduce(rows: list[ModeRow], x: np.ndarray, block_s: float) -> Blocks:
    cells = [(_find_start(row), row.damping_ratio_pct, row.damping_ratio_std_pct) for row in rows]
    starts_s, y, std = np.array(cells).T
    return reduce_to_blocks(starts_s, x.astype(float), y, std, block_s)


def _find_start(row: ModeRow | SignalRow) -> float:
    return find_row_start(row.time, row.step_s)


def _average_over_spans(signal: list[SignalRow], rows: list[ModeRow]) -> np.ndarray:
    """Return the signal's mean for each row, or NaN if under half of the span has it."""
    known = [(_find_start(own), own.time, own.measured_s, own.mean) for own in signal]
    known = [cells for cells in known if cells[-1] is not None]
    if not (known and rows):
        return np.full(len(rows), np.nan)
    starts_s, ends_s, seconds, means = np.array(known).T
    edges_s = np.column_stack([starts_s, ends_s]).ravel()
    times_s, lengths_s, spans_s = np.array([(r.time, r.measured_s, r.span_s) for r in rows]).T
    moments_s = times_s[:, None] - lengths_s[:, None] * _PLACES_IN_A_ROW

    def integrate(amounts: np.ndarray) -> np.ndarray:
        totals = np.column_stack([np.cumsum(amounts) - amounts, np.cumsum(amounts)]).ravel()
        at_end, at_start = (
            np.interp(moments_s - back, edges_s, totals) for back in (0, spans_s[:, None])
        )
        return (at_end - at_start).mean(axis=1)

    covered_s = integrate(seconds)
    return integrate(seconds * means) / np.where(2 * covered_s >= spans_s, covered_s, np.nan)
