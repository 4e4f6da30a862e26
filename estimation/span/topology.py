"""A topology says who measures what, who talks to whom, and how much each neighbour counts."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.estimate import Topology, Weights


class Network(NamedTuple):
    node_of: np.ndarray  # [channel]: the node that measures it
    linked: np.ndarray  # bool [node, node]: row m is N(m), which includes m

    @property
    def heard(self) -> np.ndarray:
        """Return which measurements each node applies, as bool [node, channel]."""
        return self.linked[:, self.node_of]


def connect(
    node_of: Sequence[int] | np.ndarray,
    graph: Topology | Iterable[tuple[int, int]] = "ring",
    count: int = 0,
) -> Network:
    """Link the nodes by `graph`, which is a shape or pairs of nodes.

    Nodes count from 0, and a star's hub is node 0.

    `count` is needed only if the last nodes have no channels.
    """
    nodes = np.asarray(node_of, dtype=np.int64)
    if nodes.ndim != 1 or not nodes.size or nodes.min() < 0:
        raise InputError("every channel needs a node, counted from 0")
    count = max(count, int(nodes.max()) + 1)
    linked = np.eye(count, dtype=bool)
    for a, b in _list_edges(graph, count) if isinstance(graph, str) else graph:
        if not (0 <= a < count and 0 <= b < count):
            raise InputError(f"the edge ({a}, {b}) is not between nodes 0 to {count - 1}")
        linked[a, b] = linked[b, a] = True

    reached = linked[0]
    while ((further := linked[reached].any(axis=0)) != reached).any():
        reached = further
    if not reached.all():
        raise InputError(f"the graph is not connected: no path from node 0 to {reached.argmin()}")
    return Network(nodes, linked)


def _list_edges(shape: str, count: int) -> Iterable[tuple[int, int]]:
    match shape:
        case "ring":
            return ((m, (m + 1) % count) for m in range(count))
        case "line":
            return ((m - 1, m) for m in range(1, count))
        case "star":
            return ((0, m) for m in range(1, count))
        case "complete":
            return combinations(range(count), 2)
    raise InputError(f"no graph is called {shape!r}; use ring, line, star or complete")


def combination_weights(network: Network, rule: Weights, information: np.ndarray) -> np.ndarray:
    """Return the paper's c_mj for each mode, [mode, m, j]. Each row sums to 1.

    `information` [mode, channel] is what each channel tells of each mode, in any unit. The paper's
    d_mji are these over the neighbours i that hold node j's amplitudes, scaled to sum to 1.
    """
    linked = network.linked
    if rule == "information":
        known = information @ network.heard.T
        c = linked * (known + 1e-12 * known.max(axis=1, keepdims=True) + 1e-200)[:, None, :]
    elif rule == "metropolis":
        sizes = linked.sum(axis=1)
        c = linked / np.maximum.outer(sizes, sizes)
        c += np.diag(1 - c.sum(axis=1))
    elif rule == "uniform":
        c = linked
    else:
        raise InputError(f"no weights are called {rule!r}; use information, metropolis or uniform")
    return np.broadcast_to(c / c.sum(axis=-1, keepdims=True), (len(information), *linked.shape))
