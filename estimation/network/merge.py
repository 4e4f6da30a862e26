"""The nodes' estimates of a window are merged into one for each of the network's modes."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.network.diffusion import combine, match_modes
from modewatch.estimation.network.energy import measure_energy_flows
from modewatch.estimation.node.bands import make_band_records
from modewatch.estimation.numerics.uncertainty import pole_std
from modewatch.schemas.estimates import NetworkMode, NetworkView, NodeEstimate
from modewatch.schemas.settings.monitor import TrackingSettings

# A mode with more damping raises no alarm, so nobody asks where it comes from.
_SOURCELESS_PCT = 15


def merge_network(
    network: str, estimates: Iterable[NodeEstimate], settings: TrackingSettings
) -> NetworkView:
    """Merge the nodes' diffused estimates of one window, in any order, into a network view."""
    nodes = sorted(estimates, key=lambda node: (node.node, node.held))
    modes = []
    for match in match_modes(nodes, settings):
        phasors = np.concatenate([mode.phasors for mode in match.values()])
        normalised = np.abs(phasors) / np.concatenate([nodes[i].floors for i in match])
        order = np.argsort(-normalised, kind="stable")[: np.isfinite(normalised).sum()]
        order = order[: settings.max_shape_entries]
        signals = [signal for i in match for signal in nodes[i].signals]
        # A filter coasts on a signal that has gone, so the size is that of those still known.
        largest = float(normalised[order[0]]) if order.size else 0.0
        estimate = replace(combine(match, phasors[order]), strength=largest)
        ranked = tuple([signals[k] for k in order.tolist()])
        poorly_damped = estimate.damping_ratio_pct < _SOURCELESS_PCT
        flows = (
            measure_energy_flows((nodes[i], mode) for i, mode in match.items())
            if poorly_damped
            else ()
        )
        std_per_s = pole_std(estimate.replicates, estimate.sigma)
        mode = NetworkMode(estimate, std_per_s, ranked, flows=flows)
        if ranked and mode.damping_ratio_std_pct <= settings.max_std_pct:
            modes.append(mode)
    return NetworkView(
        network,
        nodes[0].window,
        tuple(sorted(modes, key=lambda mode: mode.estimate.omega)),
        {pmu: health for node in nodes for pmu, health in node.health.items()},
        {
            pmu: node.activity
            for node in nodes
            if node.activity not in ("quiet", "tracking")
            for pmu in node.health
        },
        slow_signals=tuple([node.signals[row] for node in nodes for row in node.slow_rows]),
        slow_floors=np.array([node.floors[row] for node in nodes for row in node.slow_rows]),
        slow=np.concatenate([node.slow for node in nodes]),
        bands=make_band_records(node for node in nodes if node.levels.size),
    )
