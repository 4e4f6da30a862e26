"""A mode is recognised by its frequency and shape here, so that it keeps one name for months.

A record's `mode_id` cannot serve, since it changes whenever the mode has been out of sight.
"""

import cmath
import math
import threading
from collections.abc import Iterable
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from modewatch.schemas.records import ModeRecord
from modewatch.schemas.samples import ABSURD
from modewatch.schemas.settings.monitor import FloorSettings
from modewatch.schemas.shapes import compare_shapes

Shape = dict[tuple[str, str], complex]  # by PMU and channel

# Two shapes are of one mode if their modal assurance criterion is this high.
_ALIKE, _INDISTINGUISHABLE = 0.5, 0.85
# How far the frequency may move with the operating point, as a share of it.
_REACH_WITH_SHAPE, _REACH_WITHOUT = 0.15, 0.06
# With a larger standard deviation of damping, in points, a shape is mostly noise.
_VAGUE_PCT = 2.5
# First estimates are poor. During so many, a name that is this far from the frequency is mended.
_FIRST_ESTIMATES, _MISNAMED = 360, 0.02
_TYPICAL = 0.01  # an estimate this near gives the mode its name from the settings
_MEMORY_S = 6 * 3600  # of the usual frequency and shape, in time during which the mode is seen
_LONGEST_STEP_S = 60
_MOST_IDENTITIES = 500
_MOST_SIGNALS = 128
_HZ_PER_MW = FloorSettings().frequency_hz / FloorSettings().power_mw


class ModeIdentity(Struct, frozen=True):
    number: int
    name: str  # made from its frequency when it was new
    unit: str  # of the signal in which it was strongest at first, and so of its amplitude
    frequency_hz: float
    shape: Shape = {}  # of unit length, in detection thresholds
    known_name: str | None = None  # from the settings
    estimates: int = 0
    damping_std_pct: float = 0.0  # of its better estimates
    weight: float = 0.0  # of the estimates that the frequency and shape rest on
    last_s: float = -math.inf
    network: str = ""


class ModeIdentities:
    """Any thread may call this. It learns from the mode meter's records alone."""

    def __init__(self, known: Iterable[ModeIdentity] = ()) -> None:
        self._known = {identity.number: identity for identity in known}
        self._names = {identity.name for identity in self._known.values()}
        self._numbers = count(max(self._known, default=0) + 1)
        self._lock = threading.RLock()
        self._forget_rarest()

    def list_all(self) -> list[ModeIdentity]:
        with self._lock:
            return list(self._known.values())

    def find(self, record: ModeRecord) -> ModeIdentity | None:
        """Return the mode of which a record of any kind is an estimate, if that is known."""
        hz, shape = record.frequency_hz, scale_shape(record)
        if not 0 < hz < math.inf:
            return None
        misfits = [(_measure_misfit(own, record, shape), own) for own in self.list_all()]
        fitting = [pair for pair in misfits if pair[0] < math.inf]
        if not fitting:
            return None
        best = min(fitting, key=lambda pair: pair[0])[1]
        # A vague first estimate can begin a second identity for one mode. The older keeps it.
        twins = [own for _, own in fitting if own is best or _are_indistinguishable(own, best)]
        return max(twins, key=lambda own: own.estimates)

    def learn(self, record: ModeRecord) -> ModeIdentity:
        """Return the mode of an ambient record, which may be new. A repeat changes nothing."""
        with self._lock:
            identity = self.find(record) or self._begin(record)
            if identity.last_s != record.time:
                identity = self._known[identity.number] = self._mend_name(_update(identity, record))
            return identity

    def label(self, record: ModeRecord) -> str:
        """Return a short label that a mode keeps, however its estimates scatter.

        It is the name from the settings, or else the frequency that it had when it was new:
        to 0.1 Hz, unless a mode that came before it has that label.
        """
        identity = self.learn(record) if is_instructive(record) else self.find(record)
        if not identity:
            return record.name or _shorten(record.frequency_hz)
        short = _shorten(_read_name(identity.name))
        earlier = (own for own in self.list_all() if own.number < identity.number)
        is_taken = any(_shorten(_read_name(own.name)) == short for own in earlier)
        return identity.known_name or (identity.name if is_taken else short)

    def _begin(self, record: ModeRecord) -> ModeIdentity:
        self._forget_rarest()
        hz, unit = record.frequency_hz, record.shape[0].unit if record.shape else ""
        return ModeIdentity(next(self._numbers), self._take_name(hz), unit, hz)

    def _mend_name(self, identity: ModeIdentity) -> ModeIdentity:
        """A new mode also takes the plain name from a namesake that is seen far less."""
        if identity.estimates > _FIRST_ESTIMATES:
            return identity
        if abs(_read_name(name := identity.name) / identity.frequency_hz - 1) > _MISNAMED:
            self._names.discard(name)
            return replace(identity, name=self._take_name(identity.frequency_hz))
        for other in self._known.values():
            if name.startswith(f"{other.name} no.") and 2 * other.estimates < identity.estimates:
                self._known[other.number] = replace(other, name=name)
                return replace(identity, name=other.name)
        return identity

    def _take_name(self, hz: float) -> str:
        plain = f"{hz:.{2 if hz >= 0.1 else 3}f} Hz"
        names = (plain if n == 1 else f"{plain} no. {n}" for n in count(1))
        self._names.add(name := next(name for name in names if name not in self._names))
        return name

    def _forget_rarest(self) -> None:
        for identity in sorted(self._known.values(), key=lambda m: -m.estimates)[_MOST_IDENTITIES:]:
            del self._known[identity.number]


