"""The intake turns the samples topic into closed windows. All live data enters this way."""

import logging
import time
from collections.abc import Iterator

from modewatch.connectors.intake.assembler import Assembler, ClosedWindow
from modewatch.connectors.intake.state import IntakeState
from modewatch.connectors.kafka.merge import Entry
from modewatch.connectors.kafka.reader import SampleReader, dead_letter
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import DeadLetter, FeedState, Heartbeat
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)

_HEARTBEAT_S = 1.0
_USELESS = (
    "Samples arrive, but none can be used: they are dead letters, or late, or have a wrong clock."
    " To play a recording a second time, publish it with --now or run with --fresh."
)


class Intake:
    def __init__(
        self, state: IntakeState, settings: Settings, pmus: frozenset[str] | None = None
    ) -> None:
        """Take only `pmus`, if they are given. Otherwise take all PMUs, and expect the graph's."""
        self.state = state
        self._only = pmus
        self._silence_s = settings.live.silence_s
        self._reader = SampleReader(settings, state.offsets, state.stamps)
        self._assembler = Assembler(
            state.assembly, settings, pmus or frozenset(settings.graph.pmus)
        )
        self._frames = state.assembly.frames
        self._heard_at = self._asked_at = time.monotonic()
        self._ends: dict[int, int] | None = None  # the broker's last answer, in this silence
        self._records = 0  # handed to us since then
        self._warned = False
        self._beat_at = 0.0

    def close(self) -> None:
        self._reader.close()

    @property
    def behind(self) -> bool:
        return self._reader.backlog > 0

    def poll(self, timeout_s: float) -> Iterator[ClosedWindow | DeadLetter | Heartbeat]:
        """Yield what has become ready, after waiting about `timeout_s` for records."""
        self._reader.fetch(timeout_s)
        for entries, complete in self._reader.slices():
            self._records += len(entries)
            yield from self._add(entries)
            if complete:
                yield from self._keep_within_span(self._assembler.close())
        now = time.monotonic()
        if self.state.assembly.frames > self._frames:
            self._frames, self._heard_at, self._asked_at = self.state.assembly.frames, now, now
            self.state.silences, self._ends, self._warned = 0, None, False
        elif self.state.silences < 2 and self._is_silent(now):
            yield from self._keep_within_span(self._close_for_silence())
        if self.state.silences and self._records and not (self._warned or self._only):
            self._warned = True
            _log.warning(_USELESS)
        if now - self._beat_at >= _HEARTBEAT_S:
            self._beat_at = now
            yield self._make_heartbeat()

    def _add(self, entries: list[Entry]) -> list[DeadLetter]:
        letters, add, only, span = [], self._assembler.add, self._only, self.state.span
        for time_s, frames, message, _ in entries:
            try:
                if isinstance(frames, str):
                    raise InputError(frames)
                early = span and time_s + frames.count / frames.source.rate_hz <= span[0]
                if not early and (only is None or frames.source.pmu in only):
                    add(frames)
            except InputError as refusal:
                letters.append(dead_letter(message, str(refusal)))
        self.state.dead_letters += len(letters)
        return letters

    def _is_silent(self, now: float) -> bool:
        """Return whether the PMUs have fallen silent.

        An outage of the broker is not silence, nor is a backlog. So the broker is asked twice, half
        of `silence_s` apart, and all that it first held must have proved useless.
        """
        if now - self._asked_at < self._silence_s / 2:
            return False
        before, records = self._ends, self._records
        ends = self._ends = self._reader.ends()
        self._asked_at, self._records = time.monotonic(), 0
        if before is None or ends is None or not self._reader.has_reached(before):
            return False
        if not (records or self._reader.has_reached(ends)):
            return False
        self._ends = None
        return True

    def _close_for_silence(self) -> Iterator[ClosedWindow]:
        """Close the open windows or, on the second call, one empty window.

        Time is not invented. The empty window tells every alarm that its data is gone.
        """
        if not self.state.silences:
            yield from self._assembler.close(everything=True)
            self.state.ended = self.state.span is not None
        else:
            yield from self._assembler.close_empty()
        self.state.silences += 1

    def _keep_within_span(self, windows: Iterator[ClosedWindow]) -> Iterator[ClosedWindow]:
        for closed in windows:
            first, stop = self.state.span or (closed.feed.start, closed.feed.stop + 1)
            self.state.ended |= closed.feed.stop >= stop
            if first <= closed.feed.start < stop:
                yield closed

    def _make_heartbeat(self) -> Heartbeat:
        assembly = self.state.assembly
        feed: FeedState = "flowing"
        if self.state.silences or time.monotonic() - self._heard_at > self._silence_s / 2:
            feed = "silent"
        return Heartbeat(
            time=float(assembly.next_window or 0),
            wall_time=time.time(),
            feed=feed if assembly.frames else "waiting",
            frames=assembly.frames,
            late_frames=assembly.late_frames,
            repeated_frames=assembly.repeated_frames,
            dead_letters=self.state.dead_letters,
            backlog_records=self._reader.backlog,
        )
