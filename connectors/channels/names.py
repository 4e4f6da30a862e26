"""This module parses what one column's header says by itself."""

import re
from dataclasses import dataclass

from modewatch.connectors.channels.vocabulary import UNITS, Term, canonical_unit, find_term

Header = tuple[str, ...]  # a column's cell in each header row

_BRACKETED = re.compile(r"\s*[\[({]([^\[\](){}]*)[\])}]")
_TRAILING_UNIT = re.compile(r"(?i)(?:(?:^|\s+in\s+|[\s_,:.]+|\s*/\s*))((?:[a-z°.]+)(?:/s)?)$")
_SEPARATORS = " _.:/-,|\\"


@dataclass
class ParsedHeader:
    """A parsed header holds the parts of a column's name.

    `kind` is a quantity, "voltage", "current", or the reason that the column is of no use.
    """

    name: str = ""
    line: str = ""
    kind: str = ""
    part: str = ""
    phase: str = ""
    index: str = ""
    unit: str = ""
    deviation: bool = False
    extra: str = ""  # from further header rows, to tell apart columns that are otherwise alike
    bare: bool = False  # VA or IA with nothing else, which may be an angle or phase A


def read_header(header: Header) -> ParsedHeader:
    reading = ParsedHeader()
    cells = [cell for cell in header if cell]
    for cell in reversed(cells[1:]):
        if (unit := canonical_unit(cell)) and unit != "VA":  # far more often a voltage angle
            reading.unit = unit
            cells.reverse()
            cells.remove(cell)
            cells.reverse()
            break
    cells = [_extract_unit(_simplify_tag(cell), reading) for cell in cells]
    if cells and (branch := _parse_branch(cells[0])):
        reading.name, reading.line = branch
        cells = cells[1:]

    terms = [find_term(cell) for cell in cells]
    whole = [
        bool(term and term.end - term.start == len(cell))
        for term, cell in zip(terms, cells, strict=True)
    ]
    if any(whole[1:]) and (first := terms[0]) and not (first.word or first.part):
        kinds = {
            term.kind for term, fills in zip(terms[1:], whole[1:], strict=True) if term and fills
        }
        if kinds - {"", first.kind}:
            terms[0], whole[0] = None, False  # a PMU with a name such as F or U1
    rests: dict[int, tuple[str, str]] = {}
    for i in sorted(range(len(cells)), key=lambda i: not whole[i]):
        term, cell = terms[i], cells[i]
        if term and (whole[i] or term.word or not any(whole)) and _absorb(reading, term, cell):
            rests[i] = cell[: term.start].strip(_SEPARATORS), cell[term.end :].strip(_SEPARATORS)
        else:
            rests[i] = cell, ""
    _assign_names(reading, [rests[i] for i in sorted(rests) if any(rests[i])])
    _apply_unit(reading)
    return reading


def _simplify_tag(cell: str) -> str:
    """Drop a PI server's name, and give openPDC's PM1 and PA1 the one name that pairs them."""
    cell = re.sub(r"^\\\\[^\\]+\\", "", cell)
    return re.sub(r"(?i)-P[MA](\d+)(?=:)", r"-phasor \1", cell)


def _extract_unit(cell: str, reading: ParsedHeader) -> str:
    for match in _BRACKETED.finditer(cell):
        unit = canonical_unit(match[1])
        # "(A)" after a voltage is a phase, and brackets may also hold part of a name.
        if unit == "A" and (term := find_term(cell[: match.start()])) and term.kind == "voltage":
            return f"{cell[: match.start()]} A{_extract_unit(cell[match.end() :], reading)}"
        lone = match.end() == len(cell) and match[0].lstrip()[0] == "[" and len(match[1]) <= 8
        if unit or (lone and not find_term(match[1]) and not re.search(r"\d\d", match[1])):
            reading.unit = unit or reading.unit or match[1].strip(" -")
            return (cell[: match.start()] + cell[match.end() :]).strip()
    trailing = _TRAILING_UNIT.search(cell)
    unit = canonical_unit(trailing[1]) if trailing else None
    if trailing and unit and unit != "VA" and not reading.unit:
        before = cell[: trailing.start()]
        term = find_term(before)
        agrees = term is not None and term.kind == UNITS[unit].kind and term.end == len(before)
        voltage_class = unit == "kV" and re.search(r"(?<![^\W_])\d{2,3} ?$", before)
        spelt_out = " in " in trailing[0].lower() or "/" in trailing[0]
        if (len(trailing[1]) > 1 and not voltage_class) or spelt_out or (agrees and unit != "A"):
            reading.unit = unit
            return before
    return cell


