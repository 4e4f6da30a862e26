"""What `inspect` found is written as text for people."""

from contextlib import suppress
from typing import Any

from modewatch.console.wording import (
    EXCEPTION_HEADINGS,
    Clock,
    describe_exception,
    format_count,
    format_number,
)
from modewatch.schemas.settings.grid import StandingException

_LEVELS = {
    "alarm": "Alarm",
    "medium": "Medium",
    "high": "High",
    "amplitude_limit": "Amplitude limit",
}
_SIGNALS_NAMED = 3


def waveform_text(summary: dict[str, Any]) -> str:
    headline = (
        f"{summary['station']}: {format_count(len(summary['channels']), 'waveform')},"
        f" {summary['rate_hz']:g} samples/s, {summary['duration_s']:.3g} s"
        f" from {_format_start(summary)}"
    )
    rows = [
        [c["name"], c["unit"], _format_range(c), str(c["missing"])] for c in summary["channels"]
    ]
    notes = "\n".join(f"Note: {note}" for note in summary["notes"])
    return _join_printable(
        [headline, _format_table(["Channel", "Unit", "Range", "Missing"], rows), notes]
    )


def as_text(summary: dict[str, Any]) -> str:
    sections = [_format_headline(summary), _format_channels(summary), _format_signals(summary)]
    sections += [
        _format_limits(summary),
        _format_known_modes(summary),
        _format_exceptions(summary),
        _format_buses(summary),
        _format_coordinates(summary),
    ]
    unused = [
        [column["header"] or "(no header)", column["file"], column["use"], column["remark"]]
        for column in summary["columns"]
        if not column["channel"]
    ]
    sections.append(_format_table(["Other column", "File", "Use", "Why"], unused))
    notes = [
        f"{'Warning' if note in summary['warnings'] else 'Note'}: {note}"
        for note in summary["notes"]
    ]
    return _join_printable([*sections, "\n".join(notes)])


def _join_printable(sections: list[str]) -> str:
    text = "\n\n".join(filter(None, sections))
    # Names come from files, and must not be able to send the terminal commands.
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _format_start(summary: dict[str, Any]) -> str:
    if summary["dated"]:
        with suppress(OverflowError, ValueError, OSError):
            moment = Clock(0, 0, True, summary.get("time_zone")).localise(summary["start_s"])
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3] + f" {moment:%Z}"
    return f"{summary['start_s']:g} s"


def _format_range(channel: dict[str, Any]) -> str:
    return "no data" if channel["min"] is None else f"{channel['min']:.6g} to {channel['max']:.6g}"


def _format_headline(summary: dict[str, Any]) -> str:
    rates = sorted({channel["rate_hz"] for channel in summary["channels"]})
    return (
        f"{summary['name']}: {format_count(len(summary['pmus']), 'PMU')},"
        f" {format_count(len(summary['channels']), 'channel')},"
        f" {' and '.join(f'{rate:.5g}' for rate in rates)} frames/s,"
        f" {summary['duration_s']:.1f} s from {_format_start(summary)}"
    )


def _format_channels(summary: dict[str, Any]) -> str:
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
                _format_range(c),
                f"{c['missing']} ({share:.1%})" if c["missing"] else "0",
                ", ".join(dict.fromkeys(column["header"] for column in columns)),
            ]
        )
    return _format_table(["PMU", "Channel", "Quantity", "Unit", "Range", "Missing", "Column"], rows)


def _format_signals(summary: dict[str, Any]) -> str:
    """Tabulate the signals that are watched, with PMUs that are alike on one line."""
    watched: dict[str, list[str]] = {pmu: [] for pmu in summary["pmus"]}
    for signal in summary["signals"]:
        watched[signal["pmu"]].append(signal["name"] + "*" * signal["derived"])
    alike: dict[str, list[str]] = {}
    for pmu, names in watched.items():
        alike.setdefault(", ".join(names) or "nothing", []).append(pmu)
    rows = [[_name_some(pmus, 1), names] for names, pmus in alike.items()]
    return _format_table(["PMU", "Signals watched (* derived from angles or phasors)"], rows)


def _format_limits(summary: dict[str, Any]) -> str:
    """Tabulate the amplitudes from which each level starts, with alike signals on one line."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for own in summary.get("limits", ()):
        rule = f'where = "{own["rule"]}"' if own["rule"] else "[alarms]"
        rule += " and [bands]" * any(own["band_thresholds"])
        unit = "%" if own["unit"] == "%" else f" {own['unit']}"
        levels = (f"±{format_number(own[level], 4)}{unit}" for level in _LEVELS)
        alike.setdefault((rule, *levels), []).append(f"{own['pmu']} {own['channel']}")
    rows = [[*cells, _name_some(names, _SIGNALS_NAMED)] for cells, names in alike.items()]
    return _format_table(["Limits by rule", *_LEVELS.values(), "Signals"], rows)


def _format_known_modes(summary: dict[str, Any]) -> str:
    rows = [
        [
            mode["name"],
            f"{mode['frequency_hz']:g} ± {mode['tolerance_hz']:g} Hz",
            *(f"{mode[level]:g}%" for level in ("alert_pct", "alarm_pct")),
        ]
        for mode in summary.get("known_modes", ())
    ]
    return _format_table(["Named mode", "Frequency", "Alert under", "Alarm under"], rows)


def _format_exceptions(summary: dict[str, Any]) -> str:
    exceptions = map(StandingException.model_validate, summary.get("exceptions", ()))
    return _format_table([*EXCEPTION_HEADINGS], [[*describe_exception(e)] for e in exceptions])


def _format_buses(summary: dict[str, Any]) -> str:
    rows = [
        [own["pmu"], "none", "", ""]
        if own["bus"] is None
        else [own["pmu"], str(own["bus"]), own["name"], f"{own['kv']:g}"]
        for own in summary.get("buses", ())
    ]
    return _format_table(["PMU", "Bus in the model", "Name", "kV"], rows)


def _format_coordinates(summary: dict[str, Any]) -> str:
    rows = [[pmu, *map(str, place)] for pmu, place in summary.get("coordinates", {}).items()]
    return _format_table(["PMU", "Latitude", "Longitude"], rows)


def _name_some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _format_table(headings: list[str], rows: list[list[str]]) -> str:
    """Lay out plain columns that never wrap or cut a name, so that the output can be searched."""
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    lines = [headings, ["-" * len(heading) for heading in headings], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
