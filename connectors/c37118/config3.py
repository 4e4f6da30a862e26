"""This module decodes CFG-3, the 2011 edition's configuration, and joins its fragments."""

import math
import struct
from binascii import crc_hqx
from collections.abc import Callable
from dataclasses import dataclass, field
from io import BytesIO

from msgspec.structs import replace

from modewatch.connectors.c37118.config import (
    Config,
    Phase,
    Phasor,
    Station,
    decode_name,
    decode_stations,
    make_coordinates,
    read_format,
)
from modewatch.connectors.c37118.wire import CFG_3_HEAD_BYTES, LAST_FRAGMENT, read_continuation
from modewatch.schemas.errors import InputError

MAX_FRAGMENT_BYTES = 1_000_000  # of all that wait to be joined
MAX_FRAGMENTS = 1000
MAX_NAME_LETTERS = 180  # which leaves room in a sample record for prefixes and suffixes
_MOST_ATTEMPTS = 10  # to join one series, each of which reads it all
_LONGEST_SERIES_S = 10
_PHASES: tuple[Phase, ...] = ("zero", "positive", "negative", "", "a", "b", "c", "")

StreamKey = tuple[str, int]  # who sent it, and the stream's IDCODE


def decode_config_3(idcode: int, body: bytes) -> Config:
    """Decode what follows CONT_IDX, or raise `InputError` if it contradicts itself."""
    return decode_stations(idcode, body, _decode_station)


def _decode_station(body: bytes, at: int) -> tuple[Station, int]:
    source = BytesIO(body)
    source.seek(at)

    def read(layout: str) -> tuple:
        return struct.unpack(layout, source.read(struct.calcsize(layout)))

    def read_name() -> str:
        return decode_name(source.read(*read("B")))[:MAX_NAME_LETTERS].strip()

    name = read_name()
    idcode, form, phasor_count, analog_count, digitals = read(">H16x4H")  # around G_PMU_ID
    phasor_names = [read_name() for _ in range(phasor_count)]
    analogs = tuple(read_name() for _ in range(analog_count))
    for _ in range(16 * digitals):
        read_name()
    formats = read_format(form)
    phasors = [_make_phasor(n, formats["float_phasors"], *read(">2xBxff")) for n in phasor_names]
    if all(phasor.phase == "zero" for phasor in phasors):  # the field was left blank
        phasors = [replace(phasor, phase="") for phasor in phasors]
    scales = tuple(_mend_scale(formats["float_analogs"], *read(">ff")) for _ in analogs)
    # DIGUNIT comes before the place, and PMU_ELEV, SVC_CLASS, WINDOW and GRP_DLY after it.
    latitude, longitude, nominal, revision = read(f">{4 * digitals}xff13xHH")
    station = Station(
        name,
        idcode,
        tuple(phasors),
        analogs,
        digitals,
        **formats,
        nominal_hz=50 if nominal & 1 else 60,
        revision=revision,
        coordinates=make_coordinates(latitude, longitude),
        analog_scales=scales,
    )
    return station, source.tell()


def _make_phasor(name: str, is_float: bool, kind: int, factor: float, offset_rad: float) -> Phasor:
    factor, offset_rad = _mend_scale(is_float, factor, offset_rad)
    if factor < 0:
        factor, offset_rad = -factor, offset_rad + math.pi
    phase = _PHASES[kind & 7]
    return Phasor(name, bool(kind & 8), phase=phase, factor=factor, offset_rad=offset_rad)


def _mend_scale(is_float: bool, factor: float, offset: float) -> tuple[float, float]:
    """Without a usable scale a float is taken as it is, and an integer is missing."""
    if factor and math.isfinite(factor) and math.isfinite(offset):
        return factor, offset
    return 1.0 if is_float else math.nan, 0.0


@dataclass(slots=True)
class _Series:
    soc: int  # of the fragment that came first
    frames: dict[int, bytes] = field(default_factory=dict)  # by CONT_IDX
    attempts: int = 0
    fault: str = "a fragment is missing"

    def admits(self, index: int, soc: int) -> bool:
        """Return whether a fragment is of this series, and not of a later one."""
        latest = self.soc if index == 1 else self.soc + _LONGEST_SERIES_S
        return index not in self.frames and self.soc - _LONGEST_SERIES_S <= soc <= latest


class FragmentJoiner:
    """The joiner takes the fragments of CFG-3 in any order, in bounded memory.

    The last does not say how many there are, so a series is whole once it can be decoded. `refuse`
    is told the IDCODE and the fault of each that is given up.
    """

    def __init__(self, refuse: Callable[[int, str], None]) -> None:
        self._refuse = refuse
        self._series: dict[StreamKey, _Series] = {}
        self._bytes = self._count = 0

    def add(self, key: StreamKey, frame: bytes) -> bytes | None:
        """Return the body of the CFG-3 that this frame is, or completes."""
        index, soc = read_continuation(frame), int.from_bytes(frame[6:10])
        if key in self._series and not (index and self._series[key].admits(index, soc)):
            self._give_up(key)
        if not index:
            return frame[CFG_3_HEAD_BYTES:-2]
        series = self._series.setdefault(key, _Series(soc))
        series.frames[index] = frame
        self._bytes, self._count = self._bytes + len(frame), self._count + 1
        while self._bytes > MAX_FRAGMENT_BYTES or self._count > MAX_FRAGMENTS:
            limit = f"{MAX_FRAGMENT_BYTES:,} bytes or {MAX_FRAGMENTS:,} fragments"
            self._give_up(next(iter(self._series)), f"it is over {limit}")
        return self._try_joining(key) if key in self._series else None

    def finish(self) -> None:
        for key in list(self._series):
            self._give_up(key)

    def _try_joining(self, key: StreamKey) -> bytes | None:
        series = self._series[key]
        order = [*range(1, max(len(series.frames), 2)), LAST_FRAGMENT]
        if series.frames.keys() != set(order):
            return None
        try:
            body = _join([series.frames[index] for index in order])
            decode_config_3(key[1], body)
        except InputError as error:
            series.attempts, series.fault = series.attempts + 1, f"a fragment is missing or {error}"
            if series.attempts >= _MOST_ATTEMPTS:
                self._give_up(key)
            return None
        self._remove(key)
        return body

    def _give_up(self, key: StreamKey, fault: str = "") -> None:
        series = self._remove(key)
        self._refuse(key[1], fault or series.fault)

    def _remove(self, key: StreamKey) -> _Series:
        series = self._series.pop(key)
        self._bytes -= sum(map(len, series.frames.values()))
        self._count -= len(series.frames)
        return series


def _join(frames: list[bytes]) -> bytes:
    """By the standard each fragment has a checksum. openPDC sends one, of the whole, at the end."""
    if not any(crc_hqx(frame, 0xFFFF) for frame in frames):
        return b"".join(frame[CFG_3_HEAD_BYTES:-2] for frame in frames)
    whole = frames[0] + b"".join(frame[CFG_3_HEAD_BYTES:] for frame in frames[1:])
    if crc_hqx(whole, 0xFFFF):
        raise InputError("its checksum is wrong")
    return whole[CFG_3_HEAD_BYTES:-2]
