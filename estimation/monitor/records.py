"""Estimates become the published records of a mode, a node and a network."""

import numpy as np

from modewatch.estimation.alarms.oscillations import Standing
from modewatch.estimation.graph import Graph
from modewatch.estimation.numerics.uncertainty import pole_std
from modewatch.schemas.estimates import NetworkMode, NetworkView, NodeEstimate
from modewatch.schemas.records import (
    AlarmRecord,
    ModeRecord,
    NetworkStatus,
    NodeMode,
    NodeRecord,
    Notice,
    ShapeEntry,
    Verdict,
    rank,
)
from modewatch.schemas.settings import Settings


def make_mode_record(
    mode: NetworkMode,
    view: NetworkView,
    settings: Settings,
    standing: Standing | None = None,
    ambient: bool = False,
) -> ModeRecord:
    estimate = mode.estimate
    amplitudes = np.abs(estimate.phasors).tolist()
    phases_deg = np.angle(estimate.phasors, deg=True).round(2).tolist()
    decaying = estimate.damping_ratio_pct > max(
        settings.tracking.steady_pct, mode.damping_ratio_std_pct
    )
    return ModeRecord(
        time=view.time,
        network=view.network,
        mode_id=mode.mode_id,
        name=mode.name,
        origin=mode.origin,
        alias_hz=mode.alias_hz,
        harmonic_of_hz=standing.harmonic_of_hz if standing else None,
        why_no_alarm=standing.why_no_alarm if standing else _explain_omission(mode),
        kind="ambient" if ambient else "ringdown" if decaying else "sustained",
        frequency_hz=estimate.frequency_hz,
        frequency_std_hz=mode.frequency_std_hz,
        damping_ratio_pct=estimate.damping_ratio_pct,
        damping_ratio_std_pct=mode.damping_ratio_std_pct,
        damping_factor_per_s=estimate.sigma,
        shape=tuple(
            [
                ShapeEntry(signal.pmu, signal.channel.name, amplitude, signal.channel.unit, phase)
                for signal, amplitude, phase in zip(
                    mode.signals, amplitudes, phases_deg, strict=True
                )
            ]
        ),
    )


def _explain_omission(mode: NetworkMode) -> str:
    return "" if mode.corroborated else "only one other site reports it"


def make_node_record(estimate: NodeEstimate, graph: Graph) -> NodeRecord:
    modes = [
        NodeMode(
            mode.frequency_hz,
            mode.damping_ratio_pct,
            100 * pole_std(mode.replicates, mode.sigma) / abs(mode.pole),
            mode.strength,
        )
        for mode in sorted(estimate.modes, key=lambda mode: mode.omega)
    ]
    return NodeRecord(
        time=float(estimate.window + 1),
        network=graph.network_of(estimate.node),
        node=estimate.node,
        pmus=tuple(estimate.health),
        neighbours=graph.neighbourhood(estimate.node)[1:],
        activity=estimate.activity,
        modes=tuple(modes),
    )


def make_network_status(
    open_alarms: list[AlarmRecord], view: NetworkView, notices: tuple[Notice, ...] = ()
) -> NetworkStatus:
    """Healthy needs data from most PMUs and no failed estimate."""
    blind = {pmu for pmu, activity in view.unjudged.items() if activity != "settling"}
    watched = sum(view.has_data(p) and p not in blind for p in view.health)
    sure = 2 * watched > len(view.health) and "failed" not in view.unjudged.values()
    verdict: Verdict = "healthy" if sure and view.watched else "unknown"
    if open_alarms:
        verdict = max((record.severity for record in open_alarms), key=rank)
    return NetworkStatus(
        time=view.time,
        network=view.network,
        verdict=verdict,
        pmus=len(view.health),
        pmus_watched=watched,
        open_alarms=tuple(record.alarm_id for record in open_alarms),
        min_hz=view.watched.min_hz if view.watched else None,
        max_hz=view.watched.max_hz if view.watched else None,
        notices=notices,
    )
