"""Run a recording through the Beam pipeline, on FnApiRunner.

That runner keeps every intermediate element in memory. So a long recording runs in segments, each
resuming from the snapshots of the last, which bounds memory and changes no result.
"""

import gc
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import modewatch.transforms.beam_import  # noqa: F401

# isort: split
import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers

from modewatch.connectors.recording import Recording
from modewatch.estimation.graph import Graph, build_graph
from modewatch.estimation.monitor.network_step import WindowRecords
from modewatch.schemas.checkpoint import Checkpoint, Snapshot
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.records import AlarmRecord, BandRecord, ModeRecord, NetworkStatus
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings
from modewatch.transforms import MonitorOscillations

# A segment holds about this many values, and no more windows than this for all nodes together.
_SEGMENT_VALUES = 4_000_000
_SEGMENT_NODE_WINDOWS = 15_000
_SHORTEST_SEGMENT_S = 20
_LONGEST_SEGMENT_S = 1800


@dataclass(frozen=True)
class Results:
    """Records in order of time."""

    modes: list[ModeRecord] = field(default_factory=list)
    alarms: list[AlarmRecord] = field(default_factory=list)
    statuses: list[NetworkStatus] = field(default_factory=list)
    bands: list[BandRecord] = field(default_factory=list)


def replay(recording: Recording, settings: Settings | None = None) -> Results:
    """Every record that the monitor gives for a recording."""
    results = Results()
    for findings in replay_windows(recording, settings or Settings()):
        results.modes.extend(findings.modes)
        results.alarms.extend(findings.alarms)
        results.bands.extend(findings.bands)
        results.statuses.append(findings.status)
    return results


def replay_windows(
    recording: Recording, settings: Settings, segment_s: int | None = None
) -> Iterator[WindowRecords]:
    """The same, window by window, for a recording whose records would not fit in memory."""
    graph = build_graph((block.pmu for block in recording.blocks), settings.graph)
    windows = recording.windows
    segment_s = segment_s or _segment_s(recording, graph)
    snapshots: list[Snapshot] = []
    # Snapshots are made at multiples of the segment's length, so that is where segments end.
    for first in range(windows.start - windows.start % segment_s, windows.stop, segment_s):
        span = range(max(first, windows.start), min(first + segment_s, windows.stop))
        if snapshots:  # a finished pipeline is a web of cycles, which holds all its elements
            gc.collect()
        feed = Feed(span.start, span.stop, tuple(b.during(span) for b in recording.blocks))
        start = Checkpoint(span.start, snapshots)
        monitor = MonitorOscillations(graph, settings, start, segment_s, join="batch")
        findings, snapshots = _run(feed, monitor)
        yield from sorted(findings, key=lambda found: (found.status.time, found.status.network))


def _segment_s(recording: Recording, graph: Graph) -> int:
    values_per_s = sum(len(block.channels) * block.rate_hz for block in recording.blocks)
    fitting = min(_SEGMENT_VALUES / values_per_s, _SEGMENT_NODE_WINDOWS / len(graph.members))
    return int(min(max(fitting, _SHORTEST_SEGMENT_S), _LONGEST_SEGMENT_S))


def _run(feed: Feed, monitor: MonitorOscillations) -> tuple[list[WindowRecords], list[Snapshot]]:
    """Data goes in and out through files: Beam would pickle it into the job's graph otherwise."""
    with tempfile.TemporaryDirectory(prefix="modewatch-") as scratch:
        source, findings, snapshots = (Path(scratch, name) for name in ("in", "out", "state"))
        source.write_bytes(pack(feed))
        # This runner has no option for its state cache, which costs more than it saves. The empty
        # list of flags keeps Beam from reading the process's command line.
        with (
            mock.patch.object(worker_handlers, "STATE_CACHE_SIZE_MB", 0),
            beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline,
        ):
            read = beam.Map(_read_feed, source)
            monitored = pipeline | beam.Impulse() | "Read" >> read | "Monitor" >> monitor
            monitored["findings"] | "KeepFindings" >> beam.ParDo(_KeepFn(findings))
            for name in ("node_snapshots", "network_snapshots"):
                monitored[name] | name >> beam.ParDo(_KeepFn(snapshots))
        return _kept(findings, list[WindowRecords]), _kept(snapshots, list[Snapshot])


def _read_feed(_: bytes, path: Path) -> Feed:
    return unpack(path.read_bytes(), Feed)


class _KeepFn(beam.DoFn):
    """Writes each bundle's elements to a file whose name starts with `stem`."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def start_bundle(self) -> None:
        self._elements: list[object] = []

    def process(self, element: Any) -> None:
        self._elements.append(element)

    def finish_bundle(self) -> None:
        self._stem.with_suffix(f".{uuid.uuid4().hex}").write_bytes(pack(self._elements))
        self._elements = []


def _kept(stem: Path, kind: type[list]) -> list:
    parts = stem.parent.glob(f"{stem.name}.*")
    return [element for part in parts for element in unpack(part.read_bytes(), kind)]
