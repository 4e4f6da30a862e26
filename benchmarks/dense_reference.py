"""The same model in filterpy's dense EKF: the independent answer, and the peer for speed."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.linalg import block_diag

from modewatch.estimation.numerics.ekf import Filter


class DenseFilter(ExtendedKalmanFilter):
    """The state is each channel's amplitudes in turn, then θ."""

    def __init__(self, state, R, dt, fading=1.0):
        n, channels = state.a.shape
        super().__init__(dim_x=n * channels + n, dim_z=channels)
        self.x = np.r_[state.a.T.ravel(), state.theta][:, None]
        self.P = dense_covariance(state)
        self.Q = np.zeros_like(self.P)
        self.R = np.diag(R)
        self._H = np.c_[np.kron(np.eye(channels), np.tile([1, 0], n // 2)), np.zeros((channels, n))]
        self._n, self._dt, self._fading = n, dt, fading
        self._real = np.arange(0, n * channels, 2)
        self._omega = n * channels + self._real % n

    def predict_x(self, u=0):
        x, re, im, omega = self.x[:, 0], self._real, self._real + 1, self._omega
        turn = np.exp((1j * x[omega] - x[omega + 1]) * self._dt)
        z = (x[re] + 1j * x[im]) * turn
        F = self.F
        F[re, re] = F[im, im] = turn.real
        F[im, re], F[re, im] = turn.imag, -turn.imag
        F[re, omega], F[im, omega] = -self._dt * z.imag, self._dt * z.real
        F[re, omega + 1], F[im, omega + 1] = -self._dt * z.real, -self._dt * z.imag
        x[re], x[im] = z.real, z.imag

    def step(self, y):
        self.predict()
        self.P *= self._fading
        present = ~np.isnan(y)
        H, R = self._H, self.R
        if not present.all():
            y, H, R = y[present], H[present], R[np.ix_(present, present)]
        if len(y):
            self.update(y[:, None], lambda x: H, lambda x: H @ x, R)


def dense_covariance(state):
    n, channels = state.a.shape
    V = np.vstack([*(state.V[:, :, m] for m in range(channels)), np.eye(n)])
    B = block_diag(*(state.B[:, :, m] for m in range(channels)), np.zeros((n, n)))
    return B + V @ np.linalg.inv(state.J) @ V.T


def random_filter(rng, channels, modes):
    n = 2 * modes
    omega = 2 * np.pi * (0.5 + 0.4 * np.arange(modes))
    theta = np.c_[omega, rng.uniform(0, 0.1, modes)].ravel()
    B = np.repeat(0.1 * np.eye(n)[:, :, None], channels, axis=2)
    return Filter(theta, 100 * np.eye(n), rng.normal(size=(n, channels)), B, np.zeros_like(B))


def ringdown(state, count, dt):
    """The noise-free samples [M, count] that follow a filter's estimate."""
    t = dt * np.arange(1, count + 1)
    return (state.phasors.T @ np.exp(np.outer(state.poles, t))).real
