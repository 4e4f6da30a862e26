"""The graph's nodes are placed on their coordinates, or else network by network."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

from modewatch.schemas.records import NodeRecord
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import describe_grid

Point = tuple[float, float]

_ASPECT = 3.8  # of the panel, roughly
_LARGEST_RING = 4


def find_coordinates(
    settings: Settings, from_devices: Mapping[str, Point] | None = None
) -> dict[str, Point]:
    """Return those of [dashboard], else of the terminal sheet's substations, else of devices."""
    grid = describe_grid(settings)
    given = {
        grid.substation_of(row.pmu): (row.latitude, row.longitude)
        for row in grid.terminals
        if row.latitude is not None and row.longitude is not None
    } | settings.dashboard.coordinates
    concentrators = settings.graph.concentrators
    placed = {pmu for name in given for pmu in concentrators.get(name, ())}
    return {
        pmu: place
        for pmu, place in (from_devices or {}).items()
        if pmu not in placed and grid.substation_of(pmu) not in given
    } | given


def project(places: Sequence[Point]) -> list[Point]:
    """Turn latitudes and longitudes into points, in degrees of latitude."""
    narrowing = math.cos(math.radians(fmean(lat for lat, _ in places)))
    first_lon = places[0][1]  # so that a grid may straddle 180°
    return [(((lon - first_lon + 180) % 360 - 180) * narrowing, lat) for lat, lon in places]


def place_on_map(
    nodes: Sequence[NodeRecord], settings: Settings, from_devices: Mapping[str, Point] | None = None
) -> list[Point] | None:
    """Place nodes in degrees of latitude. Those with no coordinates go in rows under the others."""
    coordinates = find_coordinates(settings, from_devices)
    grid, places = describe_grid(settings), {}
    for index, node in enumerate(nodes):
        names = [node.node] if node.node in coordinates else node.pmus
        names = [name if name in coordinates else grid.substation_of(name) for name in names]
        if known := [coordinates[name] for name in names if name in coordinates]:
            places[index] = fmean(lat for lat, _ in known), fmean(lon for _, lon in known)
    if not places:
        return None
    points = dict(zip(places, project(list(places.values())), strict=True))
    xs, ys = zip(*points.values(), strict=True)
    rest = [index for index in range(len(nodes)) if index not in points]
    columns = max(8, math.ceil(3 * math.sqrt(len(rest))))
    step = (max(max(xs) - min(xs), max(ys) - min(ys)) or 1) / columns
    for nth, index in enumerate(rest):
        points[index] = min(xs) + step * (nth % columns), min(ys) - step * (1 + nth // columns)
    return [points[index] for index in range(len(nodes))]


def place_in_diagram(nodes: Sequence[NodeRecord]) -> list[Point]:
    """Place nodes within the unit square.

    Each network has a cell, in which neighbours follow each other.
    """
    networks: dict[tuple[str | None, str], dict[str, NodeRecord]] = {}
    for node in nodes:
        networks.setdefault((node.site, node.network), {})[node.node] = node
    columns, rows = _choose_grid(len(networks), _ASPECT)
    margin = 0.14 * (len(networks) > 1)
    points = {}
    for nth, members in enumerate(networks.values()):
        spots = _arrange_points(len(members), _ASPECT * rows / columns)
        for name, (x, y) in zip(_walk(members), spots, strict=True):
            x, y = (margin + (1 - 2 * margin) * share for share in (x, y))
            points[members[name].site, name] = (
                (nth % columns + x) / columns,
                1 - (nth // columns + y) / rows,
            )
    return [points[node.site, node.node] for node in nodes]


def _choose_grid(count: int, aspect: float) -> tuple[int, int]:
    rows = max(round(math.sqrt(count / aspect)), 1)
    return math.ceil(count / rows), rows


def _arrange_points(count: int, aspect: float) -> list[Point]:
    """Return points on a ring or, for many nodes, in rows that run to and fro."""
    if count <= _LARGEST_RING:
        angles = [math.tau * nth / count + math.pi / 2 * (count == 2) for nth in range(count)]
        radius = 0.5 * (count > 1)
        return [(0.5 + radius * math.sin(a), 0.5 - radius * math.cos(a)) for a in angles]
    columns, rows = _choose_grid(count, aspect)
    cells = (divmod(nth, columns) for nth in range(count))
    return [
        ((columns - 1 - column if row % 2 else column) / (columns - 1), row / max(rows - 1, 1))
        for row, column in cells
    ]


def _walk(members: Mapping[str, NodeRecord]) -> list[str]:
    """Return the nodes' names in depth-first order."""
    order: dict[str, None] = {}
    ahead = list(members)[::-1]
    while ahead:
        if (name := ahead.pop()) in members and name not in order:
            order[name] = None
            ahead += members[name].neighbours[::-1]
    return list(order)
