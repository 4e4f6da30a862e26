"""`modewatch inspect` shows how a recording was understood."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from modewatch.connectors.recording import Recording
from modewatch.console import options
from modewatch.console.printing.inspection import as_text, waveform_text
from modewatch.schemas.samples import Block
from modewatch.schemas.settings import Settings


def inspect(
    paths: options.PathsOrAddresses,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON for programs.")] = False,
    config: options.ConfigFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    overrides: options.Overrides = None,
) -> None:
    """Say how each column of a recording, or each channel of a device, was understood.

    Also list the limits that apply to each signal.
    """
    from modewatch.connectors.recordings.formats.comtrade.waveforms import WaveformError
    from modewatch.console.mismatches import note_mismatches
    from modewatch.console.printing.grid_summary import summarise_grid

    settings = options.resolve_settings(
        config, overrides, devices=options.find_addresses(paths), rate_hz=rate, channels=channels
    )
    try:
        recording = note_mismatches(read_or_survey(paths, settings), settings)
    except WaveformError as error:  # it is still refused, once it has been described
        facts = asdict(error.waveform)
        summary = {"waveform": True, "pmus": [], "channels": facts.pop("traces"), **facts}
        typer.echo(json.dumps(summary, indent=2) if as_json else waveform_text(summary))
        raise
    summary = summarise(recording, settings.input.base_mva)
    summary |= summarise_grid(recording.fleet, settings)
    typer.echo(json.dumps(summary, indent=2) if as_json else as_text(summary))


def read_or_survey(paths: list[Path], settings: Settings) -> Recording:
    """Read the files or, if they are addresses, listen to the settings' devices for a moment."""
    if options.find_addresses(paths):
        from modewatch.connectors.devices import survey_devices

        return survey_devices(settings.gateway)
    from modewatch.connectors.recordings import read_recording

    return read_recording(paths, settings.input)


def summarise(recording: Recording, base_mva: float) -> dict[str, Any]:
    blocks = recording.blocks
    start_s = min(block.start_s for block in blocks)
    end_s = max(block.end_s for block in blocks)
    return {
        "name": recording.name,
        "pmus": [block.pmu for block in blocks],
        "rate_hz": max(block.rate_hz for block in blocks),
        "start_s": round(start_s, 6),
        "duration_s": round(end_s - start_s, 6),
        "dated": recording.dated,
        "time_zone": recording.time_zone,
        "channels": [entry for block in blocks for entry in _summarise_channels(block)],
        "signals": [entry for block in blocks for entry in _summarise_signals(block, base_mva)],
        "coordinates": dict(recording.coordinates),
        "columns": [asdict(column) for column in recording.columns],
        "notes": list(recording.notes),
        "warnings": list(recording.warnings),
    }


def _summarise_channels(block: Block) -> list[dict[str, Any]]:
    entries = []
    for channel, values in zip(block.channels, block.values, strict=True):
        held = values[np.isfinite(values)]
        entries.append(
            {
                "pmu": block.pmu,
                "name": channel.name,
                "quantity": channel.quantity,
                "unit": channel.unit,
                "line": channel.line,
                "rate_hz": block.rate_hz,
                "samples": len(held),
                "missing": len(values) - len(held),
                "min": float(f"{held.min():.9g}") if len(held) else None,
                "max": float(f"{held.max():.9g}") if len(held) else None,
            }
        )
    return entries


def _summarise_signals(block: Block, base_mva: float) -> list[dict[str, Any]]:
    from modewatch.estimation.numerics.signals import derive_signals

    watched = derive_signals(block.during(block.windows[:1]), base_mva).channels
    return [
        {"pmu": block.pmu, "name": c.name, "unit": c.unit, "derived": c not in block.channels}
        for c in watched
    ]
