"""These routines solve the tiny symmetric systems inside compiled kernels.

There, LAPACK's call overhead would cost more than the arithmetic.
"""

import numpy as np

from modewatch.estimation.kernel_cache import kernel

# A pivot this far below its diagonal entry is rounding error: that direction is not observed.
_SMALLEST_PIVOT = 1e-13


@kernel(error_model="numpy", inline="always")
def factor(A: np.ndarray, F: np.ndarray, n: int) -> None:
    """Factor A as L D Lᵀ. F gets L below its diagonal, 1 / D on it, and D Lᵀ above it."""
    for j in range(n):
        pivot = A[j, j]
        for k in range(j):
            pivot -= F[j, k] * F[k, j]
        F[j, j] = 1.0 / max(pivot, _SMALLEST_PIVOT * A[j, j] + 1e-300)
        for i in range(j + 1, n):
            s = A[i, j]
            for k in range(j):
                s -= F[i, k] * F[k, j]
            F[j, i] = s
            F[i, j] = s * F[j, j]


@kernel(error_model="numpy", inline="always")
def solve(F: np.ndarray, x: np.ndarray, n: int) -> None:
    """Replace x with A⁻¹ x, where F is the factor of A."""
    for i in range(n):
        for k in range(i):
            x[i] -= F[i, k] * x[k]
    for i in range(n - 1, -1, -1):
        x[i] *= F[i, i]
        for k in range(i + 1, n):
            x[i] -= F[k, i] * x[k]


# Strict arithmetic even in a fast-math caller. Numba links a freshly compiled callee differently
# from a cached one, and a first run would otherwise differ from later ones in its last digits.
@kernel(error_model="numpy", fastmath=False)
def inverse(A: np.ndarray) -> np.ndarray:
    n = len(A)
    F, X = np.empty((n, n)), np.zeros((n, n))
    factor(A, F, n)
    for i in range(n):
        X[i, i] = 1.0
        solve(F, X[i], n)
    return X
