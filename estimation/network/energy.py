"""Where an oscillation comes from, by its dissipating energy flow.

On a line, the mean of ΔP · dθ/dt + ΔQ · d(ln V)/dt is the rate at which the swing carries energy
away from the bus. What feeds the swing sends energy out, and what damps it takes energy in.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

from msgspec import Struct

from modewatch.schemas.estimates import EnergyFlow, Estimate, NodeEstimate, Signal
from modewatch.schemas.records import Source
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import substation_of

_LINES_KEPT = 64
_SOURCES_NAMED = 5
_LEAST_NAMED = 0.01
# What a source sends arrives almost whole on every line downstream. The sender must win the tie.
_ARRIVAL_WEIGHT = 0.8


class LineEnergy(Struct, frozen=True, array_like=True):
    """One line's flow, summed over an event."""

    pmu: str
    channel: str
    energy: float  # out of the bus
    turnover: float  # the same without signs
    exchange: float  # what it would be with power and frequency in phase


def measure_energy_flows(parts: Iterable[tuple[NodeEstimate, Estimate]]) -> tuple[EnergyFlow, ...]:
    """The largest flows of one mode, from each node's diffused estimate of it."""
    flows = []
    for view, mode in parts:
        z = mode.phasors.tolist()
        for p, q, angle, v in _lines(view.signals):
            active = z[p] * (math.tau * z[angle]).conjugate() / 2
            rate = active.real
            if q >= 0 and v >= 0 and (level := view.sizes[v]) > 0:
                rate += (z[q] * (1j * mode.omega * z[v] / level).conjugate()).real / 2
            if math.isfinite(rate):
                signal = view.signals[p]
                flows.append(EnergyFlow(signal.pmu, signal.channel.name, float(rate), abs(active)))
    return tuple(sorted(flows, key=lambda flow: -abs(flow.rate))[:_LINES_KEPT])


def accumulate_energy(
    tallies: tuple[LineEnergy, ...], flows: tuple[EnergyFlow, ...]
) -> tuple[LineEnergy, ...]:
    """After one more window."""
    lines = {(tally.pmu, tally.channel): tally for tally in tallies}
    for pmu, channel, rate, exchange in flows:
        t = lines.get((pmu, channel)) or LineEnergy(pmu, channel, 0.0, 0.0, 0.0)
        sums = t.energy + rate, t.turnover + abs(rate), t.exchange + exchange
        lines[pmu, channel] = LineEnergy(pmu, channel, *sums)
    return tuple(sorted(lines.values(), key=lambda tally: -abs(tally.energy))[:_LINES_KEPT])


def rank_sources(tallies: tuple[LineEnergy, ...], settings: Settings) -> tuple[Source, ...]:
    """Likeliest first, or none if the evidence is weak.

    Energy that comes in along a line points beyond it. Energy that goes out points at the PMU,
    except for what came in on the substation's other lines.
    """
    out: dict[str, float] = {}
    net: dict[str, float] = {}
    for tally in tallies:
        station = substation_of(tally.pmu)
        out[station] = out.get(station, 0.0) + max(tally.energy, 0.0)
        net[station] = net.get(station, 0.0) + tally.energy

    def score(tally: LineEnergy) -> float:
        if tally.energy <= 0:
            return -_ARRIVAL_WEIGHT * tally.energy
        station = substation_of(tally.pmu)
        return tally.energy * max(net[station], 0.0) / out[station]

    ranked = sorted((t for t in tallies if score(t) > 0), key=score, reverse=True)
    if not ranked:
        return ()
    first, total = ranked[0], sum(map(score, ranked))
    steady = abs(first.energy) >= settings.sources.steadiness * first.turnover
    largest = max(tally.exchange for tally in tallies)
    if not steady or abs(first.energy) < settings.sources.least_share * largest:
        return ()
    return tuple(
        Source(t.pmu, t.channel, "at" if t.energy > 0 else "beyond", score(t) / total)
        for t in ranked[:_SOURCES_NAMED]
        if score(t) >= _LEAST_NAMED * total
    )


@lru_cache(maxsize=8192)
def _lines(signals: tuple[Signal, ...]) -> list[tuple[int, int, int, int]]:
    """The rows of each line's P and Q, and of its bus's angle and voltage; -1 where there is none.

    A PMU's own frequency will not do: it is filtered, and a small lag turns the flow's sign.
    """
    rows: dict[tuple[str, str, str | None], int] = {}
    for i, signal in enumerate(signals):
        for line in (signal.channel.line, None):
            rows.setdefault((signal.pmu, signal.channel.quantity, line), i)
    lines = []
    for p, signal in enumerate(signals):
        pmu, line = signal.pmu, signal.channel.line
        angle, v = (
            rows.get((pmu, quantity, line), rows.get((pmu, quantity, None), -1))
            for quantity in ("voltage_angle", "voltage_magnitude")
        )
        if signal.channel.quantity == "active_power" and angle >= 0:
            lines.append((p, rows.get((pmu, "reactive_power", line), -1), angle, v))
    return lines
