"""Each reader of a monitor sends its own heartbeats, and together they make the monitor's."""

from itertools import count
from typing import NamedTuple

from msgspec.structs import replace

from modewatch.schemas.records import FeedState, Heartbeat

_REAL_CLOCK_S = 86_400  # data that is stamped this near the present is taken to be live
_SUMMED = "frames", "late_frames", "repeated_frames", "dead_letters", "backlog_records"
_FEEDS: tuple[FeedState, ...] = "waiting", "silent", "flowing"  # the last that any reader has wins


class Share(NamedTuple):
    """This is one reader's last heartbeat."""

    beat: Heartbeat
    arrived: float


class LastHeartbeat(NamedTuple):
    beat: Heartbeat  # for all the readers together
    arrived: float
    level_s: float  # wall clock less event time, when the monitor was last level with its samples
    shares: tuple[Share, ...] = ()

    @property
    def lag_s(self) -> float:
        """Return how far the monitor is behind the wall clock.

        For a recording on its own clock, return how far it is behind the playback.
        """
        base_s = self.level_s if abs(self.level_s) > _REAL_CLOCK_S else 0
        return max(self.beat.wall_time - self.beat.time - base_s, 0) if self.beat.time else 0

    @property
    def behind_s(self) -> float:
        """Return how long samples have waited to be read. A first-version heartbeat cannot say."""
        if self.beat.version == 1 and self.beat.backlog_records:
            return self.lag_s
        return self.beat.behind_s


def add_heartbeat(
    before: LastHeartbeat | None, beat: Heartbeat, arrived: float, stale_s: float
) -> LastHeartbeat:
    """Return the monitor's heartbeat, now that one of its readers has sent this one."""
    shares = [
        share
        for share in (before.shares if before else ())
        # Another number of readers means another job, whose readers have other partitions.
        if share.beat.readers == beat.readers and share.beat.reader != beat.reader
    ]
    shares = sorted([*shares, Share(beat, arrived)], key=lambda share: share.beat.reader)
    whole = _combine(beat, shares, arrived - stale_s)
    level_s = whole.wall_time - whole.time
    level = whole.feed == "flowing" and not whole.backlog_records
    if not level and before and 0 < before.beat.time <= whole.time:
        level_s = min(level_s, before.level_s)
    return LastHeartbeat(whole, arrived, level_s, tuple(shares))


def format_wait(seconds: float) -> str:
    if seconds < 300:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5 * 3600 else f"{seconds / 3600:,.0f} h"


def _combine(newest: Heartbeat, shares: list[Share], since: float) -> Heartbeat:
    """Combine the readers' heartbeats. One from before `since` still counts, but is no news."""
    beats = [share.beat for share in shares]
    present = [share.beat for share in shares if share.arrived >= since]
    faults = [fault for beat in present for fault in beat.faults]
    if (missing := newest.readers - len(present)) > 0:
        heard = {beat.reader for beat in present}
        first = next(reader for reader in count() if reader not in heard)
        others = f" or {missing - 1} more" if missing > 1 else ""
        faults.insert(0, f"no heartbeat comes from reader {first}{others}")
    return replace(
        newest,
        time=min((beat.time for beat in beats if beat.time), default=0.0),
        feed=max((beat.feed for beat in present), key=_FEEDS.index),
        behind_s=max(beat.behind_s for beat in present),
        faults=tuple(dict.fromkeys(faults)),
        **{name: sum(getattr(beat, name) for beat in beats) for name in _SUMMED},
    )
