"""Each partition has a lane, which holds its records and all that is known of its progress."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Protocol

from modewatch.schemas.records import DeadLetter
from modewatch.schemas.samples import Frames

UNUSABLE = -math.inf  # the time of a record that has none, so that it never waits

# Producers may be this much later with one partition than with another.
_HOLD_S = 1.0
# A partition that the broker has shown to be quiet for this long is not waited for at all.
QUIET_S = 2.0
# After an outage, producers take this long to connect again and send their backlog.
_RECOVERY_S = 3.0


class Message(Protocol):
    """This is a record as the broker gave it."""

    def topic(self) -> str | None: ...
    def partition(self) -> int | None: ...
    def offset(self) -> int | None: ...
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def timestamp(self) -> tuple[int, int]: ...


# A record's first time, its content or the reason that it has none, its message, and when it came.
Entry = tuple[float, Frames | str, Message, float]


@dataclass
class Lane:
    """A reader fills the lane, and the merge empties it. Each `_at` is on the monotonic clock."""

    heard_at: float  # when a usable record last came
    queue: deque[Entry] = field(default_factory=deque)
    unread: int = 0  # the records that the broker is known to hold beyond the queue
    confirmed_at: float = -math.inf  # all that the broker held then has been queued
    fault: str = ""  # why it cannot be read
    failed_at: float = -math.inf  # when that was last seen
    waited_s: float = 0.0  # for how long it has held the others back since it last gave anything
    reached_s: float = -math.inf  # the event time up to which its records have left the queue
    last: Message | None = None  # the last that left

    @property
    def cleared_at(self) -> float:
        """Return the last time by which all that the broker held has left the queue."""
        return min(self.confirmed_at, self.queue[0][3]) if self.queue else self.confirmed_at

    def confirm(self, asked_at: float) -> None:
        """Note that all that the broker held, when it was asked, has been queued."""
        if asked_at >= self.failed_at + _RECOVERY_S:
            self.confirmed_at, self.waited_s = asked_at, 0.0

    def may_hold_earlier(self, came_at: float) -> bool:
        """Say whether records may yet come that belong before one which came at that time."""
        if self.confirmed_at >= came_at + _HOLD_S:
            return False
        return bool(self.unread) or self.confirmed_at < self.heard_at + QUIET_S


def dead_letter(message: Message, reason: str) -> DeadLetter:
    return DeadLetter(
        topic=message.topic() or "",
        partition=message.partition() or 0,
        offset=message.offset() or 0,
        reason=reason,
        key=message.key(),
        value=message.value(),
    )
