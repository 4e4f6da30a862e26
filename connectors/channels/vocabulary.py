"""This module lists the words and units that exports use in their headers."""

import math
import re
from typing import NamedTuple


class Unit(NamedTuple):
    kind: str  # what it measures, where that follows from the unit
    scale: float  # to modewatch's unit


UNITS = {
    "Hz": Unit("frequency", 1),
    "mHz": Unit("frequency", 1e-3),
    "rad/s": Unit("frequency", 1 / math.tau),
    "rpm": Unit("frequency", math.nan),
    "V": Unit("voltage", 1e-3),
    "kV": Unit("voltage", 1),
    "V L-L": Unit("voltage", 1e-3),
    "kV L-L": Unit("voltage", 1),
    "A": Unit("current", 1),
    "kA": Unit("current", 1e3),
    "deg": Unit("angle", 1),
    "rad": Unit("angle", 180 / math.pi),
    "W": Unit("active_power", 1e-6),
    "kW": Unit("active_power", 1e-3),
    "MW": Unit("active_power", 1),
    "GW": Unit("active_power", 1e3),
    "var": Unit("reactive_power", 1e-6),
    "kvar": Unit("reactive_power", 1e-3),
    "Mvar": Unit("reactive_power", 1),
    "VA": Unit("apparent power", 1),
    "kVA": Unit("apparent power", 1),
    "MVA": Unit("apparent power", 1),
    "Hz/s": Unit("rate of change of frequency", 1),
    "pu": Unit("", 1),
}
_SPELLINGS = {name.lower(): name for name in UNITS} | {
    spelling: name
    for name, spellings in {
        "Hz": "hertz",
        "V": "volt volts vrms vl-n",
        "V L-L": "vl-l",
        "kV L-L": "kvl-l kvll",
        "kV": "kilovolt kilovolts kvrms kvl-n kvln",
        "A": "amp amps ampere amperes arms",
        "deg": "degree degrees degs ° º grad",
        "rad": "radian radians rads",
        "rad/s": "rad/sec",
        "W": "watt watts",
        "MW": "megawatt megawatts",
        "var": "vars",
        "Mvar": "mvars mvr",
        "Hz/s": "hz/sec",
        "pu": "perunit",
    }.items()
    for spelling in spellings.split()
}

TIME_NAME = re.compile(
    r"(?i)(?:(?:utc|gmt|local|unix|epoch|posix|elapsed|relative|sample|pmu|gps|event|sim)[ _]?)?"
    r"(?:date[ _/&]*)?(?:time[ _]?(?:stamp)?s?|date|zeit(?:stempel)?|uhrzeit|datum|temps|heure"
    r"|tiempo|fecha|hora|tempo|tid|时间|время|\b(?:t|ts|soc|utc|epoch|ticks|secs?|seconds?)\b|t(?=_))"
    r"(?:[ _]+.*|(?:utc|gmt|local|[mun]?s|sec))?"
)
STATUS_NAME = r"stat(?:us)?(?:[ _.-]?(?:word|flags?|code))?|flags?|(?:data[ _]?)?quality|qual"

_S = r"[\s_.:/-]*"
_MAGNITUDE = r"magnitude|magn?|amplitude|modulus|abs|rms"
_ANGLE = rf"phase{_S}angle|angle|angl?|phase(?!{_S}[abc123]\b)|phi|theta"
_PART = rf"(?:(?P<magnitude>{_MAGNITUDE})|(?P<angle>{_ANGLE}))"
_TERSE_PART = rf"(?:{_S}{_PART}|[_.]?(?:(?P<m>m)|(?P<a>a)))"
_SEQUENCE = rf"(?:pos(?:itive)?|neg(?:ative)?|zero)(?:{_S}seq(?:uence)?)?"
_PHASE = rf"ph(?:ase)?{_S}[abc123]|{_SEQUENCE}"
_LETTER = r"ab|bc|ca|[abc]n?|l[123]n?"
_LEAD = rf"(?:(?P<lead>{_PHASE}|[abc]{_S}phase){_S})?"
_TRAIL = rf"(?:{_S}(?P<trail>{_PHASE}|{_LETTER}))?"
_DEVIATION = rf"(?P<deviation>{_S}dev(?:iation)?|{_S}error)?"


def _build_phasor_pattern(word: str) -> str:
    return (
        rf"{_LEAD}(?:{word})(?:{_S}phasor)?(?:{_S}(?P<phase>{_PHASE}|{_LETTER}|\+))?"
        rf"(?:{_S}{_PART})?{_TRAIL}"
    )


def _build_symbol_pattern(letter: str) -> str:
    """Build the pattern for symbols: V, VM, VPHA, V1_MAG, VA.ANG, and relays' V1LPM or IAWPM."""
    return (
        rf"{_LEAD}{letter}(?:_?(?P<phase>{_SEQUENCE}|{_LETTER}|\+|ph?|ps)|(?P<index>\d{{1,4}}))?"
        rf"(?:[lstuvwxyz]?_?pm(?={_S}(?:mag|ang|[ma]$|$)))?{_TERSE_PART}?{_TRAIL}"
    )


