"""This module chooses which of a PMU's values become channels, and converts them to our units.

CFG-2 says only whether a phasor is a voltage or a current, so phases and lines come from its name.
"""

import cmath
import math
import re
from collections import defaultdict
from typing import NamedTuple

from modewatch.connectors.c37118.config import Station
from modewatch.schemas.samples import Channel, Quantity

_DEGREES = 180 / math.pi
_TURN = cmath.rect(1, math.tau / 3)
_SEQUENCE = r"(?:pos(?:itive)?|neg(?:ative)?|zero?)(?:[ _.-]?seq(?:uence)?)?"
_MARK = rf"{_SEQUENCE}|ps|ns|zs|[abc012pn+]|-(?!\w)"
_KIND = {False: r"(?:voltage|volts?|[vu])", True: r"(?:current|amps?|i)"}
# In order of trust. The last two are for names run together, such as VALPM or NORTHVA.
_FORMS = (
    rf"(?<![a-z]){{kind}}[ _]?(?:ph(?:ase)?[ _]?)?(?P<mark>{_MARK})(?![a-z0-9])",
    rf"(?<![a-z])(?P<mark>{_SEQUENCE})(?:[ _]?{{kind}})?(?![a-z])",
    r"(?<![a-z])(?:{kind}[ _])?ph(?:ase)?[ _]?(?P<mark>[abc])(?:[ _]{kind})?(?![a-z])",
    r"(?<![a-z0-9]){kind}(?P<mark>)(?![a-z0-9])",
    r"^{kind}(?P<mark>[abc012])(?=[a-z]{{1,2}}pm$|[a-z]$)",
    r"{kind}(?P<mark>[abc012p+])$",
)
_PATTERNS = {
    current: [re.compile(form.format(kind=kind), re.IGNORECASE) for form in _FORMS]
    for current, kind in _KIND.items()
}
_ANALOG_UNIT = re.compile(r"(?i)(?<![a-z])(mw|mvar|hz)[\])]?$")
_ANALOGS: dict[str, tuple[Quantity, str]] = {
    "mw": ("active_power", "MW"),
    "mvar": ("reactive_power", "Mvar"),
    "hz": ("frequency", "Hz"),
}
_SEPARATORS = " _.:/-,[("


class _Kept(NamedTuple):
    line: str
    current: bool
    phasors: tuple[int, ...]  # one, or phases A, B and C
    lead_deg: float = 0.0  # added to a lone phase's angle, to stand for the positive sequence


class ChannelMap:
    """The map turns a station's values into channels.

    Frequency comes first, then each voltage and current as magnitude and angle, then the analogs.
    """

    def __init__(self, station: Station) -> None:
        kept = _choose(station)
        self.left_out = [
            phasor.name
            for i, phasor in enumerate(station.phasors)
            if not any(i in k.phasors for k in kept)
        ]
        at = 2 * len(station.phasors)
        self._frequency_at, self._analogs = at, slice(at + 2, at + 2 + len(station.analogs))
        self._phasors = [
            (2 * k.phasors[0], k.phasors[1:], 1.0 if k.current else 1e-3, k.lead_deg) for k in kept
        ]
        channels = [Channel("f", "frequency", "Hz")]
        for k in kept:
            channels += _make_phasor_channels(k)
        names = {channel.name for channel in channels}
        for number, name in enumerate(station.analogs, start=1):
            unique = _make_unique(name or f"analog {number}", names)
            channels.append(_make_analog_channel(unique, name, station.float_analogs))
        self.channels = tuple(channels)

    def select(self, x: list[float]) -> list[float]:
        """Return the channels' values, given the values that a `BlockCodec` decoded."""
        values = [x[self._frequency_at]]
        for i, other_phases, scale, lead_deg in self._phasors:
            if other_phases:
                magnitude, angle = _positive_sequence(x, i, *other_phases)
                values += magnitude * scale, angle * _DEGREES
            else:
                values += x[i] * scale, x[i + 1] * _DEGREES + lead_deg
        return values + x[self._analogs]


