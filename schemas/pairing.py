"""A current gives power only with a voltage, and most sources do not say with which."""

import re
from collections.abc import Sequence

from modewatch.schemas.samples import Channel

# A single digit may number a bus in one name, and a line in another.
_WORD = re.compile(r"[^\W\d_]{2,}|\d{2,}")


def tie_to_bus(line: str, bus: str) -> str:
    """Return a name for a current's line that says which voltage goes with it."""
    voltage = f"{bus} V".strip()
    return f"{line} (at {voltage})".strip()


def match_buses(line: str, buses: Sequence[str]) -> list[str]:
    """Return the line's own bus, or those whose names share most with its name, or else all."""
    if line in buses:
        return [line]
    if tied := [bus for bus in buses if line.endswith(tie_to_bus("", bus))]:
        return tied
    words = set(_WORD.findall(line.lower()))
    shared = {bus: len(words.intersection(_WORD.findall(bus.lower()))) for bus in buses}
    return [bus for bus in shared if shared[bus] == max(shared.values())]


def pair_currents(channels: Sequence[Channel]) -> dict[str, list[str]]:
    """Map the line of each current that gives power to the lines of the voltages it may take."""
    units = {(c.quantity, c.line): c.unit for c in reversed(channels)}

    def list_phasors(kind: str) -> list[str]:
        lines = dict.fromkeys(c.line for c in channels)
        return [
            n for n in lines if {(f"{kind}_magnitude", n), (f"{kind}_angle", n)} <= units.keys()
        ]

    voltages, pairs = list_phasors("voltage"), {}
    for line in list_phasors("current"):
        # Volts with per-unit current, or the reverse, give no power without a base.
        per_unit = units["current_magnitude", line] == "pu"
        buses = [line] if line in voltages else voltages
        buses = [bus for bus in buses if (units["voltage_magnitude", bus] == "pu") == per_unit]
        if buses and ("active_power", line) not in units:
            pairs[line] = match_buses(line, buses)
    return pairs


def describe_guesses(pmu: str, channels: Sequence[Channel]) -> list[str]:
    """Return a sentence for the lines of each set of voltages among which the choice is a guess."""
    guessed: dict[tuple[str, ...], list[str]] = {}
    for line, buses in pair_currents(channels).items():
        if len(buses) > 1:
            guessed.setdefault(tuple(buses), []).append(f"{line} I".strip())
    return [
        f"The power of {', '.join(currents)} at {pmu} is a guess, since the names do not say which"
        f" voltage goes with the current. It takes the first of"
        f" {', '.join(f'{bus} V'.strip() for bus in buses)} that is over half of the highest."
        for buses, currents in guessed.items()
    ]
