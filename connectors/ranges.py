"""A source of time ranges can give any span of the past: a folder of files, or a historian.

A replay asks it for one piece after another, so that memory does not grow with the length.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modewatch.connectors.clock_times import keep_windows
from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.schemas.settings.input import InputSettings

# A piece should hold about this many values, since each has some overhead.
PIECE_VALUES = 2_000_000
LONGEST_PIECE_S = 3600
# A recording that is no longer than this is shown whole, if it is not too large to read at once.
# Of a longer gap only the start is replayed, in which open alarms say that their data is lost.
LONGEST_WHOLE_S, GAP_START_S = 7200, 60


class Piece(Protocol):
    """A piece names a span of windows. It is sent to another process, and read there."""

    @property
    def windows(self) -> range: ...

    def read(self, settings: InputSettings) -> Recording:
        """Return the samples of those windows, with no blocks if there are none."""


class RangeSource(RecordingOutline, Protocol):
    def take(self, windows: range) -> Piece: ...

    def list_pieces(self, longest_gap_s: float) -> Iterable[Piece]:
        """Cover the windows in order. Most of a longer gap than that may be left out."""


@dataclass(frozen=True)
class MemoryPiece:
    windows: range
    recording: Recording

    def read(self, settings: InputSettings) -> Recording:
        return self.recording


def take_piece(source: Recording | RangeSource, windows: range) -> Piece:
    if isinstance(source, Recording):
        return MemoryPiece(windows, keep_windows(source, windows))
    return source.take(windows)


def list_pieces(source: Recording | RangeSource, longest_gap_s: float) -> Iterator[Piece]:
    """A recording that is in memory is cut into pieces of the same size as a source's."""
    if not isinstance(source, Recording):
        yield from source.list_pieces(longest_gap_s)
        return
    samples = Recording("", source.blocks)
    step = count_piece_s(source)
    for span in _list_spans(source):
        for start in range(span.start, span.stop, step):
            yield take_piece(samples, range(start, min(start + step, span.stop)))


def _list_spans(recording: Recording) -> list[range]:
    """Return the recording's windows, less most of each long gap."""
    if len(whole := recording.windows) <= LONGEST_WHOLE_S:
        return [whole]
    has_data = np.zeros(len(whole) + 1, bool)
    for block in recording.blocks:
        frames = block.first_frame + np.flatnonzero(np.isfinite(block.values).any(axis=0))
        has_data[np.maximum((frames // block.rate_hz).astype(int) - whole.start, 0)] = True
    heard = np.flatnonzero(has_data) + whole.start
    gaps = np.flatnonzero(np.diff(heard) > LONGEST_WHOLE_S)
    starts = [whole.start, *heard[gaps + 1].tolist()]
    stops = [*(heard[gaps] + 1 + GAP_START_S).tolist(), whole.stop]
    return list(map(range, starts, stops))


def count_piece_s(source: RecordingOutline) -> int:
    return int(min(max(PIECE_VALUES / count_values_per_s(source), 20), LONGEST_PIECE_S))


def count_values_per_s(source: RecordingOutline) -> float:
    return sum(len(pmu.channels) * pmu.rate_hz for pmu in source.fleet)
