"""`compare` returns this result, which can be tabulated and shown."""

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
from msgspec import Struct, convert
from msgspec.structs import asdict

from modewatch.console.printing.comparison import describe_comparison, summarise_comparison
from modewatch.estimation.span.comparison import ModeComparison, ModePair, ShapeRow
from modewatch.results import EstimateResult
from modewatch.schemas.records import Kind
from modewatch.tables import tabulate
from modewatch.views import View, render_html, render_text


class _NumberedShapeRow(ShapeRow, frozen=True):
    pair: int
    frequency_a_hz: float


class _UnpairedRow(Struct, frozen=True):
    only_in: str
    kind: Kind
    frequency_hz: float
    frequency_std_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonResult:
    """This holds two estimates, and their modes in pairs. A difference is b less a."""

    a: EstimateResult
    b: EstimateResult
    _comparison: ModeComparison

    @property
    def pairs(self) -> tuple[ModePair, ...]:
        """Return the modes that both have, in order of frequency."""
        return self._comparison.pairs

    @property
    def notes(self) -> tuple[str, ...]:
        """Return what could not be compared, and what casts doubt on a pair."""
        return self._comparison.notes

    @cached_property
    def pair_table(self) -> pa.Table:
        """Return a row for each pair: both modes, their differences, and the shapes' `mac`."""
        return tabulate(self.pairs, ModePair).drop_columns("shape")

    @cached_property
    def shape_table(self) -> pa.Table:
        """Return a row for each signal of each pair. `pair` is the row in `pair_table`."""
        rows = [
            _NumberedShapeRow(**asdict(row), pair=number, frequency_a_hz=pair.frequency_a_hz)
            for number, pair in enumerate(self.pairs)
            for row in pair.shape
        ]
        return tabulate(rows, _NumberedShapeRow)

    @cached_property
    def unpaired_table(self) -> pa.Table:
        """Return a row for each mode that only one has. `only_in` is "a" or "b"."""
        rows = [
            convert(asdict(mode) | {"only_in": side}, _UnpairedRow)
            for side, modes in (("a", self._comparison.only_a), ("b", self._comparison.only_b))
            for mode in modes
        ]
        return tabulate(rows, _UnpairedRow)

    def __repr__(self) -> str:
        return render_text(type(self).__name__, self._compose_view())

    def _repr_html_(self) -> str:
        return render_html(self._compose_view())

    def _compose_view(self) -> View:
        doubts = [
            f"{side}: {doubt}"
            for side, result in (("A", self.a), ("B", self.b))
            for doubt in (*result.warnings, *result.span.notes)
        ]
        return View(
            f"{self.a.recording.name} (A) and {self.b.recording.name} (B)",
            " ".join([describe_comparison(self._comparison), *self.notes]),
            summarise_comparison(self._comparison),
            doubts,
            (),
        )