def _parse_branch(cell: str) -> tuple[str, str] | None:
    """Return the bus and the line that a power-flow label names, or None for any other text.

    The label is number|name for a bus, and from|name|to|name|circuit for a branch.
    """
    fields = [field.strip() for field in cell.split("|")]
    if len(fields) not in (2, 4, 5) or not all(number.isdigit() for number in fields[:4:2]):
        return None
    buses = [f"{fields[i]} {fields[i + 1].rstrip('.')}" for i in range(0, len(fields) - 1, 2)]
    circuit = f" #{fields[4]}" if len(fields) == 5 else ""
    return buses[0], f"to {buses[1]}{circuit}" if buses[1:] else ""


def _absorb(reading: ParsedHeader, term: Term, cell: str) -> bool:
    """Add what the term says, unless it contradicts the unit or a plainer cell."""
    implied = UNITS[reading.unit].kind if reading.unit in UNITS else ""
    phasor = term.kind in ("voltage", "current", "")
    if reading.kind and term.kind not in (reading.kind, ""):
        return False
    if not term.kind and reading.kind not in ("voltage", "current", ""):
        return False
    clash = implied not in ("", term.kind) and not (implied == "angle" and phasor)
    if clash and not term.word and (term.number or term.end - term.start < len(cell)):
        return False
    if cell[term.end :].strip() and clash and term.kind:  # Current River [MW]
        return False
    if (
        not (term.word or term.part or implied)
        and term.start > 0
        and cell[term.end :][1:].isalpha()
    ):
        return False  # Sub F Temperature
    reading.bare |= cell[term.start : term.end].lower() in ("va", "ia", "ua", "v_a", "i_a")
    reading.bare &= not (term.word and term.part)
    if (
        reading.part == "angle"
        and term.word
        and term.part
        and not reading.phase
        and term.kind == ""
    ):
        reading.phase = "a"  # "VA" in one row and "Magnitude" in the next
    reading.kind = reading.kind or term.kind
    reading.part = term.part if term.word and term.part else reading.part or term.part
    reading.phase = reading.phase or term.phase
    reading.index = reading.index or term.number
    reading.deviation |= term.deviation
    return True


def _assign_names(reading: ParsedHeader, rests: list[tuple[str, str]]) -> None:
    """Name the PMU and the line from the text around the term.

    Text before the term names the PMU. Text after it names the line, or failing that the PMU.
    """
    texts: list[str] = []
    for before, after in rests:
        if after.isdigit() and not reading.index:
            reading.index, after = after, ""
        after = re.sub(r"(?i)^(?:at|of|on) ", "", after)
        after = re.sub(r"^[(\[](.*)[)\]]$", r"\1", after)
        if before and after and not reading.line and not texts:
            reading.line, after = after, ""
        texts += filter(None, [before, after])
    if texts and not reading.name:
        reading.name = texts.pop(0)
    reading.extra = " ".join(text for text in texts if text not in reading.name)


def _apply_unit(reading: ParsedHeader) -> None:
    """Let the unit complete the name, and overrule it between P and Q, or magnitude and angle."""
    implied = UNITS[reading.unit].kind if reading.unit in UNITS else ""
    if implied == "angle":
        reading.part = "angle" if reading.kind in ("voltage", "current", "") else ""
    elif implied in ("voltage", "current") and reading.kind in (implied, ""):
        if reading.bare:
            reading.phase = "a"
        reading.kind, reading.part = implied, "magnitude"
    elif implied and (not reading.kind or (reading.kind.endswith("_power") and "power" in implied)):
        reading.kind, reading.part = implied, ""
    elif reading.unit == "Hz/s":
        reading.kind = implied
    reading.bare &= not implied
