"""This module decodes and encodes CFG-2, the frame that says how to read a stream's data."""

import struct
from collections.abc import Callable
from typing import Any, Literal

from msgspec import Struct

from modewatch.connectors.c37118.wire import ENVELOPE_BYTES, HEAD, MAX_FRAME_BYTES, FrameType, seal
from modewatch.schemas.errors import InputError

NAME_BYTES = 16
_STATION = struct.Struct(">16s5H")  # STN, IDCODE, FORMAT, PHNMR, ANNMR, DGNMR
_LOW_24 = 0xFFFFFF

Phase = Literal["", "a", "b", "c", "ab", "bc", "ca", "neutral", "positive", "negative", "zero"]
Coordinates = tuple[float, float]  # latitude and longitude, in degrees


class Phasor(Struct, frozen=True):
    name: str
    current: bool = False
    scale: int = 100_000  # 1e-5 V or A for each count of an integer
    phase: Phase = ""  # or sequence, if the device states it
    voltage: int | None = None  # of a current: the index of its voltage in the station's phasors
    factor: float = 1.0  # CFG-3's, of the magnitude in any format
    offset_rad: float = 0.0  # CFG-3's, taken from the angle


class Station(Struct, frozen=True):
    """A station is one PMU of a stream."""

    name: str
    idcode: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[str, ...] = ()
    digital_words: int = 0
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    nominal_hz: int = 60
    revision: int = 0
    coordinates: Coordinates | None = None
    analog_scales: tuple[tuple[float, float], ...] = ()  # CFG-3's factor and offset for each


class Config(Struct, frozen=True):
    idcode: int
    stations: tuple[Station, ...]
    data_rate: int  # frames a second or, if negative, seconds a frame
    time_base: int = 1_000_000

    @property
    def rate_hz(self) -> float:
        return float(self.data_rate) if self.data_rate >= 0 else -1 / self.data_rate


def make_coordinates(latitude: float, longitude: float) -> Coordinates | None:
    """Return None for an unknown place: infinity by the standard, and 0, 0 in many devices."""
    if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude):
        return round(latitude, 5), round(longitude, 5)
    return None


def decode_config(frame: bytes) -> Config:
    """Decode a CFG-2 frame, or raise `InputError` if it contradicts itself."""
    return decode_stations(HEAD.unpack_from(frame)[3], frame[HEAD.size : -2], _decode_station)


def decode_stations(
    idcode: int, body: bytes, decode_station: Callable[[bytes, int], tuple[Station, int]]
) -> Config:
    """Decode what CFG-2 and CFG-3 share: the fields around their list of stations."""
    try:
        time_base, count = struct.unpack_from(">IH", body)
        stations, at = [], 6
        for _ in range(count):
            station, at = decode_station(body, at)
            stations.append(station)
        (data_rate,) = struct.unpack(">h", body[at:])
    except struct.error:
        raise InputError("its length does not fit its counts of PMUs and channels") from None
    if not stations:
        raise InputError("it lists no PMU")
    if not time_base & _LOW_24:
        raise InputError("its TIME_BASE is 0")
    return Config(idcode, tuple(stations), data_rate, time_base & _LOW_24)


def read_format(form: int) -> dict[str, Any]:
    """Return the fields of a station that its FORMAT word gives."""
    names = "polar", "float_phasors", "float_analogs", "float_frequency"
    return {name: bool(form >> bit & 1) for bit, name in enumerate(names)}


def _decode_station(body: bytes, at: int) -> tuple[Station, int]:
    name, idcode, form, phasors, analogs, digitals = _STATION.unpack_from(body, at)
    names_at = at + _STATION.size
    units_at = names_at + NAME_BYTES * (phasors + analogs + 16 * digitals)
    tail_at = units_at + 4 * (phasors + analogs + digitals)
    nominal, revision = struct.unpack_from(">HH", body, tail_at)
    starts = range(names_at, names_at + NAME_BYTES * (phasors + analogs), NAME_BYTES)
    names = [decode_name(body[start : start + NAME_BYTES]) for start in starts]
    units = struct.unpack_from(f">{phasors}I", body, units_at)
    station = Station(
        decode_name(name),
        idcode,
        tuple(Phasor(names[i], bool(u >> 24 & 1), u & _LOW_24) for i, u in enumerate(units)),
        tuple(names[phasors:]),
        digitals,
        **read_format(form),
        nominal_hz=50 if nominal & 1 else 60,
        revision=revision,
    )
    return station, tail_at + 4


def decode_name(raw: bytes) -> str:
    """Decode a name.

    The standard asks for ASCII and spaces, but devices also send zeros and their own alphabets.
    """
    raw = raw.lstrip(b"\0").partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return make_printable(text)


def make_printable(text: str) -> str:
    if not text.isprintable():
        text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text.strip()


def encode_config(config: Config, soc: int = 0, kind: FrameType = FrameType.CFG_2) -> bytes:
    body = b"".join(
        [
            struct.pack(">IH", config.time_base, len(config.stations)),
            *map(encode_station, config.stations),
            struct.pack(">h", config.data_rate),
        ]
    )
    if ENVELOPE_BYTES + len(body) > MAX_FRAME_BYTES:
        raise InputError(f"a configuration of {len(body):,} bytes does not fit in a CFG-2 frame")
    return seal(kind, config.idcode, soc, 0, body)


def encode_station(station: Station) -> bytes:
    flags = station.polar, station.float_phasors, station.float_analogs, station.float_frequency
    form = sum(flag << bit for bit, flag in enumerate(flags))
    counts = len(station.phasors), len(station.analogs), station.digital_words
    names = [phasor.name for phasor in station.phasors] + list(station.analogs)
    names += [f"BIT {bit}" for bit in range(16 * station.digital_words)]
    units = [phasor.current << 24 | phasor.scale for phasor in station.phasors]
    units += [1] * len(station.analogs) + [0xFFFF] * station.digital_words
    return b"".join(
        [
            _STATION.pack(_encode_name(station.name), station.idcode, form, *counts),
            *map(_encode_name, names),
            struct.pack(f">{len(units)}IHH", *units, station.nominal_hz == 50, station.revision),
        ]
    )


def _encode_name(name: str) -> bytes:
    return name.encode()[:NAME_BYTES].decode(errors="ignore").encode().ljust(NAME_BYTES)
