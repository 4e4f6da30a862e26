"""Two estimates are compared mode by mode, such as those of a simulation and a measurement."""

import cmath
import math
from collections.abc import Mapping

from msgspec import Struct

from modewatch.estimation.span.records import SpanRecords
from modewatch.estimation.span.signal_pairs import SignalPair, pair_signals
from modewatch.schemas.records import Kind, ModeRecord
from modewatch.schemas.shapes import compare_shapes

_Z_95 = 1.96
# Modes may be paired if their frequencies are within these shares of each other: the first if
# their shapes are unlike, the last if they are the same, and midway if that is unknown.
_NEAREST, _FARTHEST = 0.05, 0.25
# Shapes with a lower modal assurance criterion get a note.
_LIKE_MAC = 0.7


class ShapeRow(Struct, frozen=True):
    """This is one signal in both shapes, in each of which the reference signal is 1 at 0°.

    Amplitudes are first divided by the detection thresholds, so that units do not matter.
    """

    pmu_a: str
    channel_a: str
    pmu_b: str
    channel_b: str
    amplitude_a: float
    phase_a_deg: float
    amplitude_b: float
    phase_b_deg: float


class ModePair(Struct, frozen=True, kw_only=True):
    """This is one mode in both estimates. A difference is b less a, with its 95% interval."""

    kind_a: Kind
    kind_b: Kind
    frequency_a_hz: float
    frequency_a_std_hz: float
    frequency_b_hz: float
    frequency_b_std_hz: float
    frequency_difference_hz: float
    frequency_difference_low_hz: float
    frequency_difference_high_hz: float
    frequency_differs: bool
    damping_ratio_a_pct: float
    damping_ratio_a_std_pct: float
    damping_ratio_b_pct: float
    damping_ratio_b_std_pct: float
    damping_difference_pct: float
    damping_difference_low_pct: float
    damping_difference_high_pct: float
    damping_differs: bool
    mac: float | None  # None if the shapes cannot be compared
    shape: tuple[ShapeRow, ...]  # the reference first; empty if `mac` is None


class ModeComparison(Struct, frozen=True, kw_only=True):
    """This holds the pairs in order of frequency, and the modes that only one estimate has."""

    version: int = 1
    pairs: tuple[ModePair, ...]
    only_a: tuple[ModeRecord, ...]
    only_b: tuple[ModeRecord, ...]
    notes: tuple[str, ...]


def compare_spans(a: SpanRecords, b: SpanRecords, same: Mapping[str, str]) -> ModeComparison:
    """Pair the modes one to one, the most alike first. `same` maps a's PMU names to b's."""
    signals = pair_signals(a.selection, b.selection, same)
    candidates = {
        (i, j): _make_pair(one, other, signals)
        for i, one in enumerate(a.modes)
        for j, other in enumerate(b.modes)
    }
    pairs, left_a, left_b = [], dict(enumerate(a.modes)), dict(enumerate(b.modes))
    for (i, j), pair in sorted(candidates.items(), key=lambda item: _measure_distance(item[1])):
        if i in left_a and j in left_b and _is_within_reach(pair):
            pairs.append(pair)
            del left_a[i], left_b[j]
    pairs.sort(key=lambda pair: pair.frequency_a_hz)
    only_a, only_b = tuple(left_a.values()), tuple(left_b.values())
    notes = _compose_notes(pairs, len(signals), bool(only_a or only_b))
    return ModeComparison(pairs=tuple(pairs), only_a=only_a, only_b=only_b, notes=notes)


def _measure_gap(pair: ModePair) -> float:
    return 2 * abs(pair.frequency_difference_hz) / (pair.frequency_a_hz + pair.frequency_b_hz)


def _measure_likeness(pair: ModePair) -> float:
    return 0.5 if pair.mac is None else pair.mac


def _is_within_reach(pair: ModePair) -> bool:
    return _measure_gap(pair) <= _NEAREST + (_FARTHEST - _NEAREST) * _measure_likeness(pair)


def _measure_distance(pair: ModePair) -> tuple[bool, float]:
    """Rank a pair. A forced line has the shape of the mode beside it, so like kinds come first."""
    is_mixed = {pair.kind_a, pair.kind_b} == {"sustained", "ambient"}
    return is_mixed, _measure_gap(pair) / _FARTHEST + 1 - _measure_likeness(pair)


