"""Bit 10 of STAT flags a change of configuration, but devices differ in what they mean by it.

By the standard it is a warning, and the old configuration holds while it is set. openPDC changes
first, and then sets it for a minute. So the configuration is in doubt from either edge of the flag
until it is sent again. If that differs, and the flag is still set, the values show which holds.
"""

import math
from dataclasses import dataclass

from modewatch.connectors.c37118.config import Config
from modewatch.connectors.c37118.data import CONFIG_CHANGING, DATA_ERROR
from modewatch.connectors.c37118.stream import Stream
from modewatch.schemas.samples import Channel, Frames

# A channel that only one configuration has counts as this far from its last value.
_UNKNOWN_STEP = 0.02
_CLEARLY = 3.0


@dataclass(slots=True)
class Succession:
    """This follows which configuration is in force for one stream's data frames."""

    stream: Stream
    body: bytes  # of the newest configuration
    coming: Stream | None = None  # that of the newest, until a frame shows that it holds
    old_holds: bool | None = None  # under the flag, once the values have been asked
    flagged: frozenset[int] = frozenset()  # the PMUs whose STAT flags a change
    changed: bool = False  # under the flag, whose fall then means nothing
    doubted: bool = False
    confirmed: bool = True  # no frame has come since a configuration
    last: bytes = b""  # the last frame that `stream` decoded

    @property
    def newest(self) -> Config:
        return (self.coming or self.stream).config

    def confirm(self) -> None:
        """Take a configuration that is the same as the last."""
        self.doubted, self.confirmed = False, True

    def succeed(self, stream: Stream, body: bytes) -> "Succession":
        """Take a configuration that differs."""
        if self.changed or not self.last:
            return Succession(stream, body, changed=self.changed)
        return Succession(self.stream, body, stream, last=self.last)

    def decode(self, frame: bytes, out: list[Frames], waited: bool = False) -> bool:
        """Add a frame's readings, or return False if its configuration is in doubt.

        A frame that `waited` is older than the newest configuration.
        """
        known = waited or self.confirmed or self.coming is not None
        if self.doubted or (self.coming and not self._choose(self.coming, frame)):
            return False
        if len(frame) != self.stream.frame_bytes:
            return False
        stats = self.stream.read_stats(frame)
        if self.flagged or any(stats):
            before, self.flagged = self.flagged, _list_flagged(stats)
            risen, fallen = self.flagged - before, before - self.flagged
            if not known and (risen or (fallen and not self.changed)):
                self.doubted = True
                return False
        self.changed &= bool(self.flagged)
        self.last, self.confirmed = frame, False
        self.stream.decode(frame, stats, out)
        return True

    def _choose(self, new: Stream, frame: bytes) -> bool:
        """Put the new configuration in force if the frame is under it. False is not to know."""
        fitting = [stream for stream in (self.stream, new) if len(frame) == stream.frame_bytes]
        if not fitting:
            return False
        # Under the wrong configuration a STAT is any two bytes, which may look like a flag.
        flagged = all(_list_flagged(stream.read_stats(frame)) for stream in fitting)
        chosen: Stream | None = new
        if flagged and len(fitting) == 1:
            chosen = fitting[0]
        elif flagged and self.old_holds is None:
            chosen = _follow_values(self.stream, new, self.last, frame)
        elif flagged:
            chosen = self.stream if self.old_holds else None
        self.old_holds = chosen is self.stream
        if chosen is new:
            self.stream, self.coming, self.changed = new, None, flagged
        return chosen is not None


def _list_flagged(stats: tuple[int, ...]) -> frozenset[int]:
    mask = CONFIG_CHANGING | DATA_ERROR
    return frozenset(i for i, stat in enumerate(stats) if stat & mask == CONFIG_CHANGING)


def _follow_values(old: Stream, new: Stream, last: bytes, flagged: bytes) -> Stream | None:
    """Return the stream under which the `flagged` frame follows on from the `last` before the flag.

    Return None if the values do not show it. The old one stands if the choice changes no value.
    """
    before, readings = old.preview(last), (old.preview(flagged), new.preview(flagged))
    disputed = [key for key in before if readings[0].get(key) != readings[1].get(key)]
    if before and not disputed:
        return old
    old_step, new_step = (
        sum(_measure_step(key[1], before[key], values.get(key)) for key in disputed)
        for values in readings
    )
    if _CLEARLY * old_step < new_step:
        return old
    return new if _CLEARLY * new_step < old_step else None


def _measure_step(channel: Channel, before: float, after: float | None) -> float:
    """Return how far a value has moved: in radians, in hertz, or as a share of its size."""
    if after is None:
        return _UNKNOWN_STEP
    if channel.unit == "deg":
        return abs(math.remainder(math.radians(after - before), math.tau))
    size = 1.0 if channel.unit == "Hz" else max(abs(before), abs(after), 1e-9)
    return abs(after - before) / size
