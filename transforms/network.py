"""These steps turn the nodes' estimates into each network's modes and alarms."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindows

from modewatch.estimation.graph import Graph
from modewatch.estimation.monitor.network_state import NetworkState
from modewatch.estimation.monitor.network_step import WindowRecords, step_network
from modewatch.estimation.network.merge import merge_network
from modewatch.schemas.checkpoint import ResumePoint
from modewatch.schemas.estimates import NetworkView, NodeEstimate
from modewatch.schemas.settings import Settings
from modewatch.transforms.coders import PackedCoder
from modewatch.transforms.ordered import Cell, OrderedFn

_VALUE = userstate.ReadModifyWriteStateSpec("network", PackedCoder(Cell[NetworkState]))
_EARLY = userstate.BagStateSpec("early-views", PackedCoder(NetworkView))
_TIMER = userstate.TimerSpec("network-overdue", beam.TimeDomain.WATERMARK)
_STATE = beam.DoFn.StateParam(_VALUE), beam.DoFn.StateParam(_EARLY), beam.DoFn.TimerParam(_TIMER)


class MergeNetworks(beam.PTransform):
    """This merges NodeEstimates in 1 s windows into (network, NetworkView) in the global window."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._graph = graph
        self._settings = settings

    def expand(self, estimates: beam.PCollection) -> beam.PCollection:
        return (
            estimates
            | "Address" >> beam.Map(_address, self._graph)
            | "Gather" >> beam.GroupByKey()
            | "Merge" >> beam.Map(_merge, self._settings)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
        )


def _address(estimate: NodeEstimate, graph: Graph) -> tuple[str, NodeEstimate]:
    return graph.network_of(estimate.node), estimate


def _merge(
    group: tuple[str, Iterable[NodeEstimate]], settings: Settings
) -> tuple[str, NetworkView]:
    network, estimates = group
    return network, merge_network(network, estimates, settings.tracking)


class JudgeNetworkFn(OrderedFn[NetworkState, NetworkView]):
    """This runs the network step, which turns each (network, NetworkView) into WindowRecords.

    Its state is the mode ids in use and the open alarms.
    """

    name = "network"
    state_type = NetworkState

    def __init__(
        self, settings: Settings, start: ResumePoint | None, save_every_s: int | None
    ) -> None:
        super().__init__(start, save_every_s)
        self._settings = settings

    def windows_of(self, item: NetworkView) -> range:
        return range(item.window, item.window + 1)

    def step(
        self, key: str, state: NetworkState | None, item: NetworkView
    ) -> tuple[NetworkState, list[tuple[int, Any]]]:
        state, records = step_network(state, item, self._settings)
        return state, [(item.window, records)]

    def process(
        self,
        element: tuple[str, NetworkView],
        value: Any = _STATE[0],
        early: Any = _STATE[1],
        timer: Any = _STATE[2],
    ) -> Iterator[WindowRecords]:
        yield from self.take(*element, value, early, timer)

    @userstate.on_timer(_TIMER)
    def overdue(
        self,
        key: Any = beam.DoFn.KeyParam,
        value: Any = _STATE[0],
        early: Any = _STATE[1],
        timer: Any = _STATE[2],
    ) -> Iterator[WindowRecords]:
        yield from self.take(key, None, value, early, timer)
