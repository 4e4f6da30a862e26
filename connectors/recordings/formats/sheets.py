"""One sheet of a workbook is read as a `Table`.

Its cells are written out as text that loses nothing, so that titles, headers, footers and numbers
stored as text are understood exactly as in a CSV file.
"""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import TYPE_CHECKING, Any

from modewatch.connectors.recordings.formats.delimited import parse_chunks
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import NoTableError, Origin, Table
from modewatch.schemas.settings.input import InputSettings

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

Rows = list[list[Any]]
_CHUNK_ROWS = 5000
_STRAY_SHARE = 0.1  # a column filled in fewer rows than this, past an empty one, holds remarks


def sheet_table(
    sheet: "CalamineSheet", origin: Origin, settings: InputSettings, room: int, log: Log
) -> Table:
    if sheet.start is None:
        raise NoTableError(f"{origin}: the sheet is empty")
    rows: Rows = sheet.to_python()
    _fill_merged_keys(rows, sheet)
    filled, timed = [], []
    for i, column in enumerate(zip(*rows, strict=True)):
        filled.append(len(column) - column.count(""))
        if {date, datetime} <= set(map(type, column)):
            timed.append(i)
    for row in rows:
        for i in timed:
            if type(row[i]) is date:  # the library drops the time of a stamp at midnight
                row[i] = datetime.combine(row[i], time())
    width = _measure_table_width(filled)
    log.tally("Skipped remarks beside the table ({where}).", origin.name, sum(filled[width:]))
    # A CSV file that was opened with the wrong delimiter lies whole in the first column.
    whole_lines = width == 1 and isinstance(rows[-1][0], str)
    settings = settings if whole_lines else settings.model_copy(update={"delimiter": "tab"})
    chunks = _encode_chunks(
        rows, width, sheet.start[0], "," if settings.decimal == "comma" else "."
    )
    return parse_chunks(origin, chunks, settings, room, log)


def _fill_merged_keys(rows: Rows, sheet: "CalamineSheet") -> None:
    """Copy a tag or date that is merged down beside numbers into each of its rows.

    Merged headers are spread later.
    """
    top, left = sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        merged, i = rows[max(first - top, 0) : max(last - top + 1, 0)], column - left
        if merged and 0 <= i < sheet.width and float in map(type, merged[-1]):
            for row in merged[1:]:
                row[i] = merged[0][i]


def _measure_table_width(filled: list[int]) -> int:
    last = max(i for i, count in enumerate(filled) if count >= _STRAY_SHARE * max(filled))
    return filled.index(0, last) if 0 in filled[last:] else len(filled)


def _encode_chunks(rows: Rows, width: int, blank_rows: int, mark: str) -> Iterator[bytes]:
    for start in range(0, len(rows), _CHUNK_ROWS):
        lines = [
            "\t".join([_format_cell(cell, mark) for cell in row[:width]])
            for row in rows[start : start + _CHUNK_ROWS]
        ]
        yield ("\n" * (0 if start else blank_rows) + "\n".join(lines) + "\n").encode()


def _format_cell(cell: Any, mark: str) -> str:
    if type(cell) is float:
        text = repr(cell).removesuffix(".0")
        # 1.234 could pass for a grouped thousand, and 1.2340 cannot.
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", mark)
    if isinstance(cell, str):
        text = " ".join(cell.split())
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(cell, timedelta):
        cell = (datetime.min + cell % timedelta(days=1)).time()
    if isinstance(cell, datetime) and cell.year <= 1900:  # a time of day that ran past midnight
        cell = cell.time()
    return str(cell)
