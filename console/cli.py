"""This module builds and runs the `modewatch` command."""

import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from modewatch.schemas.errors import InputError, ServiceError

# Each is a function in the module of its name. The help lists them in this order.
_ON_FILES = "demo", "replay", "estimate", "inspect", "simulate", "init", "commission", "history"
_LIVE = "watch", "publish", "gateway", "run", "node", "dashboard", "points", "tail"


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"modewatch {version('modewatch')}")
        raise typer.Exit


def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find oscillation modes in PMU data, measure their damping and raise alarms."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_before_any_command)
    for name in _ON_FILES + _LIVE:
        command = getattr(import_module(f"modewatch.console.commands.{name}"), name)
        # Left alone, the list of commands would cut these lines short.
        app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return app


def _let_any_name_print() -> None:
    """Windows gives a pipe or a file its local code page, which lacks most alphabets."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")


def main() -> None:
    _let_any_name_print()
    # Our matrices are tiny, and BLAS threads would only spin. numpy reads this as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing Beam and numba makes a million lasting objects; do not search them for cycles often.
    gc.set_threshold(200_000, 20, 20)
    try:
        build_app()()
    except (InputError, ServiceError) as error:
        print(f"modewatch: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python would collect them all once more on its way out
