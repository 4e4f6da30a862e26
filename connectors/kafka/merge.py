"""The partitions of the samples topic are merged in order of event time.

Kafka hands out each partition's backlog in large pieces. Taken as they come, one partition would
close the windows on all the others. So records wait in a queue for each partition.
"""

import math
import time
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from confluent_kafka import Message

from modewatch.schemas.samples import Frames
from modewatch.schemas.settings.live import LiveSettings

UNUSABLE = -math.inf  # the time of a record that has none, so that it never waits

_SLICE_S = 0.25  # of event time, between chances to close a window
# On a `ListeningClock`, a record waits this long for partitions that seem to have nothing more...
_HOLD_S = 1.0
# ...unless they have been quiet for this long.
QUIET_S = 2.0

# A record's first time, its content or the reason that it has none, its message, and when it came.
Entry = tuple[float, Frames | str, Message, float]


class ListeningClock:
    """This clock follows the wall clock, but only as far as the broker has been listened to.

    While windows are worked on, or the process stalls, a partition's records may arrive unseen.
    So it stands still between fetches, and no one fetch moves it far enough to end a hold.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self._fetched_at = time.monotonic()

    def note_fetch(self) -> float:
        before, self._fetched_at = self._fetched_at, time.monotonic()
        self.now += min(self._fetched_at - before, _HOLD_S / 2)
        return self.now


@dataclass
class Lane:
    """A lane holds one partition's records, between the broker and the assembler."""

    queue: deque[Entry] = field(default_factory=deque)
    heard_at: float = -math.inf  # when a usable record last came
    reached_s: float = -math.inf  # the end of the last usable one that left the queue
    last: Message | None = None  # the last of any kind that left


def next_slice(lanes: Collection[Lane], now: float, live: LiveSettings) -> list[Entry]:
    """Take the oldest records from the queues, or none if none should go yet."""
    entries: list[Entry] = []
    waiting = [lane for lane in lanes if lane.queue]
    if not waiting:
        return entries
    first_s, _, message, fetched_at = min((lane.queue[0] for lane in waiting), key=_time_of)
    if first_s == UNUSABLE:
        for lane in waiting:
            while lane.queue and lane.queue[0][0] == UNUSABLE:
                entries.append(lane.queue.popleft())
                lane.last = entries[-1][2]
        return entries

    last_s = first_s + _SLICE_S
    if now - fetched_at < _HOLD_S:
        lively = [lane for lane in lanes if not lane.queue and now - lane.heard_at < QUIET_S]
        reached_s = min((lane.reached_s for lane in lively), default=math.inf)
        last_s = min(last_s, reached_s + live.grace_s / 2)
    if last_s >= first_s:
        for lane in waiting:
            entries += _take(lane, first_s, last_s, live.clock_tolerance_s, message.timestamp()[1])
    return entries


def _take(lane: Lane, first_s: float, last_s: float, tolerance_s: float, stamp: int) -> list[Entry]:
    """Take a lane's records up to `last_s`.

    A record from the far future goes by Kafka's stamp, or it would hold up the rest.
    """
    queue, taken = lane.queue, []
    while queue:
        time_s = queue[0][0]
        if time_s > last_s and not (
            time_s > first_s + tolerance_s and queue[0][2].timestamp()[1] < stamp
        ):
            break
        taken.append(queue.popleft())
        if UNUSABLE < time_s < first_s - tolerance_s:  # either this or the slice's time is wrong
            break
    if taken:
        lane.last = taken[-1][2]
    for time_s, frames, _, _ in reversed(taken):
        if isinstance(frames, Frames):
            lane.reached_s = time_s + frames.count / frames.source.rate_hz
            break
    return taken


def _time_of(entry: Entry) -> float:
    return entry[0]
