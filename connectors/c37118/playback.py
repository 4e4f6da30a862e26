"""A recording is turned into the frames that C37.118 devices would have sent."""

from collections.abc import Sequence

import numpy as np

from modewatch.connectors.c37118.config import NAME_BYTES, Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.data import ABSENT, BlockCodec, data_frame
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Block

# The protocol has no per-unit values, so they are put on this base, line to neutral.
BASE_KV = 100
_ANALOG_UNITS = ("MW", "Mvar", "Hz")  # those that a name can carry


class Playback:
    """A playback makes one device's frames, in polar floats, from blocks of one rate."""

    def __init__(self, blocks: Sequence[Block], idcode: int, nominal_hz: int, base_mva: float):
        self._pmus = []
        names: set[str] = set()
        for number, block in enumerate(blocks, start=1):
            phasors, analogs, values = _lay_out(block, nominal_hz, base_mva)
            name = _fit_name(block.pmu, "", names)
            station = Station(name, number, phasors, analogs, nominal_hz=nominal_hz)
            absent = np.isnan(block.values).all(axis=0)
            self._pmus.append((BlockCodec(station), block.first_frame, values, absent))
        stations = tuple(codec.station for codec, *_ in self._pmus)
        rate_hz = blocks[0].rate_hz
        self.config = Config(idcode, stations, round(rate_hz if rate_hz >= 1 else -1 / rate_hz))
        self.frames = range(min(b.first_frame for b in blocks), max(b.end_frame for b in blocks))
        try:
            self.config_frame = encode_config(self.config)
        except InputError as error:
            raise InputError(f"{error}; divide the PMUs among more --devices") from None

    def frame(self, index: int, shift_s: int = 0) -> bytes:
        blocks = []
        for codec, first, values, absent in self._pmus:
            if 0 <= index - first < len(values) and not absent[index - first]:
                blocks.append(codec.encode(values[index - first].tolist()))
            else:
                blocks.append(codec.encode([np.nan] * values.shape[1], ABSENT))
        shift = round(shift_s * self.config.rate_hz)
        return data_frame(self.config, index + shift, b"".join(blocks))


def as_devices(
    blocks: Sequence[Block], count: int = 1, nominal_hz: float = 60, base_mva: float = 100
) -> list[Playback]:
    """Divide the blocks among `count` devices for each rate, with IDCODEs from 1.

    `nominal_hz` is used where the recording has only deviations of frequency.
    """
    if not 1 <= count <= len(blocks):
        raise InputError(f"--devices {count}: expected 1 to {len(blocks)}, the number of PMUs")
    if odd := [block for block in blocks if max(block.rate_hz, 1 / block.rate_hz) % 1]:
        raise InputError(
            f"PMU {odd[0].pmu!r} has {odd[0].rate_hz:g} frames/s, but C37.118 has only whole rates"
            " and whole seconds between frames; give the true one with --rate N"
        )
    groups = []
    for rate_hz in dict.fromkeys(block.rate_hz for block in blocks):
        alike = [block for block in blocks if block.rate_hz == rate_hz]
        shares = np.array_split(np.arange(len(alike)), min(count, len(alike)))
        groups += [[alike[i] for i in share] for share in shares]
    for block in blocks:
        for channel, values in zip(block.channels, block.values, strict=True):
            if channel.quantity == "frequency" and (actual := values[values > 40]).size:
                nominal_hz = actual[0]
    nominal = 50 if nominal_hz < 55 else 60
    return [Playback(group, i, nominal, base_mva) for i, group in enumerate(groups, start=1)]


def _lay_out(
    block: Block, nominal_hz: int, base_mva: float
) -> tuple[tuple[Phasor, ...], tuple[str, ...], np.ndarray]:
    """Return the phasors, the analogs, and float32 [frame, value] in a `BlockCodec`'s order."""
    x, rest = block.values, dict(enumerate(block.channels))
    row = {(str(c.quantity), c.line): i for i, c in reversed(rest.items())}
    scales = {
        "voltage": {"kV": 1e3, "pu": 1e3 * BASE_KV},
        "current": {"A": 1, "pu": base_mva / (3e-3 * BASE_KV)},
    }
    phasors, rows = [], []
    names: set[str] = set()
    for line in dict.fromkeys(channel.line for channel in block.channels):
        for kind, mark in ("voltage", "V+"), ("current", "I+"):
            m, a = row.get((f"{kind}_magnitude", line)), row.get((f"{kind}_angle", line))
            if m is not None and a is not None:
                phasors.append(Phasor(_fit_name(line, mark, names), kind == "current"))
                rows += [x[m] * scales[kind][rest.pop(m).unit], np.radians(_wrap_degrees(x[a]))]
                del rest[a]

    first_of = {channel.quantity: i for i, channel in reversed(list(enumerate(block.channels)))}
    frequency_hz = np.full(x.shape[1], np.nan)
    if "frequency" in first_of:
        frequency_hz = x[first_of["frequency"]]
        del rest[first_of["frequency"]]
    elif "voltage_angle" in first_of:
        frequency_hz[1:] = (
            _wrap_degrees(np.diff(x[first_of["voltage_angle"]])) * block.rate_hz / 360
        )
    if not (frequency_hz > nominal_hz / 2).any():
        frequency_hz = frequency_hz + nominal_hz
    rows += [
        frequency_hz,
        np.gradient(frequency_hz) * block.rate_hz if x.shape[1] > 1 else x[0] * 0,
    ]

    analogs = []
    for i, c in rest.items():
        if not c.quantity.endswith("angle"):  # alone, it is worth no more than the frequency
            known = c.unit in _ANALOG_UNITS
            analogs.append(
                _fit_name(c.line, c.unit, names) if known else _fit_name(c.name, "", names)
            )
            rows.append(x[i])
    with np.errstate(over="ignore"):
        return tuple(phasors), tuple(analogs), np.array(rows, np.float32).T


def _wrap_degrees(angle_deg: np.ndarray) -> np.ndarray:
    return (angle_deg + 180) % 360 - 180


def _fit_name(text: str, ending: str, used: set[str]) -> str:
    """Return a name of at most 16 bytes that is not yet in `used`, and add it there."""
    number = 1
    while True:
        tail = f"~{number}" * (number > 1) + f" {ending}" * bool(ending)
        name = (text.encode()[: NAME_BYTES - len(tail)].decode(errors="ignore") + tail).strip()
        if name not in used:
            used.add(name)
            return name
        number += 1
