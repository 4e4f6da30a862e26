"""This module expresses event time in Beam's terms."""

from apache_beam.utils.timestamp import Timestamp


def end_of(window: int) -> Timestamp:
    """Return the timestamp of everything about a window: its last millisecond but one.

    Prism hands out a side input as soon as the watermark is at the last, where an unfinished
    element of that same window would hold it.
    """
    return Timestamp(micros=(window + 1) * 1_000_000 - 2000)