def is_instructive(record: ModeRecord) -> bool:
    """Say whether a record is the mode meter's, and has no impossible number."""
    damping = record.damping_ratio_pct, record.damping_ratio_std_pct
    numbers = record.time, *damping, record.frequency_hz, record.frequency_std_hz
    is_sound = all(abs(number) < ABSURD**2 for number in numbers) and record.frequency_hz > 0
    return record.kind == "ambient" and is_sound


def _read_name(name: str) -> float:
    return float(name.partition(" ")[0])


def _shorten(hz: float) -> str:
    return f"{hz:.{1 if hz >= 0.095 else 2}f} Hz"


def scale_shape(record: ModeRecord) -> Shape:
    """Return a record's shape with frequency and power on one scale."""
    return {
        (entry.pmu, entry.channel): cmath.rect(
            entry.amplitude / (_HZ_PER_MW if entry.unit == "Hz" else 1.0),
            math.radians(entry.phase_deg),
        )
        for entry in record.shape
        if abs(entry.amplitude) + abs(entry.phase_deg) < ABSURD
    }


def find_rotation(shape: Shape, onto: Shape) -> complex:
    """Return the factor of size 1 that best turns one shape onto another."""
    product = sum(value.conjugate() * onto[key] for key, value in shape.items() if key in onto)
    return product / abs(product) if product else 1


def measure_likeness(a: Shape, b: Shape) -> float | None:
    """Return the modal assurance criterion, unless the shapes share only their weak signals."""
    for own, other in (a, b), (b, a):
        if 2 * _sum_squares(own[key] for key in own if key in other) < _sum_squares(own.values()):
            return None
    return compare_shapes(a, b)


def are_too_close(a: ModeIdentity, b: ModeIdentity, width_hz: float) -> bool:
    """Say whether two modes lie within one peak of that half width, and their shapes are alike."""
    likeness = measure_likeness(a.shape, b.shape)
    is_near = abs(a.frequency_hz - b.frequency_hz) <= width_hz
    return is_near and (a.network == b.network if likeness is None else likeness >= _ALIKE)


def _sum_squares(values: Iterable[complex]) -> float:
    return sum(abs(value) ** 2 for value in values)


def _measure_misfit(identity: ModeIdentity, record: ModeRecord, shape: Shape) -> float:
    """Return 0 for a perfect match, and infinity for another mode.

    The frequency alone decides where the shapes cannot be compared, or both are vague. It does not
    across networks, unless they are linked sites of one grid.
    """
    apart = abs(record.frequency_hz / identity.frequency_hz - 1)
    if apart > _REACH_WITH_SHAPE:
        return math.inf
    likeness = measure_likeness(identity.shape, shape)
    are_vague = min(identity.damping_std_pct, record.damping_ratio_std_pct) > _VAGUE_PCT
    if likeness is None and record.network != identity.network and not record.site:
        return math.inf
    if likeness is None or are_vague:
        likeness = max(likeness or 0.0, _ALIKE if apart <= _REACH_WITHOUT else 0.0)
    return 1 - likeness + (apart / _REACH_WITH_SHAPE) ** 2 if likeness >= _ALIKE else math.inf


def _are_indistinguishable(a: ModeIdentity, b: ModeIdentity) -> bool:
    likeness = measure_likeness(a.shape, b.shape)
    is_near = abs(a.frequency_hz / b.frequency_hz - 1) <= _REACH_WITHOUT
    return is_near and (likeness is None or likeness >= _INDISTINGUISHABLE)


def _update(identity: ModeIdentity, record: ModeRecord) -> ModeIdentity:
    """A vague estimate moves the usual frequency and shape less than a precise one."""
    passed_s = min(abs(record.time - identity.last_s), _LONGEST_STEP_S)
    std_pct = max(record.damping_ratio_std_pct, 0.1)
    own_weight = 1 / std_pct**2
    weight = identity.weight * (1 - passed_s / _MEMORY_S) + own_weight
    share, old, new = own_weight / weight, identity.shape, scale_shape(record)
    factor = share * find_rotation(new, old) / (math.sqrt(_sum_squares(new.values())) or 1)
    mixed = {key: (1 - share) * old.get(key, 0) + factor * new.get(key, 0) for key in old | new}
    strongest = sorted(mixed, key=lambda key: -abs(mixed[key]))[:_MOST_SIGNALS]
    is_typical = abs(record.frequency_hz / identity.frequency_hz - 1) <= _TYPICAL
    return replace(
        identity,
        frequency_hz=identity.frequency_hz + share * (record.frequency_hz - identity.frequency_hz),
        shape={key: mixed[key] for key in strongest},
        known_name=record.name if is_typical else identity.known_name,
        estimates=identity.estimates + 1,
        damping_std_pct=(1 - share) * identity.damping_std_pct + share * std_pct,
        weight=weight,
        last_s=record.time,
        network=record.network,
    )
