"""`modewatch init` prints a settings file to start from."""

import sys
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from modewatch.connectors.files import explain_write_errors
from modewatch.console import options
from modewatch.console.commands.inspect import read_or_survey
from modewatch.console.printing.settings_text import settings_text
from modewatch.console.printing.terminal import plain
from modewatch.console.wording import format_count
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import PmuConfiguration
from modewatch.schemas.settings import Settings, validate_settings
from modewatch.schemas.settings.grid import GridSettings
from modewatch.schemas.settings.sites import Link, Site
from modewatch.schemas.substations import describe_grid


def init(
    paths: options.PathsOrAddresses,
    sites: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Divide the PMUs among a ring of N sites."),
    ] = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    bootstrap: options.Bootstrap = None,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List every setting, not only those often changed.")
    ] = False,
    terminals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a terminal sheet to fill in, as CSV.")
    ] = None,
) -> None:
    """Print a commented settings file for the PMUs of a recording, or of devices."""
    settings = options.resolve_settings(
        config,
        overrides,
        bootstrap=bootstrap,
        devices=options.find_addresses(paths),
        rate_hz=rate,
        channels=channels,
    )
    recording = read_or_survey(paths, settings)
    pmus = dict.fromkeys([*settings.graph.pmus, *(block.pmu for block in recording.blocks)])
    graph = settings.graph.model_copy(update={"pmus": tuple(pmus)})
    settings = settings.model_copy(update={"graph": graph})
    if recording.coordinates:
        settings = _add_coordinates(recording.coordinates, settings)
    if sites:
        settings = arrange_in_ring(settings, sites)
    if terminals:
        settings = _add_terminal_sheet(terminals, recording.fleet, settings)
    # TOML is UTF-8 whatever the terminal is.
    sys.stdout.buffer.write(settings_text(settings, brief=not everything).encode())


def _add_coordinates(places: Mapping[str, tuple[float, float]], settings: Settings) -> Settings:
    """Add the devices' coordinates of the PMUs that the settings do not place."""
    from modewatch.console.dashboard.placement import find_coordinates

    given = find_coordinates(settings)
    new = {pmu: at for pmu, at in find_coordinates(settings, places).items() if pmu not in given}
    coordinates = settings.dashboard.coordinates | new
    dashboard = settings.dashboard.model_copy(update={"coordinates": coordinates})
    return settings.model_copy(update={"dashboard": dashboard})


def _add_terminal_sheet(
    path: Path, fleet: Sequence[PmuConfiguration], settings: Settings
) -> Settings:
    """Write a new sheet, and return settings that find it wherever they are saved."""
    from modewatch.console.printing.terminal_sheet import draft_terminals, write_terminals

    if path.suffix.lower() in (".xlsx", ".xls"):
        raise InputError(f"{path}: the sheet is written as CSV, so end its name with .csv")
    if path.exists():
        raise InputError(f"{path}: it exists already, and is left as it is; give another name")
    rows = draft_terminals(fleet, settings)
    with explain_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(write_terminals(rows))
    print(plain(f"Wrote {format_count(len(rows), 'terminal')} to {path}"), file=sys.stderr)
    files = settings.grid.model_dump() | {"terminals": str(path.absolute())}
    return settings.model_copy(update={"grid": GridSettings(**files)})


def arrange_in_ring(settings: Settings, count: int) -> Settings:
    """Divide the fleet among a ring of sites that share only modes."""
    from modewatch.estimation.graph import divide

    parts = divide(settings.graph.pmus, count, describe_grid(settings))
    sites = [Site(name=f"site-{n}", pmus=tuple(pmus)) for n, pmus in enumerate(parts, start=1)]
    names = [site.name for site in sites]
    pairs = pairwise(names + names[:1] * (count > 2))
    links = tuple(Link(between=pair) for pair in pairs)
    divided = dict(settings) | {"sites": tuple(sites), "links": links}
    return validate_settings(divided, f"--sites {count}")