# Kind, whether the match is a word rather than a symbol, and pattern.
_TERMS = [
    ("rate of change of frequency", True, rf"d{_S}f(?:req)?{_S}dt|rocof|dfreq|abbdf"),
    ("rate of change of frequency", True, r"rate of change of frequency"),
    ("rate of change of frequency", False, r"df"),
    ("apparent power", True, rf"apparent{_S}power"),
    ("power factor", True, rf"power{_S}factor"),
    ("digital word", True, r"digitals?(?:[ _]?word)?"),
    ("clock detail", True, rf"time{_S}(?:code|quality|base)|latency"),
    ("status", True, rf"{STATUS_NAME}|abbs"),
    ("status", False, r"sf"),
    ("frequency", True, rf"(?:frequency|frequenz|fr[eé]quence|frecuencia|freq|abbf){_DEVIATION}"),
    ("frequency", True, rf"(?:rotor{_S})?(?:speed|spd|omega){_DEVIATION}"),
    ("frequency", True, rf"(?P<deviation>delta|Δ){_S}(?:frequency|freq|f)"),
    ("frequency", False, rf"(?:fq|frq|f){_DEVIATION}"),
    ("reactive_power", True, rf"{_LEAD}(?:reactive(?:{_S}power)?|blindleistung|qelec){_TRAIL}"),
    ("active_power", True, rf"{_LEAD}(?:(?:active|real){_S})?(?:power|powr)(?:{_S}flow)?{_TRAIL}"),
    ("active_power", True, r"(?:wirk)?leistung|pelec"),
    ("reactive_power", False, rf"q(?:e|gen)?{_TRAIL}"),
    ("active_power", False, rf"p(?:e|gen)?{_TRAIL}"),
    (
        "voltage",
        True,
        _build_phasor_pattern(rf"voltage|volt|spannung|tension|vol(?={_S}(?:mag|ang))"),
    ),
    ("current", True, _build_phasor_pattern(rf"current|curr|strom|cur(?={_S}(?:mag|ang))")),
    ("voltage", True, r"abbv(?P<angle>h)?"),
    ("current", True, r"abbi(?P<angle>h)?"),
    ("voltage", False, _build_symbol_pattern("[vu]")),
    ("current", False, _build_symbol_pattern("i")),
    ("voltage", True, rf"(?P<phase>l[123]){_S}{_PART}"),
    ("current", True, rf"(?P<phase>c[123]){_S}{_PART}"),
    ("", True, rf"{_LEAD}(?:rotor{_S})?{_PART}{_TRAIL}"),
]
# A word begins and ends at a non-letter or where the case turns; a symbol only at a non-letter.
_TURN = r"(?-i:(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]))"
_FUSED = r"(?=(?:vol|cur)(?:mag|ang)|frequency|voltage)"
_WORD = rf"(?:(?<![^\W\d_])|{_TURN}|{_FUSED})(?:%s)(?:(?![^\W\d_])|{_TURN})"
_SYMBOL = r"(?<![^\W_])(?:%s)(?=\d*(?![^\W_]))"
_PATTERNS = [
    (kind, word, re.compile((_WORD if word else _SYMBOL) % pattern, re.IGNORECASE))
    for kind, word, pattern in _TERMS
]


class Term(NamedTuple):
    """A term is the stretch of a name that says what is measured."""

    kind: str  # empty for a bare "magnitude" or "angle"
    part: str  # "magnitude", "angle" or empty
    phase: str  # a, b, c, ab, bc, ca, positive, negative, zero or empty
    number: str  # the 1 of V1, which may be a sequence, a phase or a bus
    deviation: bool
    word: bool
    start: int
    end: int


def canonical_unit(text: str) -> str | None:
    return _SPELLINGS.get(re.sub(r"[\s.\[\]()]", "", text.lower()))


def find_term(text: str) -> Term | None:
    """Find the term that a name is about: the last one, and a word rather than a lone letter."""
    terms = [
        _make_term(kind, word, match)
        for kind, word, pattern in _PATTERNS
        for match in pattern.finditer(text)
    ]

    def rank(term: Term) -> tuple:
        closes = not text[term.end :].strip()
        telling = term.word or bool(term.part) or (closes and term.kind != "current")
        return telling, term.end, term.end - term.start, bool(term.kind)

    return max(terms, key=rank, default=None)


def _make_term(kind: str, word: bool, match: re.Match[str]) -> Term:
    found = {name: text.lower() for name, text in match.groupdict().items() if text}
    part = "angle" if found.keys() & {"angle", "a"} else ""
    part = "magnitude" if found.keys() & {"magnitude", "m"} else part
    phase = _parse_phase(found.get("phase") or found.get("lead") or found.get("trail") or "")
    if not word and not part and found.get("phase") == "a":
        part, phase = "angle", ""  # VA and IA; a unit or a VB beside them can say otherwise
    index = found.get("index", "")
    return Term(kind, part, phase, index, "deviation" in found, word, *match.span())


def _parse_phase(text: str) -> str:
    for sequence in "positive", "negative", "zero":
        if text.startswith(sequence[:3]):
            return sequence
    if text in ("+", "p", "ps"):
        return "positive"
    letters = re.sub(r"phase|ph|[^abc123]", "", re.sub(r"^c(?=\d)", "", text))
    return letters.translate(str.maketrans("123", "abc"))
