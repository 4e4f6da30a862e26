"""The record on the samples topic must keep these rules. See docs/reference/records.md."""

from collections import Counter

from msgspec import Struct

from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import PmuConfiguration, Quantity

MAX_RECORD_BYTES = 1_000_000  # just under what a broker takes by default
MAX_RECORD_S = 10
MAX_CHANNELS = 1000
MAX_NAME_LENGTH = 256
MIN_RATE_HZ, MAX_RATE_HZ = 0.5, 240
MAX_TIME_S = 8e9  # the year 2223; a float of seconds holds microseconds this far

UNITS: dict[Quantity, tuple[str, ...]] = {
    "frequency": ("Hz",),
    "voltage_magnitude": ("kV", "pu"),
    "voltage_angle": ("deg",),
    "current_magnitude": ("A", "pu"),
    "current_angle": ("deg",),
    "active_power": ("MW",),
    "reactive_power": ("Mvar",),
}


class SampleChannel(Struct, frozen=True):
    name: str
    quantity: Quantity
    unit: str
    line: str = ""


class Sample(Struct, frozen=True, kw_only=True):
    """This is the record, field by field. What seldom changes is first, so codecs can cache it."""

    version: int = 1
    pmu: str
    rate_hz: float
    channels: tuple[SampleChannel, ...]
    time: float
    clock_ok: bool = True
    stat: int | None = None
    time_quality: int | None = None
    values: tuple[float, ...]


def check_source(source: PmuConfiguration) -> None:
    if not 1 <= len(source.pmu) <= MAX_NAME_LENGTH:
        raise InputError(f"a PMU's name must have 1 to {MAX_NAME_LENGTH} characters")
    if fault := _find_source_fault(source):
        raise InputError(f"PMU {source.pmu!r}: {fault}")


def _find_source_fault(source: PmuConfiguration) -> str | None:
    if not MIN_RATE_HZ <= source.rate_hz <= MAX_RATE_HZ:
        return f"the rate is {source.rate_hz:g}/s, and must be {MIN_RATE_HZ} to {MAX_RATE_HZ}"
    if not 1 <= len(source.channels) <= MAX_CHANNELS:
        return f"it has {len(source.channels)} channels, and must have 1 to {MAX_CHANNELS}"
    for channel in source.channels:
        if not channel.name:
            return "a channel has no name"
        if max(len(channel.name), len(channel.unit), len(channel.line)) > MAX_NAME_LENGTH:
            return f"a channel's name, unit or line has over {MAX_NAME_LENGTH} characters"
        units = UNITS.get(channel.quantity)
        if units and channel.unit not in units:
            return (
                f"channel {channel.name!r} is in {channel.unit!r},"
                f" but {channel.quantity} must be in {' or '.join(units)}"
            )
    [(name, uses)] = Counter(channel.name for channel in source.channels).most_common(1)
    return f"{uses} channels are named {name!r}" if uses > 1 else None


def most_frames(rate_hz: float) -> int:
    return int(MAX_RECORD_S * rate_hz)


def locate(source: PmuConfiguration, time_s: float, values: int) -> tuple[int, int]:
    """Return the first frame and the frame count of a record with this time and so many values."""
    count, spare = divmod(values, len(source.channels))
    if not abs(time_s) <= MAX_TIME_S:
        fault = f"the time, {time_s:.3g} s, is absurd; it must be written in microseconds"
    elif spare or count < 1:
        fault = f"{values} values are not whole frames of {len(source.channels)} channels"
    elif count > most_frames(source.rate_hz):
        fault = f"{count} frames are over the limit of {MAX_RECORD_S} s in a record"
    else:
        return round(time_s * source.rate_hz), count
    raise InputError(f"PMU {source.pmu!r}: {fault}")


def check_size(size: int) -> None:
    if size > MAX_RECORD_BYTES:
        raise InputError(f"the record's {size:,} bytes are over the limit of {MAX_RECORD_BYTES:,}")
