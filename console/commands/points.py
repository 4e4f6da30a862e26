"""`modewatch points` prints the point list for an EMS."""

from pathlib import Path
from typing import Annotated

import typer

from modewatch.console import options


def points(
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="The --state of `watch` or `dashboard`.")
    ] = options.DEFAULT_STATE,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
) -> None:
    """Print the point list for an EMS as CSV, and keep its addresses in the state folder."""
    from modewatch.connectors.scada.numbering import format_points, number_points
    from modewatch.connectors.scada.points import list_points

    wanted = list_points(options.resolve_settings(config, overrides))
    print(format_points(number_points(state, wanted), wanted), end="")
