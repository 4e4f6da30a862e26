"""What a replay and a sample of its spans show of an archive is gathered here, to learn from."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from modewatch.connectors.events.event import GridEvent, gather_events
from modewatch.connectors.ranges import Piece, RangeSource, list_pieces, take_piece
from modewatch.connectors.recording import Recording
from modewatch.estimation.monitor.fleet import derive_feed
from modewatch.estimation.monitor.fleet_check import list_signals
from modewatch.estimation.span.background import (
    FEWEST_SPANS,
    SPAN_S,
    SignalBackground,
    SpanReading,
    estimate_background,
    measure_span,
)
from modewatch.pipelines.archives.output import STATUSES, StatusRun, read_alarms, read_lines
from modewatch.pipelines.host.workers import Workers
from modewatch.schemas.errors import InputError
from modewatch.schemas.estimates import Signal
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings

SHORTEST_S = 300  # the mode meter's first estimate needs about as long
_HOP_S = SPAN_S // 2
_MOST_SPANS = 120


@dataclass
class ArchiveEvidence:
    signals: list[Signal]
    events: list[GridEvent]
    end_s: int
    length_s: int
    watched_s: int = 0  # in which any PMU had usable data
    # For each PMU, the seconds of each kind of bad data, and of "measurement-fault" notices.
    troubles: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    starts_s: list[int] = field(default_factory=list)  # of the spans
    is_calm: list[bool] = field(default_factory=list)  # whether each is clear of all alarms
    readings: dict[Signal, list[SpanReading]] = field(default_factory=dict)  # of each span

    def find_background(self, signal: Signal) -> SignalBackground | None:
        """Spans with an alarm count only if there are too few others."""
        readings = self.readings[signal]
        calm = [own for own, is_calm in zip(readings, self.is_calm, strict=True) if is_calm]
        return estimate_background(calm) or estimate_background(readings, are_calm=False)


def require_length(name: str, seconds: int) -> None:
    if seconds < SHORTEST_S:
        raise InputError(
            f"{name}: too short to learn settings from: it has {seconds} s of usable data, and"
            f" needs {SHORTEST_S // 60} minutes or more; a day is better"
        )


def read_evidence(
    source: Recording | RangeSource, folder: Path, settings: Settings
) -> ArchiveEvidence:
    """Read the records that a replay wrote to the folder, and choose the spans to measure."""
    whole, events = source.windows, gather_events(read_alarms(folder), {})
    evidence = ArchiveEvidence(list_signals(source.fleet, settings), events, whole.stop, len(whole))
    watched_s, until = Counter[int](), whole.start  # in each hop
    for run in read_lines(folder / STATUSES, StatusRun):
        faulty = {n.pmu for n in run.status.notices if n.kind == "measurement-fault"}
        for pmu, trouble in [*run.troubled.items(), *((p, "measurement-fault") for p in faulty)]:
            evidence.troubles[pmu][trouble] += run.seconds
        has_data = len(run.troubled) < run.status.pmus or run.status.pmus_watched
        if has_data:
            unseen = range(max(until, run.windows.start), run.windows.stop)
            watched_s.update((window - whole.start) // _HOP_S for window in unseen)
            until = max(until, run.windows.stop)
    evidence.watched_s = watched_s.total()
    require_length(source.name, evidence.watched_s)

    hops = (hop for hop in sorted(watched_s) if watched_s[hop] + watched_s[hop + 1] > _HOP_S)
    starts_s = [s for hop in hops if (s := whole.start + hop * _HOP_S) + SPAN_S <= whole.stop]
    if len(starts_s) < FEWEST_SPANS:
        raise InputError(f"{source.name}: its data is too broken by gaps to learn settings from")
    chosen = np.linspace(0, len(starts_s) - 1, min(len(starts_s), _MOST_SPANS)).round()
    evidence.starts_s = [starts_s[int(k)] for k in chosen]
    evidence.is_calm = [_is_calm(start_s, events, settings) for start_s in evidence.starts_s]
    return evidence


def _is_calm(start_s: int, events: Iterable[GridEvent], settings: Settings) -> bool:
    """The mode meter's alert rests on the data of a whole span of its own before it."""
    for event in events:
        first_s = event.earliest_s - settings.ambient.span_s * (event.kind == "ambient")
        if first_s < start_s + SPAN_S and (event.end_s is None or start_s < event.end_s):
            return False
    return True


def measure_spans(
    evidence: ArchiveEvidence,
    source: Recording | RangeSource,
    settings: Settings,
    workers: Workers,
    advance: Callable[[int], None] = lambda done: None,
) -> None:
    """Fill in the readings. The spans that begin in one piece of the source are read together."""
    edges = [piece.windows.start for piece in list_pieces(source, settings.input.max_gap_s)]
    groups = [list(own) for _, own in groupby(evidence.starts_s, partial(bisect_right, edges))]
    tasks = ((take_piece(source, range(own[0], own[-1] + SPAN_S)), own) for own in groups)
    evidence.readings, done = {signal: [] for signal in evidence.signals}, 0
    for spans in workers.map(partial(_measure_piece, settings), tasks, workers.count):
        for span in spans:
            for signal, readings in evidence.readings.items():
                readings.append(span.get(signal, SpanReading(0.0)))
        advance(done := done + len(spans))


def _measure_piece(
    settings: Settings, task: tuple[Piece, Sequence[int]]
) -> list[dict[Signal, SpanReading]]:
    piece, starts_s = task
    whole, spans = piece.read(settings.input).blocks, []
    for start_s in starts_s:
        windows = range(start_s, start_s + SPAN_S)
        feed = Feed(windows.start, windows.stop, tuple(block.during(windows) for block in whole))
        span: dict[Signal, SpanReading] = {}
        for block in derive_feed(feed, settings).blocks:
            for channel, values in zip(block.channels, block.values, strict=True):
                reading = measure_span(values, channel, block.rate_hz, settings)
                if reading.present:
                    span[Signal(block.pmu, channel)] = reading
        spans.append(span)
    return spans
