"""This module decodes and encodes one PMU's block of a data frame, in every number format."""

import struct
from collections.abc import Sequence
from math import atan2, cos, hypot, isfinite, nan, pi, remainder, sin, tau

from modewatch.connectors.c37118.config import Config, Station
from modewatch.connectors.c37118.wire import FrameType, seal

# STAT
DATA_ERROR = 0xC000  # a device error, test mode or absent data
ABSENT = 0x8000
SYNC_LOST = 0x2000
SORTED_BY_ARRIVAL = 0x1000
CONFIG_CHANGING = 0x0400

_MISSING = -0x8000


class BlockCodec:
    """The codec converts between a PMU's block and a flat list, with NaN for what is missing.

    The list holds the magnitude (V or A) and angle (rad) of each phasor, then FREQ (Hz), DFREQ
    (Hz/s), the analogs and the digitals.
    """

    def __init__(self, station: Station) -> None:
        self.station = station
        phasor = "ff" if station.float_phasors else "Hh" if station.polar else "hh"
        self._struct = struct.Struct(
            f">2x{phasor * len(station.phasors)}{'ff' if station.float_frequency else 'hh'}"
            f"{len(station.analogs)}{'f' if station.float_analogs else 'h'}"
            f"{station.digital_words}H"
        )
        self.size = self._struct.size
        self._frequency_at = at = 2 * len(station.phasors)
        self._analogs = range(at + 2, at + 2 + len(station.analogs))
        self._scales = [(2 * i, 1e-5 * p.scale) for i, p in enumerate(station.phasors)]
        self._corrections = [
            (2 * i, p.factor, p.offset_rad)
            for i, p in enumerate(station.phasors)
            if (p.factor, p.offset_rad) != (1, 0)
        ]
        scales = enumerate(station.analog_scales, start=at + 2)
        self._analog_scales = [(i, *scale) for i, scale in scales if scale != (1, 0)]
        self._sends_deviation: bool | None = None

    def decode(self, frame: bytes, offset: int) -> list[float]:
        station, at = self.station, self._frequency_at
        x = list(self._struct.unpack_from(frame, offset))
        if not station.float_phasors:
            for i, scale in self._scales:
                if _MISSING in (x[i], x[i + 1]):  # a magnitude is unsigned, so it never is
                    x[i] = x[i + 1] = nan
                x[i] *= scale
                x[i + 1] *= 1e-4 if station.polar else scale
        if not station.polar:
            for i in range(0, at, 2):
                x[i], x[i + 1] = hypot(x[i], x[i + 1]), atan2(x[i + 1], x[i])
        for i, factor, offset_rad in self._corrections:
            x[i] *= factor
            x[i + 1] = (x[i + 1] - offset_rad + pi) % tau - pi
        if not station.float_frequency:
            x[at] = nan if x[at] == _MISSING else station.nominal_hz + x[at] / 1000
            x[at + 1] = nan if x[at + 1] == _MISSING else x[at + 1] / 100
        elif x[at] > station.nominal_hz / 2:
            self._sends_deviation = False
        else:
            x[at] = self._resolve_deviation(x[at])
        if not station.float_analogs:
            for i in self._analogs:
                x[i] = nan if x[i] == _MISSING else x[i]
        for i, factor, added in self._analog_scales:
            x[i] = factor * x[i] + added
        return x

    def _resolve_deviation(self, value_hz: float) -> float:
        """Return the frequency for a float FREQ that is far below nominal.

        Some devices send the deviation from nominal there. From the others, 0 Hz means no signal.
        """
        if self._sends_deviation is None and 0 < abs(value_hz) < self.station.nominal_hz / 2:
            self._sends_deviation = True
        return self.station.nominal_hz + value_hz if self._sends_deviation else nan

    def encode(self, values: Sequence[float], stat: int = 0) -> bytes:
        """Encode a block under a CFG-2. An integer that does not fit is sent as missing."""
        station, at, x = self.station, self._frequency_at, list(values)
        for i, scale in self._scales:
            if not station.polar:
                x[i], x[i + 1] = x[i] * cos(x[i + 1]), x[i] * sin(x[i + 1])
            if station.float_phasors:
                continue
            if not station.polar:
                x[i], x[i + 1] = _round_to_int16(x[i] / scale), _round_to_int16(x[i + 1] / scale)
            elif 0 <= x[i] / scale < 0xFFFF + 0.5:
                x[i], x[i + 1] = (
                    round(x[i] / scale),
                    _round_to_int16(1e4 * remainder(x[i + 1], tau)),
                )
            else:
                x[i], x[i + 1] = 0x8000, _MISSING
        if not station.float_frequency:
            x[at], x[at + 1] = (
                _round_to_int16(1000 * (x[at] - station.nominal_hz)),
                _round_to_int16(100 * x[at + 1]),
            )
        if not station.float_analogs:
            for i in self._analogs:
                x[i] = _round_to_int16(x[i])
        return stat.to_bytes(2) + self._struct.pack(*x)[2:]


def _round_to_int16(value: float) -> int:
    return round(value) if isfinite(value) and abs(value) < 0x7FFF + 0.5 else _MISSING


def data_frame(config: Config, index: int, blocks: bytes, time_quality: int = 0) -> bytes:
    """Build the data frame at `index` / rate seconds."""
    if config.data_rate < 0:
        soc, fraction = index * -config.data_rate, 0
    else:
        soc, part = divmod(index, config.data_rate)
        fraction = round(part * config.time_base / config.data_rate)
    return seal(FrameType.DATA, config.idcode, soc, time_quality << 24 | fraction, blocks)
