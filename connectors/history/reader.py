"""The history is read back as tables here."""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from modewatch.connectors.database import Database
from modewatch.connectors.history import layout
from modewatch.connectors.history.layout import DAY_S, STEPS_S, SeriesLayout
from modewatch.connectors.history.periods import Period, Thinning
from modewatch.connectors.history.rows import (
    CoverageRow,
    EventBrief,
    MeanShapeRow,
    ModeRow,
    ModeSummary,
    QualityRow,
    SignalRow,
)
from modewatch.connectors.history.writer import read_identities
from modewatch.connectors.mode_identity import ModeIdentity, are_too_close
from modewatch.connectors.status.unwatched import list_names
from modewatch.schemas.errors import InputError

MOST_STEPS = 3000  # in a period, unless a finer step is asked for
MOST_ROWS = 2_000_000
# A mode lasts if it was measured for this share of the time of the one seen most, or for a day.
_LASTING_SHARE = 0.1
_UNSEPARATED_SHARE = 0.1
_NEAREST_SHARE = 0.06  # how near a mode must be to a frequency by which it is asked for

_SUMMED_UP = set(ModeSummary.__struct_fields__) & set(ModeRow.__struct_fields__)

Cells = tuple[Any, ...]


class SignalName(NamedTuple):
    pmu: str
    channel: str
    unit: str

    def __str__(self) -> str:
        return f"{self.pmu} {self.channel}"