def _positive_sequence(x: list[float], at: int, second: int, third: int) -> tuple[float, float]:
    try:
        a, b, c = (cmath.rect(x[i], x[i + 1]) for i in (at, 2 * second, 2 * third))
    except ValueError:  # an infinite angle
        return math.nan, math.nan
    forward, backward = a + b * _TURN + c / _TURN, a + b / _TURN + c * _TURN
    # Where the phases rotate A-C-B, the sequences change places.
    z = backward if abs(backward) > 2 * abs(forward) else forward
    return abs(z) / 3, math.atan2(z.imag, z.real)


def _make_phasor_channels(kept: _Kept) -> list[Channel]:
    line, start = kept.line, f"{kept.line} " if kept.line else ""
    if kept.current:
        return [
            Channel(f"{start}I", "current_magnitude", "A", line),
            Channel(f"{start}I angle", "current_angle", "deg", line),
        ]
    return [
        Channel(f"{start}V", "voltage_magnitude", "kV", line),
        Channel(f"{start}V angle", "voltage_angle", "deg", line),
    ]


def _make_analog_channel(unique: str, name: str, is_float: bool) -> Channel:
    """Make the channel of an analog, with a unit only if it is a float whose name ends in one.

    The protocol gives an analog no unit, and leaves an integer's scale to the user.
    """
    if is_float and (found := _ANALOG_UNIT.search(name)):
        quantity, unit = _ANALOGS[found[1].lower()]
        return Channel(unique, quantity, unit, name[: found.start()].strip(_SEPARATORS))
    return Channel(unique, "other", "" if is_float else "counts")


def _choose(station: Station) -> list[_Kept]:
    groups: dict[tuple[bool, str], dict[str, int]] = defaultdict(dict)
    for i, phasor in enumerate(station.phasors):
        line, mark = _read_name(phasor.name, phasor.current)
        if mark in groups[phasor.current, line]:  # two phasors of one name
            line = f"{line} #{i + 1}".strip()
        groups[phasor.current, line][mark] = i

    kept = [k for (current, line), marks in groups.items() for k in _reduce(line, current, marks)]
    kept.sort(key=lambda k: (k.current, k.phasors[0]))
    three_phase = any(not c and marks.keys() >= set("abc") for (c, _), marks in groups.items())
    voltages = {k.line for k in kept if not k.current}
    used: dict[bool, set[str]] = {False: set(), True: set()}
    return [
        k._replace(
            line=_make_unique(k.line, used[k.current]),
            # Elsewhere a lone B may as well be a second bus or line, and is left as it is.
            lead_deg=k.lead_deg if three_phase and k.current and k.line not in voltages else 0.0,
        )
        for k in kept
    ]


def _reduce(line: str, current: bool, marks: dict[str, int]) -> list[_Kept]:
    """Keep one phasor for a bus or line, wherever the names show that several belong together."""
    phases = marks.keys() >= set("abc")
    digits = marks.keys() & set("012")
    # Without phases or a 0 beside them, 1 and 2 may number lines.
    if "1" in digits and "+" not in marks and (digits == {"1"} or "0" in digits or phases):
        marks = {{"1": "+", "2": "-", "0": "z"}.get(m, m): i for m, i in marks.items()}
    if "+" in marks:
        whole = [_Kept(line, current, (marks["+"],))]
    elif phases:
        whole = [_Kept(line, current, (marks["a"], marks["b"], marks["c"]))]
    else:
        whole = []
    covered = set("+-zabcn" + "02" * phases) if whole else set("-z")
    return whole + [
        _Kept(f"{line} {mark.upper()}".strip(), current, (i,), {"b": 120, "c": -120}.get(mark, 0))
        for mark, i in marks.items()
        if mark not in covered
    ]


def _read_name(name: str, current: bool) -> tuple[str, str]:
    """Split a phasor's name into its line and its mark.

    The mark is a phase, a digit, n for the neutral, one of + - z for a sequence, or empty.
    """
    for pattern in _PATTERNS[current]:
        if found := pattern.search(name):
            parts = name[: found.start()], name[found.end() :]
            line = " ".join(filter(None, (part.strip(_SEPARATORS) for part in parts)))
            mark = found["mark"].lower()
            if len(mark) > 1 or mark == "p":
                mark = {"p": "+", "n": "-", "z": "z"}[mark[0]]
            return line, mark
    return name, ""


def _make_unique(name: str, used: set[str]) -> str:
    unique = name
    while unique in used:
        unique = f"{unique} #{len(used) + 1}".strip()
    used.add(unique)
    return unique
