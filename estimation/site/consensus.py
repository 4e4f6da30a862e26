"""Join a site's own view of a window with what other sites testify.

No one site is trusted. The centre of a mode's findings is a median in which none outweighs the next
best, and findings far from it are set aside. But a mode is poorly damped here exactly if this
site's own data says so, or two other sites each do: a mean follows whoever claims the most.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.site.peer_reports import summarise_mode
from modewatch.schemas.estimates import Estimate, NetworkMode, NetworkView, Signal
from modewatch.schemas.reports import PeerEstimate, PeerReport
from modewatch.schemas.samples import Channel
from modewatch.schemas.settings import Settings


class _Finding(NamedTuple):
    origin: str
    seen: PeerEstimate
    own: NetworkMode | None = None
    votes: bool = True  # false if it rests on another site's samples too

    @property
    def pole(self) -> complex:
        return complex(-self.seen.damping_factor_per_s, math.tau * self.seen.frequency_hz)

    @property
    def weight(self) -> float:
        return self.seen.std_per_s**-2

    @property
    def highest_pct(self) -> float:
        """The damping ratio plus a standard deviation, which is what alarms judge."""
        return 100 * (self.seen.damping_factor_per_s + self.seen.std_per_s) / abs(self.pole)


def agree(
    view: NetworkView,
    heard: Sequence[PeerReport],
    joint: Sequence[tuple[str, NetworkMode]],
    settings: Settings,
) -> tuple[NetworkView, dict[str, str]]:
    """The agreed view, and for each site whose finding was set aside, why.

    `joint` has the modes of the filters that also take a neighbour's samples, with its name.
    """
    findings = [_Finding(view.network, summarise_mode(mode), mode) for mode in view.modes]
    findings += [_Finding(told.origin, seen) for told in heard for seen in told.modes]
    findings += [_Finding(name, summarise_mode(mode), votes=False) for name, mode in joint]
    modes, dissent = [], dict[str, str]()
    for group in _by_mode(findings, settings):
        mode, centre = _settled(group, settings)
        modes.append(mode)
        for finding in group:
            if not _agrees(finding, centre, settings):
                source = "it finds" if finding.votes else "its samples give"
                why = f"{source} {_told(finding)}, against {_told(centre)}"
                dissent.setdefault(finding.origin, why)
    return replace(view, modes=tuple(sorted(modes, key=lambda m: m.estimate.omega))), dissent


def require_persistence(
    view: NetworkView, witnessed: list[list[float]], settings: Settings
) -> tuple[NetworkView, list[list[float]]]:
    """A mode must be borne out for half an alarm's hold. Else one site could run the hold down,
    and another's single slip would raise the alarm.

    `witnessed` has, for each recent window, the frequencies borne out as poorly damped.
    """
    alarms, near_hz = settings.alarms, settings.tracking.same_mode_hz
    low = (m for m in view.modes if m.corroborated and _highest_pct(m) < alarms.alert_pct)
    witnessed = [*witnessed, [m.estimate.frequency_hz for m in low]]
    witnessed = witnessed[-math.ceil(alarms.hold_s) - 1 :]

    def has_lasted(hz: float) -> bool:
        windows = sum(any(abs(hz - other) <= near_hz for other in seen) for seen in witnessed)
        return 2 * windows >= alarms.hold_s

    modes = (
        replace(m, corroborated=m.corroborated and has_lasted(m.estimate.frequency_hz))
        for m in view.modes
    )
    return replace(view, modes=tuple(modes)), witnessed


def _by_mode(findings: list[_Finding], settings: Settings) -> list[list[_Finding]]:
    """The nearest findings join first, and all of a group are within reach of each other, so a
    third cannot part two that agree. An origin has one finding in each, and cannot vote twice."""
    least_hz, most_hz = settings.tracking.same_mode_hz, settings.tracking.farthest_match_hz

    def apart_hz(a: _Finding, b: _Finding) -> float:
        return abs(a.seen.frequency_hz - b.seen.frequency_hz)

    def may_join(a: _Finding, b: _Finding) -> bool:
        doubt_hz = 4 * max(a.seen.std_per_s, b.seen.std_per_s) / math.tau
        near = apart_hz(a, b) <= min(max(doubt_hz, least_hz), most_hz)
        return near and (a.origin, a.votes) != (b.origin, b.votes)

    ranked: list[_Finding] = []
    for finding in sorted(findings, key=lambda f: (-f.weight, f.origin)):
        same = (f for f in ranked if (f.origin, f.votes) == (finding.origin, finding.votes))
        if finding.own or all(apart_hz(f, finding) > least_hz for f in same):
            ranked.append(finding)
    pairs = [(apart_hz(a, b), i, j) for i, a in enumerate(ranked) for j, b in enumerate(ranked[:i])]
    groups: list[tuple[int, ...]] = [(i,) for i in range(len(ranked))]  # of each finding
    for _, i, j in sorted(pair for pair in pairs if pair[0] <= most_hz):
        across = product(groups[i], groups[j])
        if groups[i] != groups[j] and all(may_join(ranked[a], ranked[b]) for a, b in across):
            joined = tuple(sorted(groups[i] + groups[j]))
            for k in joined:
                groups[k] = joined
    return [[ranked[i] for i in group] for group in dict.fromkeys(groups)]


def _settled(group: list[_Finding], settings: Settings) -> tuple[NetworkMode, _Finding]:
    """One mode from its findings, the best informed first, and the finding at their centre."""
    alarms, centre = settings.alarms, _centre(group)
    kept = [finding for finding in group if _agrees(finding, centre, settings)]
    witnesses = _witnesses(group, alarms.alert_pct)
    for level_pct in (alarms.alert_pct, alarms.alarm_pct):
        if not (under := _witnesses(group, level_pct)):
            break
        if _highest_pct(_combined(kept, kept)) >= level_pct or not _witnesses(kept, level_pct):
            second = sorted(under, key=lambda finding: finding.highest_pct)[:2][-1]
            centre = next((finding for finding in under if finding.own), second)
            kept = [finding for finding in under if _agrees(finding, centre, settings)]

    mode = _combined(kept, witnesses or kept)
    if witnesses or (_highest_pct(mode) >= alarms.alert_pct and _witnesses(kept, math.inf)):
        return mode, centre
    # If it counted as large, it could pass a real mode off as its harmonic or its sideband.
    strength = min(mode.estimate.strength, 0.99 * alarms.floors)
    return replace(
        mode, estimate=replace(mode.estimate, strength=strength), corroborated=False
    ), centre


def _witnesses(findings: list[_Finding], level_pct: float) -> list[_Finding]:
    """Those that find it under the level, if they are enough."""
    under = [finding for finding in findings if finding.votes and finding.highest_pct < level_pct]
    return under if len(under) >= 2 or any(finding.own for finding in under) else []


def _highest_pct(mode: NetworkMode) -> float:
    return mode.estimate.damping_ratio_pct + mode.damping_ratio_std_pct


def _centre(group: list[_Finding]) -> _Finding:
    """Between two alone, our own data wins, or else the lower damping."""
    voters = [finding for finding in group if finding.votes] or group
    cap = voters[min(1, len(voters) - 1)].weight

    def distance(centre: _Finding) -> float:
        return sum(min(f.weight, cap) * abs(f.pole - centre.pole) for f in voters)

    return min(voters, key=lambda f: (distance(f), f.own is None, f.seen.damping_factor_per_s))


def _agrees(finding: _Finding, centre: _Finding, settings: Settings) -> bool:
    spread = math.hypot(finding.seen.std_per_s, centre.seen.std_per_s)
    tolerance = abs(centre.pole) * settings.exchange.tolerance_pct / 100
    return abs(finding.pole - centre.pole) <= 3 * spread + tolerance


def _combined(kept: list[_Finding], witnesses: list[_Finding]) -> NetworkMode:
    """Sites share the grid's noise to an unknown degree, so their errors are taken as one: the
    standard deviation is the weighted mean of theirs. Its size is what the witnesses attest."""
    total = sum(finding.weight for finding in kept)
    pole = sum(finding.weight * finding.pole for finding in kept) / total
    std_per_s = sum(finding.weight * finding.seen.std_per_s for finding in kept) / total
    own = next((finding.own for finding in kept if finding.own), None)
    voters = [finding for finding in kept if finding.votes]
    others = sorted((f for f in voters or kept if not f.own), key=lambda f: -f.seen.strength)

    def attested(field: str) -> float:
        """The most that our own data shows, or that two sites do."""
        told = [finding for finding in witnesses if finding.votes] or witnesses
        second = sorted(getattr(finding.seen, field) for finding in told)[-2:][0]
        return max([second, *(getattr(finding.seen, field) for finding in told if finding.own)])

    # With no shape of our own, each other site gives its strongest signal's size, and no phase.
    signals = [Signal(f.seen.pmu, Channel(f.origin, "other", f.seen.unit)) for f in others]
    phasors = np.array([finding.seen.amplitude for finding in others], np.complex128)
    if own:
        signals, phasors = list(own.signals), own.estimate.phasors
    estimate = Estimate(
        pole.imag,
        -pole.real,
        total,
        np.empty(0),
        attested("strength"),
        attested("novelty_db"),
        phasors,
    )
    origin = max(voters or kept, key=lambda finding: finding.seen.strength).origin
    return NetworkMode(
        estimate, std_per_s, tuple(signals), flows=own.flows if own else (), origin=origin
    )


def _told(finding: _Finding) -> str:
    damping_pct = -100 * finding.pole.real / abs(finding.pole)
    return f"{damping_pct:.1f}% at {finding.seen.frequency_hz:.3f} Hz"
