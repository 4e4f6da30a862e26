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

# A member is at most this much larger than its event, and grows at most this much against it.
_MUCH = 3.0
# Beside two standard deviations, a harmonic may be this share off, since filters lag a drift.
_LAG = 0.002
# The fundamental has at least this share of a harmonic's amplitude, on one of its top signals.
_PRESENCE, _TOP_SIGNALS = 0.1, 5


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
    estimate, hz = mode.estimate, mode.estimate.frequency_hz
    sizeable = [
        p for p in parents if p.mode is not mode and estimate.strength <= _MUCH * p.strength
    ]
    found, detuning = None, None
    if tests := [
        (d, p) for p in sizeable if (d := _measure_detuning(mode, p, settings)) is not None
    ]:
        latest, parent = min(tests, key=lambda test: abs(test[0]))
        before = latest if swing.detuning is None else swing.detuning
        detuning = before + (latest - before) / min(swing.age_s, AVERAGING_S)
        found = Membership("harmonic", parent) if abs(detuning) <= 1 else None
    for parent in sizeable:
        if parent.is_open and abs(hz - parent.hz) <= settings.tracking.reach_hz(
            parent.hz, math.inf
        ):
            found = Membership("sideband", parent)

    share = swing.member_strength
    if found:
        now = estimate.strength / found.parent.strength
        share = min(share or now, now) if mode.upper_pct < settings.alarms.critical_pct else now
        if now > _MUCH * share and now > 1 / _MUCH:  # it has grown all along, and by itself
            found = None
    return replace(swing, detuning=detuning, member_strength=share), found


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
    top = dict(zip(harmonic.signals[:_TOP_SIGNALS], harmonic.estimate.phasors, strict=False))
    return any(
        abs(phasor) >= _PRESENCE * abs(top[signal])
        for signal, phasor in zip(fundamental.signals, fundamental.estimate.phasors, strict=True)
        if signal in top
    )
