"""This module works out what a COMTRADE record's channels measure.

The standard's schema for phasor data names a channel STATION:NAME, gives its phase and part in the
phase field (Am, +a, Br), and spells out C37.118's status word in digital channels. Records that
keep to none of it are read by their names and units, as a table's headers are.
"""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modewatch.connectors.channels.names import ParsedHeader, read_header
from modewatch.connectors.channels.vocabulary import canonical_unit
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import Series, TimeAxis

if TYPE_CHECKING:
    from comtrade import AnalogChannel, Cfg

_PHASES = {
    **dict(zip("abcrst", "abcabc", strict=True)),
    **{"ab": "ab", "bc": "bc", "ca": "ca", "l1": "a", "l2": "b", "l3": "c"},
    **{"p": "positive", "+": "positive", "-": "negative", "0": "zero", "n": "zero"},
}
_SEQUENCES = {"1": "positive", "2": "negative"}  # as the schema numbers them
_STATUS_BITS = {"SYNC": 13, "PMUERR": 14, "DTVLD": 15}
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_UNSCALED = ("deg", "rad", "Hz", "mHz", "Hz/s", "pu")


def primary_values(channel: "AnalogChannel", values: np.ndarray, log: Log) -> np.ndarray:
    """Return the values on the grid's side of the instrument transformers."""
    secondary = channel.pors.upper() == "S" and canonical_unit(channel.uu) not in _UNSCALED
    if not secondary or min(channel.primary, channel.secondary) <= 0:
        return values
    log.tally("Secondary values were scaled to primary ones ({where}).", channel.name)
    return values * (channel.primary / channel.secondary)


def channel_series(
    cfg: "Cfg", values: list[np.ndarray], bits: list[np.ndarray], clock: TimeAxis, log: Log
) -> list[Series]:
    channels = cfg.analog_channels
    station = cfg.station_name or cfg.rec_dev_id
    readings = [_parse_channel(channel, station) for channel in channels]
    frequencies = Counter(r.name for r in readings if r.kind == "frequency")
    if max(frequencies.values(), default=0) > 1:  # several PMUs, which only the names tell apart
        readings = [_parse_channel(channel, None) for channel in channels]
    series = [
        Series((c.name, c.ph, f"[{c.uu}]" * bool(c.uu)), clock, v, reading=r)
        for c, v, r in zip(channels, values, readings, strict=True)
    ]
    _pair(channels, series, readings)
    return series + _make_status_series(cfg, bits, {r.name for r in readings}, clock, log)


def _parse_marks(channel: "AnalogChannel") -> tuple[str, str]:
    """Return the phase, and the part if the phase field or the unit gives it."""
    mark = channel.ph.lower()
    angular = canonical_unit(channel.uu) in ("deg", "rad")
    if len(mark) == 2 and mark[1] in _PARTS and (mark != "ca" or angular):
        return (_PHASES | _SEQUENCES).get(mark[0], ""), _PARTS[mark[1]]
    return _PHASES.get(mark, ""), "angle" * angular


def _parse_channel(channel: "AnalogChannel", station: str | None) -> ParsedHeader:
    """Parse a channel's name, unit and phase. With no station, the name alone says whose it is."""
    name = channel.name
    if station is not None and ":" in name:
        station, _, name = (part.strip() for part in name.partition(":"))
    unit = canonical_unit(channel.uu)
    r = read_header((f"{name} [{unit}]" if unit and unit != "A" else name, "A" * (unit == "A")))
    r.unit = r.unit or ("" if channel.uu.lower() == "none" else channel.uu)
    phase, part = _parse_marks(channel)
    if part and r.kind in ("voltage", "current", ""):
        r.part = part
    if station is not None:
        r.name, r.line = station, " ".join(filter(None, [r.name, r.line]))
        if r.kind == "frequency":
            r.line = ""
    if phase and r.kind != "frequency":
        r.phase, r.bare = phase, False
        r.line = re.sub(rf"(?i)(^|[\W_]+){phase}$", "", r.line)
    r.extra = channel.ccbm
    return r


def _pair(
    channels: list["AnalogChannel"], series: list[Series], readings: list[ParsedHeader]
) -> None:
    """Give the second part of each phasor the meaning of its first.

    They share a name, and only the first has the unit that says whether it is a voltage or a
    current.
    """
    firsts: dict[tuple[str, str, str], int] = {}
    for i, channel in enumerate(channels):
        phase, part = _parse_marks(channel)
        key = channel.name, phase, channel.ccbm
        if part not in ("angle", "imaginary"):
            firsts[key] = i
        elif (j := firsts.pop(key, None)) is not None:
            series[i].reading = replace(readings[j], part=part, unit=readings[i].unit, bare=False)


def _make_status_series(
    cfg: "Cfg", bits: list[np.ndarray], pmus: set[str], clock: TimeAxis, log: Log
) -> list[Series]:
    flags: dict[str, dict[str, int]] = defaultdict(dict)
    for i, channel in enumerate(cfg.status_channels):
        if match := re.fullmatch(rf"(.*?)[_:]?({'|'.join(_STATUS_BITS)})", channel.name):
            flags[next(iter(pmus)) if len(pmus) == 1 else match[1]][match[2]] = i
    # A relay has a SYNC of its own, so the word counts only where it is whole.
    words = {pmu: at for pmu, at in flags.items() if pmu in pmus and len(at) == len(_STATUS_BITS)}
    used = {i for at in words.values() for i in at.values()}
    for i, channel in enumerate(cfg.status_channels):
        if i not in used:
            log.column(clock.origin, (channel.name,), "dropped", remark="a digital channel")
    return [
        Series(
            tuple(cfg.status_channels[i].name for i in at.values()),
            clock,
            np.sum([bits[i] << _STATUS_BITS[flag] for flag, i in at.items()], axis=0, dtype=float),
            reading=ParsedHeader(pmu, kind="status"),
        )
        for pmu, at in words.items()
    ]
