"""This module tells a table's header rows from the titles above them."""

import re

from modewatch.connectors.channels.names import Header, read_header
from modewatch.connectors.channels.vocabulary import TIME_NAME, canonical_unit
from modewatch.connectors.recordings.cells import CellKind, tidy
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import Origin
from modewatch.schemas.errors import InputError

_ROW_LABEL = re.compile(r"(?i)(pmu|(sub)?station|terminal|device|signal|channel|type|name|tag).*")


def column_headers(
    above: list[list[str]],
    kinds: list[CellKind],
    spaced: bool,
    stated: int | None,
    origin: Origin,
    log: Log,
) -> list[Header]:
    """Return each column's cells in the header rows, given all the rows `above` the data."""
    width = len(kinds)
    if spaced:
        above = [_rejoin_stamp(row, kinds) for row in above]
    worded = [row for row in above if any(re.search(r"\w", cell) for cell in row)]
    if stated is not None:
        rows = worded[max(len(worded) - stated, 0) :]
    else:
        rows = _find_header_rows(above, kinds, spaced)
        if worded and not rows and sum(map(bool, worded[-1])) > 1:
            raise InputError(
                f"{origin.place(len(above) + 1)}: {width} cells, but the header has"
                f" {len(worded[-1])}; if there is no header, use --set input.header_rows=0"
            )
    log.tally("Skipped titles above the header ({where}).", origin.name, len(worded) - len(rows))
    rows = [[_tidy_heading(cell) for cell in (row + [""] * width)[:width]] for row in rows]
    named = [row for row in rows if not _numbers_columns(row)]
    if len(named) < len(rows) and any(map(_names_each_column, named)):
        rows = named
    spread = [_spread(row) for row in rows[:-1]] + rows[-1:]
    return [
        tuple(row[i] for row in (spread if any(row[i] for row in rows) else rows))
        for i in range(width)
    ]


def _find_header_rows(
    above: list[list[str]], kinds: list[CellKind], spaced: bool
) -> list[list[str]]:
    width = len(kinds)
    # Rows may end in a delimiter that the header lacks.
    used = max(i for i, kind in enumerate(kinds) if kind != "missing") + 1
    rows: list[list[str]] = []
    parted = False  # by a blank line, from a header that is complete
    for row in reversed(above):
        if not any(re.search(r"[\w°]", cell) for cell in row):
            parted = _names_time(rows)
            continue
        count = sum(map(bool, row))
        fits = len(row) >= used and not any(row[width:])
        opens_as_header = not row[0] or bool(TIME_NAME.search(row[0]))
        if not _names_time(rows):
            fits &= 2 * count >= used or opens_as_header or not rows
            fits &= not rows or count > 1 or not row[0]
        else:  # above a complete header, only names of PMUs or signals belong to it
            labelled = bool(_ROW_LABEL.fullmatch(row[0])) and count > 2
            dense = count >= used > 2 and not spaced
            belongs = (labelled and dense) or (not parted and (not row[0] or labelled or dense))
            fits &= any(row[1:]) and (belongs or (_names_time([row]) and (dense or not parted)))
        if not fits:
            break
        rows.insert(0, row)
    return rows


def _numbers_columns(row: list[str]) -> bool:
    """Say whether a row only counts the columns after the time, as PSS/E numbers its channels."""
    numbers = {cell for cell in row if cell.isdecimal()}
    return bool(numbers) and len(numbers) >= 0.7 * (len(row) - 1)


def _names_each_column(row: list[str]) -> bool:
    named = {cell for cell in row if (r := read_header((cell,))).name and r.kind}
    return len(named) >= 0.5 * (len(row) - 1) and len({*row} - {""}) == sum(map(bool, row))


def _names_time(rows: list[list[str]]) -> bool:
    return any(TIME_NAME.fullmatch(re.split(r"[\[(]", c)[0].strip()) for r in rows for c in r[:3])


def _rejoin_stamp(row: list[str], kinds: list[CellKind]) -> list[str]:
    """Add a heading for the date, where a date and its time share one.

    Splitting at spaces parts them into two columns.
    """
    return ["Date", *row] if kinds[:2] == ["stamp"] * 2 and len(row) == len(kinds) - 1 else row


def _spread(row: list[str]) -> list[str]:
    """Repeat a name across its merged cells, since it is saved in the first of them alone."""
    if all(canonical_unit(cell) for cell in row[1:] if cell):
        return row
    spread = row[:2]
    for cell in row[2:]:
        spread.append(cell or ("" if TIME_NAME.fullmatch(spread[-1]) else spread[-1]))
    return spread


def _tidy_heading(cell: str) -> str:
    cell = tidy(cell)
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell
