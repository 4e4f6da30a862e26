"""The dissipating energy flow shows where an oscillation comes from.

On a line, the mean of ΔP · dθ/dt + ΔQ · d(ln V)/dt is the rate at which an oscillation carries
energy away from the bus. What feeds it sends energy out, and what damps it takes energy in.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

from msgspec import Struct
from msgspec.structs import replace

from modewatch.schemas.estimates import EnergyFlow, Estimate, NodeEstimate, Signal
from modewatch.schemas.pairing import match_buses
from modewatch.schemas.records import Source
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import GridDescription, describe_grid

_LINES_KEPT = 64
_SOURCES_NAMED = 5
_LEAST_NAMED = 0.01
# What a source sends arrives almost whole on every line downstream. The sender must win the tie.
_ARRIVAL_WEIGHT = 0.8


class LineEnergy(Struct, frozen=True, array_like=True):
    """This holds one line's energy flow, summed over an event."""

    pmu: str
    channel: str
    dissipating: float  # out of the bus
    gross: float  # the same without signs
    apparent: float  # what it would be with power and frequency in phase


def measure_energy_flows(parts: Iterable[tuple[NodeEstimate, Estimate]]) -> tuple[EnergyFlow, ...]:
    """Return the largest flows of one mode, from each node's diffused estimate of it."""
    flows = []
    for node_estimate, mode in parts:
        z = mode.phasors.tolist()
        for p, q, buses in find_line_rows(node_estimate.signals):
            levels = [node_estimate.sizes[v] if v >= 0 else 0.0 for _, v in buses]
            live = pick_live_bus(levels)
            (angle, v), level = buses[live], levels[live]
            active = z[p] * (math.tau * z[angle]).conjugate() / 2
            rate = active.real
            if q >= 0 and level > 0:
                rate += (z[q] * (1j * mode.omega * z[v] / level).conjugate()).real / 2
            if math.isfinite(rate):
                signal = node_estimate.signals[p]
                flows.append(EnergyFlow(signal.pmu, signal.channel.name, float(rate), abs(active)))
    return tuple(sorted(flows, key=lambda flow: -abs(flow.rate))[:_LINES_KEPT])


def pick_live_bus(levels: list[float]) -> int:
    """Return the place of the first voltage that is over half of the highest."""
    return next((i for i, level in enumerate(levels) if 2 * level > max(levels)), 0)


def has_lines(signals: tuple[Signal, ...]) -> bool:
    return bool(find_line_rows(signals))


def accumulate_energy(
    tallies: tuple[LineEnergy, ...], flows: tuple[EnergyFlow, ...]
) -> tuple[LineEnergy, ...]:
    """Add one more window's flows to each line's energy, and keep the lines with the most."""
    lines = {(line.pmu, line.channel): line for line in tallies}
    for pmu, channel, rate, apparent in flows:
        line = lines.get((pmu, channel)) or LineEnergy(pmu, channel, 0.0, 0.0, 0.0)
        sums = line.dissipating + rate, line.gross + abs(rate), line.apparent + apparent
        lines[pmu, channel] = LineEnergy(pmu, channel, *sums)
    return tuple(sorted(lines.values(), key=lambda line: -abs(line.dissipating))[:_LINES_KEPT])


def rank_sources(tallies: tuple[LineEnergy, ...], settings: Settings) -> tuple[Source, ...]:
    """Return the sources, the likeliest first, or none if the evidence is weak.

    Energy that comes in along a line points beyond it. Energy that goes out points at the PMU,
    except for what came in on the substation's other lines.
    """
    grid = describe_grid(settings)
    out: dict[str, float] = {}
    net: dict[str, float] = {}
    for line in tallies:
        station = grid.substation_of(line.pmu)
        out[station] = out.get(station, 0.0) + max(line.dissipating, 0.0)
        net[station] = net.get(station, 0.0) + line.dissipating

    def score(line: LineEnergy) -> float:
        if line.dissipating <= 0:
            return -_ARRIVAL_WEIGHT * line.dissipating
        station = grid.substation_of(line.pmu)
        return line.dissipating * max(net[station], 0.0) / out[station]

    places: dict[str, list[LineEnergy]] = {}
    for line in sorted((line for line in tallies if score(line) > 0), key=score, reverse=True):
        places.setdefault(name_place(_make_source(line, 0.0, grid), grid), []).append(line)
    # A plant that sends on several lines counts with all that it sends, under the largest.
    ranked = sorted(
        ((sum(map(score, own)), own[0]) for own in places.values()), key=lambda p: -p[0]
    )
    if not ranked:
        return ()
    first, total = ranked[0][1], sum(sent for sent, _ in ranked)
    steady = abs(first.dissipating) >= settings.sources.steadiness * first.gross
    largest = max(line.apparent for line in tallies)
    if not steady or abs(first.dissipating) < settings.sources.least_share * largest:
        return ()
    named = ((sent / total, line) for sent, line in ranked[:_SOURCES_NAMED])
    return tuple(_make_source(line, share, grid) for share, line in named if share >= _LEAST_NAMED)


def _make_source(line: LineEnergy, share: float, grid: GridDescription) -> Source:
    source = Source(line.pmu, line.channel, "at" if line.dissipating > 0 else "beyond", share)
    return replace(source, description=grid.describe_source(source))


def name_place(source: Source, grid: GridDescription) -> str:
    """Name where a source points, alike for all lines of one plant."""
    if source.side == "at":
        return f"at {grid.substation_of(source.pmu)}"
    return f"beyond {source.pmu} {source.channel}"


@lru_cache(maxsize=8192)
def find_line_rows(signals: tuple[Signal, ...]) -> list[tuple[int, int, list[tuple[int, int]]]]:
    """Return the rows of each line's P and Q, and of the angle and voltage of each possible bus.

    A row that is absent is -1. A PMU's own frequency will not do for the angle: it is filtered,
    and a small lag turns the flow's sign.
    """
    rows: dict[tuple[str, str, str | None], int] = {}
    buses: dict[str, list[str]] = {}
    for i, (pmu, channel) in enumerate((signal.pmu, signal.channel) for signal in signals):
        for line in (channel.line, None):
            rows.setdefault((pmu, channel.quantity, line), i)
        if channel.quantity == "voltage_angle":
            buses.setdefault(pmu, []).append(channel.line)

    def find_bus(pmu: str, bus: str) -> tuple[int, int]:
        any_voltage = rows.get((pmu, "voltage_magnitude", None), -1)
        return rows[pmu, "voltage_angle", bus], rows.get(
            (pmu, "voltage_magnitude", bus), any_voltage
        )

    lines = []
    for p, signal in enumerate(signals):
        pmu, line = signal.pmu, signal.channel.line
        if signal.channel.quantity == "active_power" and pmu in buses:
            possible = [find_bus(pmu, bus) for bus in match_buses(line, buses[pmu])]
            lines.append((p, rows.get((pmu, "reactive_power", line), -1), possible))
    return lines
