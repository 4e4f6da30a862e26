"""Merge the nodes' views of a window into one estimate for each of the network's modes."""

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
    """`estimates` are the diffused views of one window, in any order."""
    views = sorted(estimates, key=lambda view: (view.node, view.held))
    modes = []
    for match in match_modes(views, settings):
        phasors = np.concatenate([mode.phasors for mode in match.values()])
        strengths = np.abs(phasors) / np.concatenate([views[i].floors for i in match])
        order = np.argsort(-strengths, kind="stable")[: np.isfinite(strengths).sum()]
        order = order[: settings.max_shape_entries]
        signals = [signal for i in match for signal in views[i].signals]
        # A filter coasts on a signal that has gone, so the size is that of those still known.
        strength = float(strengths[order[0]]) if order.size else 0.0
        estimate = replace(combine(match, phasors[order]), strength=strength)
        ranked = tuple([signals[k] for k in order.tolist()])
        lasting = estimate.damping_ratio_pct < _SOURCELESS_PCT
        flows = (
            measure_energy_flows((views[i], mode) for i, mode in match.items()) if lasting else ()
        )
        std_per_s = pole_std(estimate.replicates, estimate.sigma)
        mode = NetworkMode(estimate, std_per_s, ranked, flows=flows)
        if ranked and mode.damping_ratio_std_pct <= settings.max_std_pct:
            modes.append(mode)
    return NetworkView(
        network,
        views[0].window,
        tuple(sorted(modes, key=lambda mode: mode.estimate.omega)),
        {pmu: health for view in views for pmu, health in view.health.items()},
        {
            pmu: view.activity
            for view in views
            if view.activity not in ("quiet", "tracking")
            for pmu in view.health
        },
        slow_signals=tuple([view.signals[row] for view in views for row in view.slow_rows]),
        slow_floors=np.array([view.floors[row] for view in views for row in view.slow_rows]),
        slow=np.concatenate([view.slow for view in views]),
        bands=make_band_records(view for view in views if view.levels.size),
    )
