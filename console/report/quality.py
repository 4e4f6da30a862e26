"""This section says what was missing from the data, and what the reader assumed or repaired."""

import math
from typing import Any, NamedTuple

import numpy as np

from modewatch.console.report.contents import ReportContents
from modewatch.schemas.samples import Block, first_frame_of

_ROWS = 8
_NOTES = 30
_POINTS = 600


class Losses(NamedTuple):
    pmu: str
    channels: int
    empty_channels: int
    missing_pct: float
    gaps: int  # runs of frames with no value on any channel
    longest_gap_s: float


def describe(contents: ReportContents) -> dict[str, Any]:
    recording = contents.recording
    windows = recording.windows
    present, expected = np.zeros(len(windows)), np.zeros(len(windows))
    first_s = min(block.start_s for block in recording.blocks)
    end_s = max(block.end_s for block in recording.blocks)
    edges_at = {
        rate_hz: _window_edges(windows, rate_hz, first_s, end_s)
        for rate_hz in {block.rate_hz for block in recording.blocks}
    }
    losses = []
    for block in recording.blocks:
        edges = edges_at[block.rate_hz]
        held = np.isfinite(block.values)
        per_frame = np.zeros(edges[-1] - edges[0], np.int64)
        per_frame[block.first_frame - edges[0] : block.end_frame - edges[0]] = held.sum(axis=0)
        present += np.diff(np.append(0, np.cumsum(per_frame))[edges - edges[0]])
        expected += np.diff(edges) * len(block.channels)
        losses.append(_losses(block, per_frame, int(np.sum(~held.any(axis=1)))))

    flawed = sorted((row for row in losses if row.missing_pct), key=lambda row: -row.missing_pct)
    return {
        "missing_pct": 100 * (1 - present.sum() / expected.sum()),
        "complete": len(losses) - len(flawed),
        "rows": flawed[:_ROWS],
        "unlisted": len(flawed[_ROWS:]),
        "notes": recording.notes[:_NOTES],
        "more_notes": len(recording.notes[_NOTES:]),
        "chart": _coverage(100 * present / np.maximum(expected, 1), contents),
    }


def _window_edges(windows: range, rate_hz: float, first_s: float, end_s: float) -> np.ndarray:
    """Return each window's first frame. Frames outside the recording are no loss."""
    edges = [first_frame_of(window, rate_hz) for window in range(windows.start, windows.stop + 1)]
    return np.clip(edges, round(first_s * rate_hz), round(end_s * rate_hz))


def _losses(block: Block, per_frame: np.ndarray, empty_channels: int) -> Losses:
    channels = len(block.channels)
    turns = np.flatnonzero(np.diff(per_frame == 0, prepend=False, append=False))
    gaps = turns[1::2] - turns[::2]
    missing_pct = 100 * (1 - per_frame.sum() / max(channels * len(per_frame), 1))
    longest_s = gaps.max(initial=0) / block.rate_hz
    return Losses(block.pmu, channels, empty_channels, missing_pct, len(gaps), longest_s)


def _coverage(present_pct: np.ndarray, contents: ReportContents) -> dict[str, Any]:
    """Return shares against time. Of windows merged to bound their number, the lowest stands."""
    count = len(present_pct)
    starts = np.arange(0, count, math.ceil(count / _POINTS))
    shares = {"present": present_pct}
    if contents.statuses:
        watched = np.zeros(count)
        for status in contents.statuses:
            window = round(status.time) - 1 - contents.clock.start_s
            if 0 <= window < count:
                watched[window] += status.pmus_watched
        shares["watched"] = 100 * watched / len({block.pmu for block in contents.blocks})
    lowest = {name: np.minimum.reduceat(v, starts).round(2).tolist() for name, v in shares.items()}
    return {"t": [*starts.tolist(), count]} | {name: [*v, v[-1]] for name, v in lowest.items()}
