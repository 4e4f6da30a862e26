"""Run the monitor on a whole recording without Beam. The records are the same."""

from collections import Counter
from typing import NamedTuple

from modewatch.estimation.graph import build_graph
from modewatch.estimation.monitor.fleet import estimate_fleet, step_networks
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings


class Watched(NamedTuple):
    raised: list
    verdicts: Counter
    faults: list  # the time and PMU of each notice of a measurement fault


def watch(blocks):
    """Return what the monitor makes of the blocks, with default settings."""
    settings, windows = Settings(), blocks[0].windows
    graph = build_graph([block.pmu for block in blocks], settings.graph)
    _, fleet = estimate_fleet({}, Feed(windows.start, windows.stop, blocks), graph, settings)
    _, records = step_networks({}, fleet.views, settings)
    statuses = [window.status for window in records]
    return Watched(
        [alarm for window in records for alarm in window.alarms if alarm.state == "raised"],
        Counter(status.verdict for status in statuses),
        [(s.time, n.pmu) for s in statuses for n in s.notices if n.kind == "measurement-fault"],
    )
