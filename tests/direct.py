"""The monitor's functions called in a plain loop, with no Beam: a reference, and a quick driver."""

from dataclasses import dataclass, field

from modewatch.estimation.graph import build_graph
from modewatch.estimation.monitor.network_step import step_network
from modewatch.estimation.network.diffusion import diffuse
from modewatch.estimation.network.merge import merge_network
from modewatch.estimation.node.step import step_node
from modewatch.estimation.simulation import Scenario, simulate
from modewatch.schemas.settings import Settings


@dataclass
class Run:
    modes: list = field(default_factory=list)
    alarms: list = field(default_factory=list)
    bands: list = field(default_factory=list)
    statuses: list = field(default_factory=list)
    pre_estimates: list = field(default_factory=list)
    diffused: list = field(default_factory=list)

    @property
    def raised(self):
        return [alarm for alarm in self.alarms if alarm.state == "raised"]

    def near(self, hz, time=None, within_hz=0.03):
        found = [mode for mode in self.modes if abs(mode.frequency_hz - hz) < within_hz]
        return [mode for mode in found if time in (None, mode.time)]


def monitor(data, settings=None):
    """`data` is a Scenario or blocks."""
    blocks = simulate(data) if isinstance(data, Scenario) else data
    settings = settings or Settings()
    graph = build_graph([block.pmu for block in blocks], settings.graph)
    windows = range(min(b.windows.start for b in blocks), max(b.windows.stop for b in blocks))
    run, by_window, states = Run(), {}, {}
    for node, held in graph.distribute(blocks).items():
        for estimate in step_node(None, node, graph.pmus_of(node), windows, held, settings)[1]:
            by_window.setdefault(estimate.window, {}).setdefault(node, []).append(estimate)
    for window in windows:
        networks = {}
        for node, estimates in by_window[window].items():
            around = graph.diffusion_neighbourhood(node)
            heard = [estimate for other in around for estimate in by_window[window].get(other, ())]
            diffused = [diffuse(own, heard, settings.tracking) for own in estimates]
            networks.setdefault(graph.network_of(node), []).extend(diffused)
            run.pre_estimates += estimates
            run.diffused += diffused
        for network, views in sorted(networks.items()):
            view = merge_network(network, views, settings.tracking)
            states[network], found = step_network(states.get(network), view, settings)
            run.modes += found.modes
            run.bands += found.bands
            run.alarms += found.alarms
            run.statuses.append(found.status)
    return run
