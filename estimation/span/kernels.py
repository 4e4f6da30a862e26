"""In these compiled loops, every node predicts and updates at each sample, and then all diffuse.

All nodes' states lie end to end in one vector x. That of a node with H channels is θ [n] and then
its amplitudes [n, H], as in estimation/numerics/ekf.py. `slots` [node + 1] bounds each node's
channels in `source`, which gives the column of y to read, or -1 for a channel that it holds but
does not hear.
"""

import math

import numpy as np

from modewatch.estimation.kernel_cache import kernel
from modewatch.estimation.numerics.ekf import two_stage_steps


@kernel(error_model="numpy", inline="always")
def _diffuse(x: np.ndarray, n: int, slots: np.ndarray, links: tuple, history: np.ndarray) -> None:
    """Replace each block of a state (θ, or a channel's amplitudes) with a mean over its holders.

    A link adds to a block of one node the block of another, with a weight for each mode.
    """
    ends, weights = links
    before = x.copy()
    for i in range(len(x)):
        x[i] = 0.0
    for link in range(len(ends)):
        to, to_step, origin, step = ends[link, 0], ends[link, 1], ends[link, 2], ends[link, 3]
        for i in range(n):
            x[to + i * to_step] += weights[link, i >> 1] * before[origin + i * step]
    for node in range(len(history)):
        for i in range(n):
            history[node, i] = x[n * (node + slots[node]) + i]


@kernel(error_model="numpy")
def run_two_stage(
    x: np.ndarray,
    J: np.ndarray,
    B: np.ndarray,
    y: np.ndarray,
    R: np.ndarray,
    dt: float,
    source: np.ndarray,
    slots: np.ndarray,
    links: tuple,
    history: np.ndarray,
) -> None:
    """Run the filters with Q = 0.

    Diffusion leaves the covariance alone, so its two-stage form stays exact.
    """
    n = J.shape[1]
    V, sample = np.zeros(len(B)), np.empty(len(source))
    for k in range(len(y)):
        for h in range(len(source)):
            sample[h] = y[k, source[h]] if source[h] >= 0 else np.nan
        for node in range(len(J)):
            low, high = slots[node], slots[node + 1]
            H, first = high - low, n * (node + low)
            two_stage_steps(
                x[first : first + n],
                J[node],
                x[first + n : first + n + n * H].reshape((n, H)),
                B[n * n * low : n * n * high].reshape((n, n, H)),
                V[n * n * low : n * n * high].reshape((n, n, H)),
                sample[low:high].reshape((1, H)),
                R[low:high],
                dt,
                1.0,
                0.0,
            )
        _diffuse(x, n, slots, links, history[k])


@kernel(error_model="numpy")
def run_dense(
    x: np.ndarray,
    P: np.ndarray,
    Q: np.ndarray,
    y: np.ndarray,
    R: np.ndarray,
    dt: float,
    source: np.ndarray,
    slots: np.ndarray,
    links: tuple,
    history: np.ndarray,
) -> None:
    """Run the filters with any diagonal Q, laid out like x. P holds each node's matrix in turn."""
    n = history.shape[2]
    for k in range(len(y)):
        corner = 0
        for node in range(len(slots) - 1):
            low, high = slots[node], slots[node + 1]
            first, size = n * (node + low), n * (1 + high - low)
            state = x[first : first + size]
            covariance = P[corner : corner + size * size].reshape((size, size))
            corner += size * size
            _predict(state, covariance, Q[first : first + size], n, dt)
            for h in range(low, high):
                if source[h] >= 0 and not math.isnan(y[k, source[h]]):
                    _update(state, covariance, n, h - low, y[k, source[h]], R[h])
        _diffuse(x, n, slots, links, history[k])


@kernel(error_model="numpy")
def _predict(x: np.ndarray, P: np.ndarray, Q: np.ndarray, n: int, dt: float) -> None:
    """Advance x, and set P to F P Fᵀ + Q as F (F P)ᵀ.

    F has four entries in each amplitude's row.
    """
    size, H = len(x), len(x) // n - 1
    for side in range(2):
        for p in range(0, n, 2):
            decay = math.exp(-x[p + 1] * dt)
            c, s = decay * math.cos(x[p] * dt), decay * math.sin(x[p] * dt)
            for i in range(n + p * H, n + p * H + H):
                re, im = c * x[i] - s * x[i + H], s * x[i] + c * x[i + H]
                for j in range(size):
                    u, v = P[i, j], P[i + H, j]
                    P[i, j] = c * u - s * v - dt * (im * P[p, j] + re * P[p + 1, j])
                    P[i + H, j] = s * u + c * v + dt * (re * P[p, j] - im * P[p + 1, j])
                if side:
                    x[i], x[i + H] = re, im
        for i in range(size):
            P[i, i] += side * Q[i]
            for j in range(i):
                P[i, j], P[j, i] = P[j, i], P[j, i] if side else P[i, j]


@kernel(error_model="numpy")
def _update(x: np.ndarray, P: np.ndarray, n: int, channel: int, y: float, R: float) -> None:
    size, H = len(x), len(x) // n - 1
    u, e, S = np.zeros(size), y, R
    for i in range(n + channel, size, 2 * H):
        e -= x[i]
        for j in range(size):
            u[j] += P[i, j]
    for i in range(n + channel, size, 2 * H):
        S += u[i]
    w = 1.0 / S
    for i in range(size):
        x[i] += w * u[i] * e
        for j in range(size):
            P[i, j] -= w * (u[i] * u[j])
