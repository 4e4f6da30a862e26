"""`modewatch history` prints a table of the history as CSV."""

import csv
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import astuple

from modewatch.console import options


def history(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A replay's --out, or a monitor's --state.")
    ],
    mode: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this mode: its name, or its Hz.")
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Seconds on the data's clock, or a date.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="The same, for the end.")
    ] = None,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="modes, summary, shapes, signals, coverage, quality, events or recurring."
            "  [default: modes]",
        ),
    ] = None,
    signal: Annotated[
        str | None, typer.Option(metavar="NAME", help='One signal over time, such as "Ash P".')
    ] = None,
    step: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="minute, quarter, hour or day.  [default: to suit the period]"
        ),
    ] = None,
    config: options.ConfigFile = None,
) -> None:
    """Print each ambient mode's history as CSV, or that of the signals, the data or the events."""
    from modewatch.connectors.history.tables import HistoryQuery, read_table
    from modewatch.console.event_table import format_stamp, keep_cells
    from modewatch.pipelines.archives.history import open_history

    zone = options.resolve_settings(config).input.time_zone
    with closing(open_history(folder)) as opened:
        row_type, rows = read_table(
            opened, HistoryQuery(table, mode, signal, since, until, step), zone
        )

    # A spreadsheet makes nothing of Unix seconds, so the first column of times is repeated.
    fields = row_type.__struct_fields__
    dated = [name for name in fields if name in ("time", "start", "first")]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*fields, *(f"{name}_utc" for name in dated)])
    for row in rows:
        stamps = (format_stamp(getattr(row, name)) for name in dated)
        dates = (stamp if isinstance(stamp, str) else None for stamp in stamps)
        writer.writerow([*map(_shorten_number, keep_cells(astuple(row))), *dates])


def _shorten_number(cell: object) -> object:
    if not isinstance(cell, float):
        return cell
    return int(cell) if cell.is_integer() else f"{cell:.6g}"
