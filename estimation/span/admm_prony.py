"""This module does Prony analysis by consensus ADMM (Nabavi, Zhang and Chakrabortty, 2015).

Each channel keeps its samples and solves its own prediction problem, with a penalty ρ on the
distance to the consensus z. A coordinator averages the answers and sends z back:

    a_m ← (G_m + ρ I)⁻¹ (b_m + ρ (z - u_m))        z ← mean(a_m)        u_m ← u_m + a_m - z

The u_m start at zero and so always sum to zero. The limit is multi-signal Prony's predictor.
"""

import math
from typing import NamedTuple

import numpy as np

from modewatch.estimation.span.prony import MEMORY_S, prediction_problem, strongest_poles
from modewatch.schemas.errors import InputError


class Consensus(NamedTuple):
    poles: np.ndarray  # as `prony` gives them
    rounds: int
    order: int  # of the predictor, which each channel sends in each round


def admm_prony(
    y: np.ndarray,
    dt: float,
    modes: int,
    rho: float = 0.01,
    tolerance: float = 0.01,
    memory_s: float = MEMORY_S,
    most_iterations: int = 2000,
) -> Consensus:
    """Find the poles of the strongest modes in y, by rounds of consensus between its channels.

    It stops when every channel's predictor is within `tolerance` of the consensus and that has
    stopped moving, both relative to its length. `most_iterations` rounds mean that it did not.
    """
    if not (0 < rho < math.inf and tolerance > 0 and most_iterations >= 1):
        raise InputError("ADMM-Prony needs a positive rho, tolerance and number of iterations")
    problem = prediction_problem(y, dt, modes, memory_s)
    order = problem.b.shape[1]
    # ρ means nothing until the problems have a scale: their mean diagonal is made 1.
    scale = np.einsum("mii->m", problem.G).mean() / order
    inverse = np.linalg.inv(problem.G / scale + rho * np.eye(order))
    alone, pull = inverse @ problem.b[..., None] / scale, rho * inverse

    z, u = np.zeros((order, 1)), np.zeros_like(alone)
    iterations, settled = 0, False
    while not settled and iterations < most_iterations:
        a = alone + pull @ (z - u)
        before, z = z, a.mean(axis=0)
        u += a - z
        iterations += 1
        # The step counts once for each channel, since a few of them move a mean of many slowly.
        step = len(a) * np.linalg.norm(z - before)
        disagreement = np.linalg.norm(a - z, axis=1).max()
        settled = bool(max(step, disagreement) <= tolerance * np.linalg.norm(z))
    return Consensus(strongest_poles(z[:, 0], problem, modes), iterations, order)
