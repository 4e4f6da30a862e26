"""This module tells what one cell of text holds: a number, a time, a gap or words."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Literal

from modewatch.connectors.channels.vocabulary import canonical_unit

CellKind = Literal["missing", "number", "stamp", "text"]

# What spreadsheets, statistics packages and historians write for a sample that they lack.
MISSING_WORDS = (
    *("", "-", "--", "---", "–", "—", "?", ".", "*", "\\N", "NA", "N/A", "n.a.", "<NA>", "NaT"),
    *("NaN", "-NaN", "-nan(ind)", "1.#QNAN", "-1.#IND", "1.#INF", "-1.#INF", "∞", "-∞"),
    *("null", "(null)", "None", "nil", "missing", "undefined"),
    *("#N/A", "#NaN", "#NV", "#VALUE!", "#NUM!", "#DIV/0!", "#REF!", "#NULL!", "#NAME?"),
    *("Bad", "Bad Input", "Bad Data", "No Data", "No Sample", "I/O Timeout", "Comm Fail"),
    *("Pt Created", "Shutdown", "Scan Off", "Intf Shut", "Calc Failed", "Invalid", "Error"),
    *("Not Connect", "Configure", "Over Range", "Under Range", "Arc Off-line"),
)
_MISSING = {word.lower() for word in MISSING_WORDS}
_STAMP = re.compile(
    r"""(?ix) (?:[a-z]{3,9},?\ )? (?: \d{1,4} ([-/.]) \d\d? \1 \d{1,4} (?![\d.])
      | \d\d?\.? [-/\ ]? [a-z]{3,9}\.?,? [-/\ ]? \d{2,4} | \d{4} [-/\ ] [a-z]{3} [-/\ ] \d\d?
      | [a-z]{3,9}\.?\ +\d\d?,?\ (?:\d{4}|\d\d:) | \d{4}年 | \d{8}[T_\ ]\d\d | \d\d?:\d\d )"""
)
_SPACERS = str.maketrans({"−": "-", "\xa0": "", "\u202f": "", "\u2009": "", "'": "", "’": ""})
_NEGATIVE = re.compile(r"\(\s*([\d.,][\d., eE+-]*)\)|([\d.,]+)-")  # as an accountant writes it
_MEASURE = re.compile(r"([-+]?\d[\d.,]*) ?(\D+)")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} ]\d{{3}})+([{mark}]\d*)?")
    for mark, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """Normalise white space and Unicode, so that names that look alike have one spelling."""
    if not cell.isprintable():
        cell = "".join(c if c.isprintable() else " " for c in cell)
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the cell's value, NaN if it marks a gap, or None if it is no number."""
    cell = cell.strip()
    if cell.lower() in _MISSING:
        return math.nan
    cell = unicodedata.normalize("NFKC", cell.translate(_SPACERS))
    if negative := _NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    group = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(group, "").replace(" ", "")
    if group in cell or "_" in cell:
        return None
    try:
        return float(int(cell, 16) if cell[:2] in ("0x", "0X") else cell.replace(decimal, "."))
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=2**14)
def kind_of(cell: str) -> CellKind:
    if cell.strip().lower() in _MISSING:
        return "missing"
    if parse_number(cell, ".") is not None or parse_number(cell, ",") is not None:
        return "number"
    return "stamp" if _STAMP.match(cell.strip()) else "text"


def split_unit(cell: str) -> tuple[str, str] | None:
    """Return the number and the unit of a cell such as 59.98 Hz, or None for any other."""
    found = _MEASURE.fullmatch(cell)
    return (found[1], unit) if found and (unit := canonical_unit(found[2])) else None


def decimal_mark(cell: str) -> str | None:
    """Return the decimal mark that a number must be using, if only one of the two fits it."""
    fits = [mark for mark in ".," if parse_number(cell, mark) is not None]
    return fits[0] if len(fits) == 1 else None
