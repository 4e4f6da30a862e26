"""Run a recording through the Beam pipeline, on FnApiRunner.

That runner keeps every intermediate element in memory. So a long recording runs in segments, each
resuming from the snapshots of the last, which bounds memory and changes no result.
"""

import gc
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import modewatch.transforms.beam_import  # noqa: F401

# isort: split
import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import AppliedPTransform
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from modewatch.connectors.recording import Recording
from modewatch.estimation.graph import Graph, build_graph
from modewatch.estimation.monitor.network_step import WindowRecords
from modewatch.schemas.checkpoint import Checkpoint, Snapshot
from modewatch.schemas.errors import InputError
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
    """These are a replay's records, in order of time."""

    modes: list[ModeRecord] = field(default_factory=list)
    alarms: list[AlarmRecord] = field(default_factory=list)
    statuses: list[NetworkStatus] = field(default_factory=list)
    bands: list[BandRecord] = field(default_factory=list)

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}={len(records)}" for name, records in vars(self).items())
        return f"<Results, counted in records: {counts}>"


def replay(recording: Recording, settings: Settings | None = None) -> Results:
    """Return every record that the monitor gives for a recording."""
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
    """Yield the records window by window, for when they would not all fit in memory."""
    if not isinstance(recording, Recording):
        raise InputError(
            f"expected a Recording, not {type(recording).__name__}; modewatch.replay takes paths"
            " and tables, and modewatch.read makes a Recording of them"
        )
    if not isinstance(settings, Settings):
        raise InputError(
            f"expected Settings, not {type(settings).__name__}; modewatch.replay also takes a dict"
            " or the path of a settings file"
        )
    graph = build_graph((block.pmu for block in recording.blocks), settings.graph)
    windows = recording.windows
    segment_s = segment_s or _choose_segment_s(recording, graph)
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


def _choose_segment_s(recording: Recording, graph: Graph) -> int:
    values_per_s = sum(len(block.channels) * block.rate_hz for block in recording.blocks)
    fitting = min(_SEGMENT_VALUES / values_per_s, _SEGMENT_NODE_WINDOWS / len(graph.members))
    return int(min(max(fitting, _SHORTEST_SEGMENT_S), _LONGEST_SEGMENT_S))


def _run(feed: Feed, monitor: MonitorOscillations) -> tuple[list[WindowRecords], list[Snapshot]]:
    """Run one segment. Data passes through files, or Beam would pickle it into the job's graph."""
    with tempfile.TemporaryDirectory(prefix="modewatch-") as scratch:
        source, findings, snapshots = (Path(scratch, name) for name in ("in", "out", "state"))
        source.write_bytes(pack(feed))
        with _open_pipeline() as pipeline:
            read = beam.Map(_read_feed, source)
            monitored = pipeline | beam.Impulse() | "Read" >> read | "Monitor" >> monitor
            monitored["findings"] | "KeepFindings" >> beam.ParDo(_KeepFn(findings))
            for name in ("node_snapshots", "network_snapshots"):
                monitored[name] | name >> beam.ParDo(_KeepFn(snapshots))
        return _load_kept(findings, list[WindowRecords]), _load_kept(snapshots, list[Snapshot])


@contextmanager
def _open_pipeline() -> Iterator[beam.Pipeline]:
    """Yield a pipeline that runs when the block ends, and whose steps are all in one composite.

    In a notebook, a step at the top level makes Beam import its interactive package, which fails
    without pandas and with pandas 3. Beam also leaves its scratch folder behind there.
    """
    # The empty list of flags keeps Beam from reading the process's command line.
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    (root,) = pipeline.transforms_stack
    whole = AppliedPTransform(root, beam.PTransform(), "Replay", None, None, None)
    root.add_part(whole)
    try:
        with pipeline:
            pipeline.transforms_stack.append(whole)
            yield pipeline
            pipeline.transforms_stack.pop()
    finally:
        shutil.rmtree(pipeline.local_tempdir, ignore_errors=True)


def _read_feed(_: bytes, path: Path) -> Feed:
    return unpack(path.read_bytes(), Feed)


class _KeepFn(beam.DoFn):
    """This writes each bundle's elements to a file whose name starts with `stem`."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def start_bundle(self) -> None:
        self._elements: list[object] = []

    def process(self, element: Any) -> None:
        self._elements.append(element)

    def finish_bundle(self) -> None:
        self._stem.with_suffix(f".{uuid.uuid4().hex}").write_bytes(pack(self._elements))
        self._elements = []


def _load_kept(stem: Path, kind: type[list]) -> list:
    parts = stem.parent.glob(f"{stem.name}.*")
    return [element for part in parts for element in unpack(part.read_bytes(), kind)]
