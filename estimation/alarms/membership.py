"""One event gives one alarm, so a harmonic or a sideband belongs to the swing that causes it.

A harmonic must show itself to be one. It keeps its phase to a multiple of the fundamental, which a
second source does not, and the fundamental shows where it does.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

from msgspec.structs import replace

from modewatch.estimation.alarms.swing import AVERAGING_S, Swing
from modewatch.schemas.estimates import NetworkMode
from modewatch.schemas.settings import Settings

# A member is at most this much larger than its event.
_MUCH = 3.0
# Nor is it one if it has grown by itself for this many cycles, to a size like its event's.
_GROWING_CYCLES = 15
# Estimates come and go, so a member stays one for this many windows more.
_MEMBER_S = 5
# The harmonics of a slow drive show first. Its own frequency takes up to this long to show.
_SERIES_CYCLES, _SERIES_S = 5.5, 10
# Beside two standard deviations, a harmonic may be this share off, since filters lag a drift.
_LAG = 0.002
# At one of a harmonic's first few PMUs, the fundamental has at least this share of its amplitude.
_PRESENCE, _TOP_PMUS = 0.1, 2


class Parent(NamedTuple):
    """This is a swing that has an alarm, or is about to have one."""

    hz: float
    strength: float  # the most that it has had
    mode: NetworkMode | None  # None while it is away
    is_open: bool


class Membership(NamedTuple):
    kind: Literal["harmonic", "sideband"]
    parent: Parent

    def is_strong_harmonic(self, mode: NetworkMode) -> bool:
        """Say whether it is more than the grid's own slight nonlinearity would give."""
        return self.kind == "harmonic" and mode.estimate.strength >= self.parent.strength / 10


def find_membership(
    swing: Swing, mode: NetworkMode, parents: Iterable[Parent], settings: Settings
) -> tuple[Swing, Membership | None]:
    """Return the event that a mode belongs to, if any, and its swing with that test's memory."""
    estimate = mode.estimate
    sizeable = [
        p for p in parents if p.mode is not mode and estimate.strength <= _MUCH * p.strength
    ]
    found, detuning, fundamental_hz = None, None, 0.0
    if tests := [
        (d, p) for p in sizeable if (d := _measure_detuning(mode, p, settings)) is not None
    ]:
        latest, parent = min(tests, key=lambda test: abs(test[0]))
        fundamental_hz = parent.hz
        same = abs(parent.hz - swing.fundamental_hz) <= settings.tracking.reach_hz(
            parent.hz, math.inf
        )
        # Until a fundamental has its alarm, its first rough frequencies do not count against it.
        proven = same and (parent.is_open or abs(latest) > 1)
        before = swing.detuning if proven and swing.detuning is not None else latest
        detuning = before + (latest - before) / min(swing.age_s, AVERAGING_S)
        found = Membership("harmonic", parent) if abs(detuning) <= 1 else None
    for parent in sizeable:
        if parent.is_open and _is_sideband(mode, parent, settings):
            found = Membership("sideband", parent)

    member_s = _MEMBER_S if found else max(swing.member_s - 1, 0)
    if found and swing.growing_cycles >= _GROWING_CYCLES:
        parent = found.parent
        by_itself = not parent.mode or parent.mode.upper_pct >= settings.alarms.critical_pct
        if by_itself and estimate.strength > parent.strength / _MUCH:
            found, member_s = None, 0
    return replace(
        swing, detuning=detuning, fundamental_hz=fundamental_hz, member_s=member_s
    ), found


def awaits_fundamental(
    swing: Swing, mode: NetworkMode, parents: Iterable[Parent], settings: Settings
) -> bool:
    """Say whether a new swing may yet prove to be a harmonic of one that has not shown.

    It waits while its third subharmonic could not have been measured, and while a slower swing
    that looks undamped is pending too. One at half its frequency is put to the harmonic test.
    """
    hz = mode.estimate.frequency_hz
    if swing.cycles < min(_SERIES_CYCLES, _SERIES_S * hz):
        return True
    return swing.age_s < _SERIES_S and any(
        not parent.is_open
        and parent.hz < hz - settings.tracking.reach_hz(hz, math.inf)
        and abs(hz - 2 * parent.hz) > settings.tracking.reach_hz(hz)
        and parent.strength > mode.estimate.strength / _MUCH
        and (not parent.mode or parent.mode.estimate.damping_ratio_pct < settings.alarms.alarm_pct)
        for parent in parents
    )


def _is_sideband(mode: NetworkMode, parent: Parent, settings: Settings) -> bool:
    """A swing whose size or frequency changes has weaker companions close beside it."""
    weaker = not parent.mode or mode.estimate.strength < parent.mode.estimate.strength / 2
    reach_hz = settings.tracking.reach_hz(parent.hz, math.inf if weaker else mode.frequency_std_hz)
    return abs(mode.estimate.frequency_hz - parent.hz) <= reach_hz


def _measure_detuning(mode: NetworkMode, parent: Parent, settings: Settings) -> float | None:
    """Return how fast a mode's phase slips against the parent's nearest multiple, in tolerances.

    It is None if the mode cannot be a harmonic of that parent at all.
    """
    hz = mode.estimate.frequency_hz
    order = round(hz / parent.hz)
    if not 2 <= order <= settings.alarms.harmonics:
        return None
    if parent.mode and not _shows_at(parent.mode, mode):
        return None
    parent_std_hz = parent.mode.frequency_std_hz if parent.mode else 0.01 * parent.hz
    tolerance_hz = 2 * math.hypot(mode.frequency_std_hz, order * parent_std_hz) + _LAG * hz
    return min(max((hz - order * parent.hz) / tolerance_hz, -_MUCH), _MUCH)


def _shows_at(fundamental: NetworkMode, harmonic: NetworkMode) -> bool:
    """Say whether the fundamental has some size at the PMUs where the harmonic is strongest."""
    largest: dict[str, float] = {}
    for signal, size in zip(harmonic.signals, abs(harmonic.estimate.phasors).tolist(), strict=True):
        largest[signal.channel.unit] = max(largest.get(signal.channel.unit, 0.0), size)
    pmus = harmonic.pmus[:_TOP_PMUS]
    return any(
        abs(phasor) >= _PRESENCE * largest.get(signal.channel.unit, math.inf)
        for signal, phasor in zip(fundamental.signals, fundamental.estimate.phasors, strict=True)
        if signal.pmu in pmus
    )
