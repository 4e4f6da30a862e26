"""Several commands share these arguments."""

import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Annotated

import typer

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings, load_settings

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, or a folder, of one recording.")
]
ConfigFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML settings file.")]
Rate = Annotated[
    float | None, typer.Option(metavar="N", help="Rebuild the clock at N frames a second.")
]
Channels = Annotated[
    list[str] | None,
    typer.Option(metavar="GLOB", help="Read only the matching columns. May be repeated."),
]
Start = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Seconds on the recording's clock, or a time as shown."),
]
End = Annotated[str | None, typer.Option(metavar="TIME", help="The same, for the end.")]
Bootstrap = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Kafka brokers. Overrides the settings.")
]
MetricsAddress = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT", help="Serve /metrics and /healthz, on loopback by default."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="SECTION.KEY=VALUE", help="Override one setting. May be repeated."
    ),
]


def resolve_settings(
    config: Path | None,
    overrides: list[str] | None = None,
    *,
    bootstrap: str | None = None,
    topic: str | None = None,
    **input_flags: object,
) -> Settings:
    """Read the settings file, then apply any --set flags, then the flags for single keys."""
    sections: dict[str, dict[str, object]] = defaultdict(dict)
    for override in overrides or ():
        name, equals, text = override.partition("=")
        section, dot, key = name.strip().partition(".")
        if not (equals and dot):
            raise InputError(f"--set {override}: expected SECTION.KEY=VALUE")
        sections[section][key] = _toml_value(text)
    sections["input"] |= {key: value for key, value in input_flags.items() if value is not None}
    if bootstrap is not None:
        sections["kafka"]["bootstrap"] = bootstrap
    if topic is not None:
        sections["topics"]["samples"] = topic
    return load_settings(config, **sections)


def _toml_value(text: str) -> object:
    """Parse a number, list or other TOML value; anything else is text that needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
