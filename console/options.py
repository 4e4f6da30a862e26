"""Several commands share these arguments."""

import re
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Annotated

import typer

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings, load_settings
from modewatch.schemas.settings.gateway import SCHEMES, parse_address

_ADDRESS_AS_PATH = re.compile(rf"(?i)((?:[^/=]+=)?(?:{'|'.join(SCHEMES)})):/(.*)")

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, or a folder, of one recording.")
]
PathsOrAddresses = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH...", help="Files or a folder of one recording, or devices' addresses."
    ),
]
DEFAULT_STATE = Path("modewatch-state")
Fresh = Annotated[bool, typer.Option("--fresh", help="Ignore the saved state.")]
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
JobEndpoint = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="The runner's job server.")
]
BeamOptions = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Any Beam pipeline option. May be repeated."),
]


def resolve_settings(
    config: Path | None,
    overrides: list[str] | None = None,
    *,
    bootstrap: str | None = None,
    topic: str | None = None,
    devices: list[str] | None = None,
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
    if devices:
        for text in devices:
            parse_address(text)  # its own message is plainer than one about a setting
        sections["gateway"]["devices"] = [text.strip() for text in devices]
    return load_settings(config, **sections)


def parse_beam_options(texts: list[str] | None, **flags: object) -> dict[str, str]:
    """Return Beam's options by name, from --option and then from the flags that were given."""
    options = {}
    for text in texts or ():
        name, equals, value = text.lstrip("-").partition("=")
        value = value if equals else "true"
        is_switch = value.lower() in ("true", "false")
        options[name.replace("-", "_")] = value.lower() if is_switch else value
    return options | {name: str(value) for name, value in flags.items() if value is not None}


def find_addresses(paths: list[Path]) -> list[str]:
    """Return the arguments as devices' addresses, if they are. A Path drops one of the slashes."""
    found = [_ADDRESS_AS_PATH.fullmatch(path.as_posix()) for path in paths]
    if any(found) and not all(found):
        raise InputError("give either files or devices' addresses, and not both")
    return [f"{match[1]}://{match[2]}" for match in found if match]


def _toml_value(text: str) -> object:
    """Parse a number, list or other TOML value; anything else is text that needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
