"""Times that a user gives are put on a recording's clock, and the recording is cut to them."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.schemas.errors import InputError

_NAMED_ZONE = re.compile(r"(?i)(.*\d) *([a-z]{3,5})")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Timeline(NamedTuple):
    """This is all that is needed to read a user's times where there is no recording."""

    name: str
    windows: range
    dated: bool
    time_zone: str | None


def is_dated(time_s: float) -> bool:
    """Guess whether a time is Unix time, which live records do not say.

    A clock that starts at 0 never gets as far as 1973.
    """
    return 10**8 < time_s < 10**10


def parse_time(text: str, recording: RecordingOutline | Timeline) -> float:
    """Parse seconds, a date with or without a time, or a time of day as the commands print them."""
    text = text.strip()
    try:
        is_number = ":" not in text and not _DATE.fullmatch(text)
        if is_number and math.isfinite(seconds := float(text.removesuffix("s"))):
            return seconds
        named = _NAMED_ZONE.fullmatch(text)
        stamp, zone_name = (named[1], named[2].upper()) if named else (text, "")
        moments = _list_moments(re.sub(r" +(?=[-+]\d\d)", "", stamp), zone_name, recording)
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{text!r} is no time; give seconds, a time of day such as 14:03:20, or a date and time"
        ) from None
    if not recording.dated:
        raise InputError(f"{recording.name} has no dates, so give {text!r} as seconds on its clock")
    times_s = sorted({m.timestamp() for m in moments if zone_name in ("", "GMT", m.tzname())})
    if not times_s:
        raise InputError(f"{text!r} is not in UTC or in the zone of input.time_zone")
    windows = recording.windows
    inside_s = [time_s for time_s in times_s if windows.start - 1 <= time_s <= windows.stop + 1]
    if len(inside_s) > 1:
        raise InputError(f"{text!r} comes more than once in {recording.name}; add date and zone")
    return inside_s[0] if inside_s else times_s[0]


def _list_moments(
    stamp: str, zone_name: str, recording: RecordingOutline | Timeline
) -> list[datetime]:
    """Return what a stamp could mean on each of the recording's days, and in a repeated hour."""
    zone: tzinfo = UTC
    if recording.time_zone and zone_name not in ("UTC", "GMT"):
        zone = ZoneInfo(recording.time_zone)
    if re.match(r"\d\d?:", stamp):
        of_day = time.fromisoformat(re.sub(r"^\d:", r"0\g<0>", stamp))
        first = datetime.fromtimestamp(recording.windows.start, of_day.tzinfo or zone).date()
        days = range(len(recording.windows) // 86_400 + 2)
        moments = [datetime.combine(first + timedelta(day), of_day) for day in days]
    else:
        moments = [datetime.fromisoformat(stamp)]
    return [m.replace(tzinfo=m.tzinfo or zone, fold=fold) for m in moments for fold in (0, 1)]


def choose_windows(
    recording: RecordingOutline, start_s: float | None, end_s: float | None
) -> range:
    """Return the whole seconds that reach between two times.

    On a clock of dates, small times count from the start.
    """
    whole = recording.windows
    start, end = (
        default if t is None else t + whole.start * (recording.dated and t < 1e8)
        for t, default in ((start_s, whole.start), (end_s, whole.stop))
    )
    kept = range(max(math.floor(start), whole.start), min(math.ceil(end), whole.stop))
    if start >= end or not kept:
        raise InputError(
            f"nothing lies between {start:.15g} and {end:.15g} s: {recording.name} runs from"
            f" {whole.start} to {whole.stop} s"
        )
    return kept


def cut_recording(recording: Recording, start_s: float | None, end_s: float | None) -> Recording:
    """Keep the windows that `choose_windows` gives."""
    kept = choose_windows(recording, start_s, end_s)
    if not (part := keep_windows(recording, kept)).blocks:
        raise InputError(
            f"nothing lies between {kept.start} and {kept.stop} s: {recording.name} has a gap there"
        )
    return part


def keep_windows(recording: Recording, kept: range) -> Recording:
    """Return the recording with only those windows. It has no blocks if they hold nothing."""
    blocks = []
    for block in recording.blocks:
        own = range(max(kept.start, block.windows.start), min(kept.stop, block.windows.stop))
        if own:
            blocks.append(block if own == block.windows else block.during(own))
    return replace(recording, blocks=tuple(blocks))