def _make_pair(a: ModeRecord, b: ModeRecord, signals: list[SignalPair]) -> ModePair:
    shape_a = _normalise(a, {pair.a: pair.threshold_a for pair in signals})
    shape_b = _normalise(b, {pair.b: pair.threshold_b for pair in signals})
    common = [pair for pair in signals if pair.a in shape_a and pair.b in shape_b]
    left = {pair: shape_a[pair.a] for pair in common}
    right = {pair: shape_b[pair.b] for pair in common}
    mac = compare_shapes(left, right)

    hz = b.frequency_hz - a.frequency_hz
    margin_hz = _Z_95 * math.hypot(a.frequency_std_hz, b.frequency_std_hz)
    pct = b.damping_ratio_pct - a.damping_ratio_pct
    margin_pct = _Z_95 * math.hypot(a.damping_ratio_std_pct, b.damping_ratio_std_pct)
    return ModePair(
        kind_a=a.kind,
        kind_b=b.kind,
        frequency_a_hz=a.frequency_hz,
        frequency_a_std_hz=a.frequency_std_hz,
        frequency_b_hz=b.frequency_hz,
        frequency_b_std_hz=b.frequency_std_hz,
        frequency_difference_hz=hz,
        frequency_difference_low_hz=hz - margin_hz,
        frequency_difference_high_hz=hz + margin_hz,
        frequency_differs=abs(hz) > margin_hz,
        damping_ratio_a_pct=a.damping_ratio_pct,
        damping_ratio_a_std_pct=a.damping_ratio_std_pct,
        damping_ratio_b_pct=b.damping_ratio_pct,
        damping_ratio_b_std_pct=b.damping_ratio_std_pct,
        damping_difference_pct=pct,
        damping_difference_low_pct=pct - margin_pct,
        damping_difference_high_pct=pct + margin_pct,
        damping_differs=abs(pct) > margin_pct,
        mac=mac,
        shape=() if mac is None else _align(left, right),
    )


def _normalise(
    mode: ModeRecord, thresholds: Mapping[tuple[str, str], float]
) -> dict[tuple[str, str], complex]:
    """Return a shape in those signals, with its largest 1: a ringdown may end up at 1e-200."""
    shape = {
        key: cmath.rect(entry.amplitude / thresholds[key], math.radians(entry.phase_deg))
        for entry in mode.shape
        if (key := (entry.pmu, entry.channel)) in thresholds
    }
    largest = max(map(abs, shape.values()), default=0.0) or 1.0
    return {key: z / largest for key, z in shape.items()}


def _align(a: dict[SignalPair, complex], b: dict[SignalPair, complex]) -> tuple[ShapeRow, ...]:
    """Scale and rotate both shapes to the signal that is strongest in the two together."""
    order = sorted(a, key=lambda pair: -abs(a[pair] * b[pair]))
    reference_a, reference_b = a[order[0]] or 1, b[order[0]] or 1
    return tuple(
        ShapeRow(
            *pair.a, *pair.b, *_to_polar(a[pair] / reference_a), *_to_polar(b[pair] / reference_b)
        )
        for pair in order
    )


def _to_polar(z: complex) -> tuple[float, float]:
    return abs(z), round(math.degrees(cmath.phase(z)), 2) + 0.0


def _compose_notes(pairs: list[ModePair], signals: int, has_unpaired: bool) -> tuple[str, ...]:
    notes = []
    if signals < 2 and pairs:
        notes.append(
            f"The shapes cannot be compared, since the two have {'only one' if signals else 'no'}"
            " signal in common, so modes are paired by frequency alone. Signals match by PMU and"
            " quantity. If the PMUs' names differ, pair them with the option `same`."
        )
    for pair in pairs:
        shapes = f"The shapes at {pair.frequency_a_hz:.3f} Hz"
        if pair.mac is None and signals >= 2:
            notes.append(f"{shapes} cannot be compared, since they share fewer than two signals.")
        elif pair.mac is not None and pair.mac < _LIKE_MAC:
            notes.append(
                f"{shapes} disagree. These may be two different modes, or a flow may have the"
                " opposite sign in one recording."
            )
    if has_unpaired:
        notes.append("A mode that only one has may be in the other too, but too faint to find.")
    return tuple(notes)
