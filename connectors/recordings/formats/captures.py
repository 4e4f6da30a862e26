"""A C37.118 capture is read as signals, whose meaning the protocol has already given."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from modewatch.connectors.c37118.captures import UNREADABLE, read_capture
from modewatch.connectors.c37118.data import SYNC_LOST
from modewatch.connectors.c37118.decoder import UNCONFIRMED
from modewatch.connectors.recordings.formats.unpacking import open_unzipped
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import (
    IdentifiedSeries,
    Origin,
    Series,
    TimeAxis,
    too_many_values,
)
from modewatch.schemas.samples import Frames, PmuConfiguration
from modewatch.schemas.settings.input import InputSettings


def capture_series(path: Path, settings: InputSettings, room: int, log: Log) -> list[Series]:
    runs, notes = read_capture(path, lambda: open_unzipped(path))
    if sum(run.count * len(run.source.channels) for run in runs) > room:
        raise too_many_values(str(path), settings)
    for note in notes:
        (log.warn if UNCONFIRMED in note or UNREADABLE in note else log.note)(note)
    pmus: dict[str, dict[PmuConfiguration, list[Frames]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        pmus[run.source.pmu][run.source].append(run)
    series: list[Series] = []
    for sources in pmus.values():
        for number, (source, own) in enumerate(sources.items(), 1):
            origin = Origin(path, f"configuration {number}" if len(sources) > 1 else "", "frame")
            series += _make_signals(source, own, origin)
    return series


def _make_signals(
    source: PmuConfiguration, runs: list[Frames], origin: Origin
) -> list[IdentifiedSeries]:
    frames = np.concatenate([run.first_frame + np.arange(run.count) for run in runs])
    clock = TimeAxis(
        origin, frames / source.rate_hz, np.arange(len(frames)) + 1, True, source.rate_hz
    )
    values = np.hstack([run.block().values for run in runs])
    signals = [
        IdentifiedSeries(
            (source.pmu, c.name), clock, row, source.pmu, c.quantity, c.unit, c.line, name=c.name
        )
        for c, row in zip(source.channels, values, strict=True)
    ]
    if not all(run.clock_ok for run in runs):
        words = [0.0 if run.clock_ok else SYNC_LOST for run in runs]
        status = np.repeat(words, [run.count for run in runs]).astype(float)
        signals.append(
            IdentifiedSeries((source.pmu, "clock quality"), clock, status, source.pmu, "status")
        )
    return signals
