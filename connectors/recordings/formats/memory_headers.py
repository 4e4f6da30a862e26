"""What a CSV reader did to a file's header on its way into memory is undone here."""

import re

import numpy as np
import pyarrow as pa

from modewatch.connectors.channels.names import Header
from modewatch.connectors.recordings.cells import CellKind, kind_of
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import Cells, NamedColumn, Origin
from modewatch.connectors.recordings.tables.dialect import column_kind
from modewatch.connectors.recordings.tables.headers import column_headers
from modewatch.schemas.settings.input import InputSettings

_MOST_STRAY_ROWS = 10
_SAMPLED_ROWS = 24
# These are how pandas, Polars and Arrow write an empty heading, a repeated one, and none at all.
_EMPTY = re.compile(r"Unnamed: \d+(_level_\d+)?")
_REPEATED = re.compile(r"(.*)(?:\.|_duplicated_)\d+")
_NUMBERED = re.compile(r"(?:column_|f)?\d+")


def restore_headers(
    columns: list[NamedColumn], origin: Origin, settings: InputSettings, log: Log
) -> tuple[list[NamedColumn], int]:
    """Return the columns under whole headers, and how many of their first rows went into those."""
    rows = _list_header_rows([header for header, _ in columns])
    starts = [_take_texts(column) for _, column in columns]
    stray = _count_stray_rows(starts)
    if stray:
        if all(_NUMBERED.fullmatch(cell) for cell in rows[0][1:]):
            rows = rows[1:]
        else:
            rows[-1] = _strip_repeat_marks(rows[-1])
        rows += [[texts[row] if texts else "" for texts in starts] for row in range(stray)]
        log.tally(
            "Rows of text above the numbers were read as header: {count} ({where}).",
            origin.name,
            stray,
        )
    # In a file's header of several rows, an empty cell may belong to the name on its left.
    if stray or (len(rows) > 1 and any(_EMPTY.fullmatch(c) for h, _ in columns for c in h)):
        kinds: list[CellKind] = ["number"] * len(columns)
        stated = settings.header_rows if stray else len(rows)
        headers = column_headers(rows, kinds, False, stated, origin, log)
    else:
        headers = [tuple(" ".join(c.split()) for c in cells) for cells in zip(*rows, strict=True)]
    cells = [column[stray:] for _, column in columns]
    return list(zip(headers, cells, strict=True)), stray


def _list_header_rows(headers: list[Header]) -> list[list[str]]:
    depth = max(1, *map(len, headers))
    padded = [(*header, *[""] * (depth - len(header))) for header in headers]
    return [
        ["" if _EMPTY.fullmatch(cell) else cell for cell in row]
        for row in zip(*padded, strict=True)
    ]


def _take_texts(column: Cells) -> list[str]:
    """Return the first cells of a column of text, and none of any other."""
    if isinstance(column, np.ndarray) or column.type not in (pa.string(), pa.large_string()):
        return []
    return [text or "" for text in column[: _MOST_STRAY_ROWS + _SAMPLED_ROWS].to_pylist()]


def _count_stray_rows(starts: list[list[str]]) -> int:
    """Count the opening rows that hold words, and no number, where numbers follow."""
    numeric = [
        texts
        for texts in starts
        if texts and column_kind(tuple(texts[len(texts) // 3 :])) == "number"
    ]
    stray = 0
    for row, cells in enumerate(zip(*(texts[:_MOST_STRAY_ROWS] for texts in numeric), strict=True)):
        kinds = list(map(kind_of, cells))
        if "number" in kinds and 2 * kinds.count("text") < len(kinds):
            break
        if 2 * kinds.count("text") >= len(kinds):
            stray = row + 1
    # Under a true header row hardly any column could have been typed as numbers.
    return stray if 2 * sum(map(bool, starts)) > len(starts) else 0


def _strip_repeat_marks(row: list[str]) -> list[str]:
    seen: set[str] = set()
    names = []
    for cell in row:
        repeat = _REPEATED.fullmatch(cell)
        names.append(repeat[1] if repeat and repeat[1] in seen else cell)
        seen.add(cell)
    return names