class HistoryReader:
    """This reads a history as it stands. Make a new one to see modes and signals added since.

    A period is widened to whole rows. Where its finer rows have been dropped, coarser ones serve.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        with database.use() as base:
            self._thinning = Thinning(dict(base.execute("SELECT step, before FROM thinned")))
            self._modes = {identity.number: identity for identity in read_identities(base)}
            names = base.execute("SELECT signal, pmu, channel, unit FROM names")
            self._signals = {number: SignalName(*name) for number, *name in names}
        self._names = _name_modes(self._modes.values())

    def close(self) -> None:
        self.database.close()

    def find_extent(self) -> Period | None:
        """Return the period from the first minute of which anything is known to the last second."""
        with self.database.use() as base:
            ends = [base.execute("SELECT min(start) - 1, max(start) FROM events").fetchone()]
            for series in layout.COVERAGE, layout.MODES:
                query = f"SELECT min(start), max(last) FROM {series.table} WHERE step = ?"
                day_s, last_s = base.execute(query, [DAY_S]).fetchone()
                if day_s is not None:
                    (rows,) = self._thinning.list_rows(Period(day_s, day_s + DAY_S), STEPS_S)
                    first = f"SELECT min(start) FROM {series.table} WHERE step = ? AND start >= ?"
                    ends.append((base.execute(first, rows[:2]).fetchone()[0], last_s))
        ends = [pair for pair in ends if pair[0] is not None]
        return Period(min(a for a, _ in ends), max(b for _, b in ends)) if ends else None

    def choose_period(self, since_s: float | None = None, until_s: float | None = None) -> Period:
        """An end that is not given is that of the history."""
        if since_s is not None and until_s is not None:
            if since_s >= until_s:
                raise InputError("the period must begin before it ends")
            return Period(since_s, until_s)
        first_s, last_s = self.find_extent() or (0.0, 0.0)
        if since_s is not None:
            return Period(since_s, max(since_s, last_s))
        return (
            Period(first_s, last_s) if until_s is None else Period(min(first_s, until_s), until_s)
        )

    def choose_step(self, period: Period, most_steps: int = MOST_STEPS) -> int:
        """Return the finest step at which the time that has data makes no more than so many."""
        seen_s = sum(row[1] for row in self._total(layout.COVERAGE, period))
        return next(step for step in STEPS_S if seen_s <= most_steps * step or step == DAY_S)

    def list_modes(self, period: Period) -> list[ModeSummary]:
        """Sum up each mode that was measured in the period, in order of frequency."""
        totals = self._total(layout.MODES, period)
        rows = {number: self._make_mode_row(0, number, *rest) for number, *rest in totals}
        longest_s = max((row.measured_s for row in rows.values()), default=0.0)
        least_s = min(_LASTING_SHARE * longest_s, DAY_S)
        lasting = [number for number, row in rows.items() if row.measured_s >= least_s]
        summaries = [
            ModeSummary(
                **{name: getattr(row, name) for name in _SUMMED_UP},
                last=row.time,
                lasting=number in lasting,
                note=self._note_closeness(number, rows, lasting),
                network=self._modes[number].network,
            )
            for number, row in rows.items()
        ]
        return sorted(summaries, key=lambda summary: summary.frequency_hz)

    def find_mode(self, name: str) -> str:
        """Return the full name of a mode, given that or its frequency in Hz."""
        wanted = name.strip().casefold()
        for number, mode in self._modes.items():
            if wanted in (self._names[number].casefold(), mode.name.casefold()):
                return self._names[number]
        by_rank = sorted(self._modes.values(), key=lambda mode: -mode.estimates)
        with suppress(ValueError):
            hz = float(wanted.removesuffix("hz"))
            for mode in by_rank:
                if abs(mode.frequency_hz - hz) <= _NEAREST_SHARE * hz:
                    return self._names[mode.number]
        known = ", ".join(repr(self._names[mode.number]) for mode in by_rank[:12])
        raise InputError(f"the history has no mode {name!r}; it has {known or 'none yet'}")

    def list_namesakes(self, name: str, period: Period) -> list[str]:
        """Return that full name, and those of other lasting modes that the settings call by it."""
        others = {self._names[m.number] for m in self._modes.values() if m.known_name == name}
        summaries = self.list_modes(period) if others - {name} else ()
        return [
            name,
            *(own.mode for own in summaries if own.lasting and own.mode in others - {name}),
        ]

    def read_modes(
        self, period: Period, step_s: int, modes: Collection[str] | None = None
    ) -> list[ModeRow]:
        """Return the rows of all modes, or of those with these full names, in order of time."""
        numbers = None if modes is None else self._number_modes(modes)
        rows = self._select(layout.MODES, period, step_s, numbers)
        return [self._make_mode_row(step, *rest) for step, _, *rest in rows]

    def read_shapes(self, period: Period, modes: Collection[str]) -> list[MeanShapeRow]:
        """Return each mode's mean shape over whole hours. Its strongest signal has phase 0."""
        rows = []
        for number in self._number_modes(modes):
            totals = self._total(layout.SHAPES, period, number)
            phasors = {
                self._signals[signal]: complex(x or 0, y or 0) / seconds
                for _, signal, _, seconds, x, y in totals
                if signal in self._signals
            }
            usual = self._modes[number].shape
            order = sorted(phasors, key=lambda name: -abs(usual.get(name[:2], 0)))
            for name in order:
                turned = phasors[name] * phasors[order[0]].conjugate()
                size, phase_deg = abs(phasors[name]), math.degrees(cmath.phase(turned))
                rows.append(
                    MeanShapeRow(self._names[number], *name[:2], size, name.unit, phase_deg)
                )
        return rows

    def list_signal_names(self) -> list[SignalName]:
        return sorted(name for name in self._signals.values() if name.channel)

    def find_signal(self, text: str) -> SignalName:
        """Take "PMU CHANNEL", or a PMU alone if it has one signal, or one of active power."""
        wanted, names = " ".join(text.split()).casefold(), self.list_signal_names()
        of_pmu = [name for name in names if name.pmu.casefold() == wanted]
        exact = [name for name in names if " ".join(str(name).split()).casefold() == wanted]
        for found in exact[:1], of_pmu, [name for name in of_pmu if name.unit == "MW"]:
            if len(found) == 1:
                return found[0]
        known = list_names([repr(str(name)) for name in of_pmu or names]) if names else "none yet"
        raise InputError(f"the history has no signal {text!r}; it has {known}")

    def list_signals(self, period: Period) -> list[SignalRow]:
        """Sum up each signal over the period."""
        length_s = round(self._thinning.widen(period).length_s)
        totals = self._total(layout.SIGNALS, period)
        rows = (self._make_signal_row(length_s, *row) for row in totals)
        return sorted(rows, key=lambda row: (row.pmu, row.channel))

    def read_signal(self, period: Period, step_s: int, name: SignalName) -> list[SignalRow]:
        numbers = [number for number, own in self._signals.items() if own == name]
        rows = self._select(layout.SIGNALS, period, step_s, numbers)
        return [self._make_signal_row(step, *rest) for step, _, *rest in rows]

    def read_coverage(self, period: Period, step_s: int) -> list[CoverageRow]:
        """Return rows that leave no gap. Time of which nothing is known was not watched."""
        rows, at_s = [], period.since_s
        for step, start_s, last_s, _, watched_s, whole_s in self._select(
            layout.COVERAGE, period, step_s
        ):
            if start_s > at_s:
                rows.append(CoverageRow(at_s, start_s, 0.0, 0.0, start_s - at_s))
            # What lies outside the period is left out only as far as it is known to hold nothing.
            at_s = min(start_s + step, max(period.until_s, last_s))
            watched_s = min(watched_s, at_s - start_s)
            if start_s < period.since_s and not self._has_data(Period(start_s, period.since_s)):
                start_s = min(period.since_s, at_s - watched_s)
            whole_s, unwatched_s = min(whole_s, watched_s), at_s - start_s - watched_s
            rows.append(CoverageRow(start_s, at_s, whole_s, watched_s - whole_s, unwatched_s))
        if at_s < period.until_s:
            rows.append(CoverageRow(at_s, period.until_s, 0.0, 0.0, period.until_s - at_s))
        return rows

    def list_quality(self, period: Period) -> list[QualityRow]:
        """Sum up each PMU's data over the period, the worst first."""
        data_s: dict[str, float] = {name.pmu: 0.0 for name in self._signals.values()}
        for number, _, seconds in self._total(
            layout.SIGNALS._replace(sums=(), extremes=()), period
        ):
            pmu = self._signals[number].pmu
            data_s[pmu] = max(data_s[pmu], seconds)
        troubles: dict[str, Sequence[float]] = defaultdict(lambda: [0.0] * len(layout.TROUBLES))
        for number, _, _, *seconds_of_each in self._total(layout.QUALITY, period):
            troubles[self._signals[number].pmu] = seconds_of_each
        length_s = period.until_s - self._thinning.widen(period).since_s or 1
        rows = (
            QualityRow(p, min(100 * s / length_s, 100), *troubles[p]) for p, s in data_s.items()
        )
        return sorted(rows, key=lambda row: (row.data_pct, row.pmu))

    def list_events(self, period: Period) -> list[EventBrief]:
        """Return the events that were open at any time in the period, the earliest first."""
        query = "SELECT * FROM events WHERE start <= ?2 AND coalesce(end, ?2) >= ?1 ORDER BY start"
        with self.database.use() as base:
            return [EventBrief(*row) for row in base.execute(query, period)]

    def _has_data(self, period: Period) -> bool:
        return bool(self._total(layout.COVERAGE, period))

    def _number_modes(self, names: Collection[str]) -> list[int]:
        return [number for number, name in self._names.items() if name in names]

    def _select(
        self,
        series: SeriesLayout,
        period: Period,
        step_s: int = 0,
        keys: Sequence[int] | None = None,
    ) -> list[Cells]:
        """Return the rows in order of time. With `keys`, only theirs are touched."""
        table, rows = series.table, list[Cells]()
        query = f"SELECT * FROM {table} WHERE step = ?1 AND start >= ?2 AND start < ?3"
        if keys is not None:
            next_start = f"SELECT min(start) FROM {table} WHERE step = ?1 AND start"
            query = (
                f"WITH RECURSIVE starts (at) AS ({next_start} >= ?2 UNION ALL"
                f" SELECT ({next_start} > at) FROM starts WHERE at < ?3)"
                f" SELECT {table}.* FROM starts CROSS JOIN {table} ON step = ?1 AND start = at"
                f" AND {series.keys[0]} IN ({', '.join(map(str, keys))}) WHERE at < ?3"
            )
        steps_s = tuple(own for own in series.steps_s if own >= step_s)
        with self.database.use() as base:
            for part in self._thinning.list_rows(period, steps_s):
                rows += base.execute(query, part).fetchmany(MOST_ROWS + 1 - len(rows))
                if len(rows) > MOST_ROWS:
                    raise InputError(f"that is over {MOST_ROWS:,} rows; ask for a longer step")
        return [row for row in rows if self._is_known(series, row[2:])]

    def _total(self, series: SeriesLayout, period: Period, key: int | None = None) -> list[Cells]:
        """Return, for each key: it, the last time, the seconds, the sums and the extremes."""
        if not (parts := self._thinning.tile(period, series.steps_s)):
            return []
        columns = [*series.keys, "max(last)", *(f"sum({c})" for c in ("seconds", *series.sums))]
        columns += [f"{kind}({kind}_{value})" for kind, value in series.extremes]
        one = f"SELECT * FROM {series.table} WHERE step = ? AND start >= ? AND start < ?"
        one += "" if key is None else f" AND {series.keys[0]} = {key}"
        query = (
            f"SELECT {', '.join(columns)} FROM ({' UNION ALL '.join([one] * len(parts))})"
            f" GROUP BY {', '.join(series.keys) or 'NULL'}"
        )
        with self.database.use() as base:
            rows = base.execute(query, [value for part in parts for value in part]).fetchall()
        return [row for row in rows if self._is_known(series, row)]

    def _is_known(self, series: SeriesLayout, cells: Cells) -> bool:
        """A mode or signal may have been saved since this reader was made."""
        known = self._modes if "mode" in series.keys else self._signals
        return not series.keys or cells[0] in known

    def _make_mode_row(
        self, step_s: int, number: int, last_s: float, seconds: float, *values: Any
    ) -> ModeRow:
        damping, damping_std, hz, std_hz, amplitude, span, unseparated_s, lowest = values
        narrowing = _find_narrowing(seconds, span / seconds) / seconds
        return ModeRow(
            time=last_s,
            mode=self._names[number],
            frequency_hz=hz / seconds,
            damping_ratio_pct=damping / seconds,
            damping_ratio_std_pct=damping_std * narrowing,
            lowest_damping_ratio_pct=lowest,
            frequency_std_hz=std_hz * narrowing,
            amplitude=amplitude and amplitude / seconds,
            unit=self._modes[number].unit,
            measured_s=seconds,
            step_s=step_s,
            span_s=span / seconds,
            unseparated_s=unseparated_s,
        )

    def _make_signal_row(
        self, step_s: int, number: int, last_s: float, seconds: float, *values: Any
    ) -> SignalRow:
        mean, bands = values[0], len(layout.BANDS)
        levels = [square and math.sqrt(square / seconds) for square in values[1 : 1 + bands]]
        levels += [square and math.sqrt(square) for square in values[1 + bands :]]
        cells: list[Any] = [mean and mean / seconds, *levels, seconds, step_s]
        return SignalRow(last_s, *self._signals[number], *cells)

    def _note_closeness(self, number: int, rows: dict[int, ModeRow], lasting: list[int]) -> str:
        row = rows[number]
        for other in lasting if number in lasting else ():
            # Each peak is as wide as its damping ratio times its frequency, to either side.
            width_hz = max(r.frequency_hz * r.damping_ratio_pct / 100 for r in (row, rows[other]))
            if other != number and are_too_close(self._modes[number], self._modes[other], width_hz):
                return (
                    f"It is too close to {rows[other].mode}, in frequency and shape, to be"
                    " separated from it. An estimate of one may count towards the other."
                )
        if row.unseparated_s >= _UNSEPARATED_SHARE * row.measured_s:
            return (
                f"For {100 * row.unseparated_s / row.measured_s:.0f}% of the time there were two"
                " modes here, too close to separate. The less damped one is shown."
            )
        return ""


def _name_modes(modes: Iterable[ModeIdentity]) -> dict[int, str]:
    """Of the modes that have borne one name from the settings, the one seen most has it."""
    names: dict[int, str] = {}
    for mode in sorted(modes, key=lambda mode: -mode.estimates):
        is_free = mode.known_name not in names.values()
        names[mode.number] = mode.known_name if mode.known_name and is_free else mode.name
    return names


def _find_narrowing(length_s: float, span_s: float) -> float:
    """Return how much less a mean over that time scatters than one estimate does.

    Two estimates are correlated by the share of their spans that they have in common.
    """
    ratio = length_s / span_s
    return math.sqrt(1 - ratio / 3 if ratio <= 1 else (1 - 1 / (3 * ratio)) / ratio)
