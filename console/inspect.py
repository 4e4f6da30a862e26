"""`modewatch inspect`: how a recording was understood."""

import json
import sys
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any

import typer

from modewatch.console.options import Channels, Config, Overrides, Paths, Rate, settings_from

if TYPE_CHECKING:
    from modewatch.connectors.recording import Recording
    from modewatch.connectors.recordings.waveforms import Waveform
    from modewatch.schemas.samples import Block


def inspect(
    paths: Paths,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON for programs.")] = False,
    config: Config = None,
    rate: Rate = None,
    channels: Channels = None,
    overrides: Overrides = None,
) -> None:
    """Say how each column was understood, and what was missing or dropped."""
    from modewatch.connectors.recordings import read_recording
    from modewatch.connectors.recordings.waveforms import WaveformError

    settings = settings_from(config, overrides, rate_hz=rate, channels=channels).input
    try:
        summary = summarise(read_recording(paths, settings), settings.base_mva)
    except WaveformError as error:  # it is still refused, once it has been described
        summary = _summarise_waveform(error.waveform)
        typer.echo(json.dumps(summary, indent=2) if as_json else _waveform_text(summary))
        raise
    typer.echo(json.dumps(summary, indent=2) if as_json else _as_text(summary))


def summarise(recording: "Recording", base_mva: float) -> dict[str, Any]:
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
        "channels": [entry for block in blocks for entry in _channels(block)],
        "signals": [entry for block in blocks for entry in _signals(block, base_mva)],
        "columns": [asdict(column) for column in recording.columns],
        "notes": list(recording.notes),
        "warnings": list(recording.warnings),
    }


def _channels(block: "Block") -> list[dict[str, Any]]:
    import numpy as np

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


def _signals(block: "Block", base_mva: float) -> list[dict[str, Any]]:
    from modewatch.estimation.signals import derive_signals

    watched = derive_signals(block.during(block.windows[:1]), base_mva).channels
    return [
        {"pmu": block.pmu, "name": c.name, "unit": c.unit, "derived": c not in block.channels}
        for c in watched
    ]


def _summarise_waveform(waveform: "Waveform") -> dict[str, Any]:
    summary = asdict(waveform)
    return {"waveform": True, "pmus": [], "channels": summary.pop("traces"), **summary}


def _waveform_text(summary: dict[str, Any]) -> str:
    headline = (
        f"{summary['station']}: {_count(summary['channels'], 'waveform')},"
        f" {summary['rate_hz']:g} samples/s, {summary['duration_s']:.3g} s from {_start(summary)}"
    )
    rows = [[c["name"], c["unit"], _range(c), str(c["missing"])] for c in summary["channels"]]
    notes = "\n".join(f"Note: {note}" for note in summary["notes"])
    return _printable([headline, _table(["Channel", "Unit", "Range", "Missing"], rows), notes])


def _as_text(summary: dict[str, Any]) -> str:
    sections = [_headline(summary), _channel_table(summary), _signal_lines(summary)]
    unused = [
        [column["header"] or "(no header)", column["file"], column["use"], column["remark"]]
        for column in summary["columns"]
        if not column["channel"]
    ]
    if unused:
        sections.append(_table(["Other column", "File", "Use", "Why"], unused))
    notes = [
        f"{'Warning' if note in summary['warnings'] else 'Note'}: {note}"
        for note in summary["notes"]
    ]
    return _printable([*sections, "\n".join(notes)])


def _printable(sections: list[str]) -> str:
    text = "\n\n".join(filter(None, sections))
    # Names come from files, and must not be able to send the terminal commands.
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def _start(summary: dict[str, Any]) -> str:
    if summary["dated"]:
        with suppress(OverflowError):
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=summary["start_s"])
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3] + " UTC"
    return f"{summary['start_s']:g} s"


def _range(channel: dict[str, Any]) -> str:
    return "no data" if channel["min"] is None else f"{channel['min']:.6g} to {channel['max']:.6g}"


def _headline(summary: dict[str, Any]) -> str:
    rates = sorted({channel["rate_hz"] for channel in summary["channels"]})
    return (
        f"{summary['name']}: {_count(summary['pmus'], 'PMU')},"
        f" {_count(summary['channels'], 'channel')},"
        f" {' and '.join(f'{rate:.5g}' for rate in rates)} frames/s,"
        f" {summary['duration_s']:.1f} s from {_start(summary)}"
    )


def _count(items: list, noun: str) -> str:
    return f"{len(items)} {noun}{'s' * (len(items) != 1)}"


def _channel_table(summary: dict[str, Any]) -> str:
    sources: dict[tuple[str, str], list[dict[str, str]]] = {}
    for column in summary["columns"]:
        sources.setdefault((column["pmu"], column["channel"]), []).append(column)
    rows = []
    for c in summary["channels"]:
        columns = sources.get((c["pmu"], c["name"]), [])
        units = dict.fromkeys([*(column["unit"] for column in columns), c["unit"]])
        share = c["missing"] / (c["missing"] + c["samples"])
        rows.append(
            [
                c["pmu"],
                c["name"],
                c["quantity"].replace("_", " "),
                " to ".join(units),
                _range(c),
                f"{c['missing']} ({share:.1%})" if c["missing"] else "0",
                ", ".join(dict.fromkeys(column["header"] for column in columns)),
            ]
        )
    return _table(["PMU", "Channel", "Quantity", "Unit", "Range", "Missing", "Column"], rows)


def _signal_lines(summary: dict[str, Any]) -> str:
    """What is watched, with PMUs that are alike on one line."""
    watched: dict[str, list[str]] = {pmu: [] for pmu in summary["pmus"]}
    for signal in summary["signals"]:
        watched[signal["pmu"]].append(signal["name"] + "*" * signal["derived"])
    alike: dict[str, list[str]] = {}
    for pmu, names in watched.items():
        alike.setdefault(", ".join(names) or "nothing", []).append(pmu)
    rows = [
        [pmus[0] + (f" and {len(pmus) - 1} more" if pmus[1:] else ""), names]
        for names, pmus in alike.items()
    ]
    return _table(["PMU", "Signals watched (* derived from angles or phasors)"], rows)


def _table(headings: list[str], rows: list[list[str]]) -> str:
    """Plain columns that never wrap or cut a name, so that the output can be searched."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * len(heading) for heading in headings], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
