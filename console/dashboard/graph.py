"""The PMU graph shows each node's health, and its own estimate of the chosen mode."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

from modewatch.connectors.status.latest import Latest
from modewatch.console.dashboard.modes import ShownMode
from modewatch.console.dashboard.placement import Point, place_in_diagram, place_on_map
from modewatch.console.wording import format_count, format_percent
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import NodeMode, NodeRecord, PmuStatus

_MOST_NAMED = 3  # of a node's faulty PMUs
_MOST_ENDS = 30  # of a site's nodes, among which a link's end is chosen


def describe_graph(latest: Latest, mode: ShownMode | None) -> dict[str, Any]:
    newest = {(node.site, node.node): node for node in latest.nodes.values()}
    nodes = sorted(newest.values(), key=lambda n: (n.site or "", n.network, n.node))
    mapped = place_on_map(nodes, latest.settings, latest.coordinates)
    points = mapped or (place_in_diagram(nodes) if nodes else [])
    stale = {site: bool(latest.fault_of(site)) for site in {node.site for node in nodes}}
    lost = [stale[node.site] or not latest.is_current(node) for node in nodes]
    heard = (node for node, gone in zip(nodes, lost, strict=True) if not gone)
    pmus = latest.assess_pmus()
    index = {(node.site, node.node): nth for nth, node in enumerate(nodes)}
    edges = {
        (min(nth, other), max(nth, other))
        for nth, node in enumerate(nodes)
        for name in node.neighbours
        if (other := index.get((node.site, name))) is not None
    }
    return {
        "mapped": bool(mapped),
        "nodes": [
            _describe_node(latest, node, mode, gone, pmus) | {"x": round(x, 4), "y": round(y, 4)}
            for node, gone, (x, y) in zip(nodes, lost, points, strict=True)
        ],
        "edges": sorted(edges),
        "links": list(_place_links(latest, nodes, points)),
        "agreement": _describe_agreement(
            mode, len(nodes), [_find_estimate(latest, n, mode) for n in heard]
        ),
    }


def _find_estimate(latest: Latest, node: NodeRecord, mode: ShownMode | None) -> NodeMode | None:
    if not mode or (node.site == mode.record.site and node.network != mode.record.network):
        return None
    hz = mode.record.frequency_hz
    nearest = min(node.modes, key=lambda own: abs(own.frequency_hz - hz), default=None)
    reach_hz = latest.settings.tracking.reach_hz(hz, math.inf)
    near = nearest and abs(nearest.frequency_hz - hz) <= reach_hz
    return nearest if near else None


def _describe_node(
    latest: Latest, node: NodeRecord, mode: ShownMode | None, lost: bool, pmus: dict[str, PmuStatus]
) -> dict[str, Any]:
    estimate = None if lost else _find_estimate(latest, node, mode)
    known = (pmus[pmu] for pmu in node.pmus if pmu in pmus)
    faulty = [status for status in known if status.status != "good"]
    dark = sum(latest.pmus[s.pmu].status not in ("good", "gappy") for s in faulty) == len(node.pmus)
    words = [f"{s.pmu} {s.status}" if node.pmus[1:] else s.status for s in faulty[:_MOST_NAMED]]
    words += [f"{len(faulty) - _MOST_NAMED} more"] * (len(faulty) > _MOST_NAMED)
    words += ["estimate failed"] * (node.activity == "failed")
    levels = latest.settings.alarms
    state = mode.zone(estimate.damping_ratio_pct, levels) if mode and estimate else "quiet"
    return {
        "name": node.node,
        "site": node.site or "",
        "pmus": len(node.pmus),
        "state": "unknown" if lost or dark else state,
        "faulty": bool(words) and not (lost or dark),
        "health": "no data" if lost else ", ".join(words) or "good",
        "detail": "" if lost else " ".join(s.detail for s in faulty[:_MOST_NAMED] if s.detail),
        "reading": format_percent(estimate.damping_ratio_pct) if estimate else "",
        "estimate": f"{estimate.frequency_hz:.3f} Hz, {estimate.damping_ratio_pct:.1f}"
        f" ± {estimate.damping_ratio_std_pct:.1f}%"
        if estimate
        else "",
    }


def _place_links(
    latest: Latest, nodes: list[NodeRecord], points: list[Point]
) -> Iterator[tuple[int, int]]:
    """Yield each link between sites, as the nearest two of their nodes."""
    sites: dict[str | None, list[int]] = {}
    for nth, node in enumerate(nodes):
        sites.setdefault(node.site, []).append(nth)
    ends = {site: own[:: math.ceil(len(own) / _MOST_ENDS)] for site, own in sites.items()}
    for link in latest.settings.links:
        if all(site in ends for site in link.between):
            pairs = product(ends[link.between[0]], ends[link.between[1]])
            yield min(pairs, key=lambda pair: math.dist(points[pair[0]], points[pair[1]]))


def _describe_agreement(
    mode: ShownMode | None, count: int, estimates: list[NodeMode | None]
) -> str:
    nodes = format_count(count, "node")
    found = sorted(estimate.damping_ratio_pct for estimate in estimates if estimate)
    if mode and mode.record.kind == "ambient" and not found:
        return f"{nodes}; an ambient mode has one estimate for the network"
    if not (mode and found):
        return nodes
    low, high = format_percent(found[0]), format_percent(found[-1])
    spread = low if low == high else f"{low} to {high}"
    return (
        f"{len(found):,} of {nodes} see {format_frequency(mode.record.frequency_hz)}, at {spread}"
    )
