"""The estimators that ambient.py measures beside the meter.

Each takes samples [channel, time] at 5 a second, and yields its poles for each of its settings.
"""

import os

os.environ |= {"PYOMA_LOG_LEVEL": "ERROR", "TQDM_DISABLE": "1"}

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from nfoursid.utils import Decomposition, Utils
from pyoma2.functions import ssi

from modewatch.estimation.node.decimation import DT

ORDERS = (4, 6, 8, 12, 16, 24)


def _poles(steps):
    return np.log(steps.astype(complex) + 1e-300) / DT


def _thin_svd(matrix):
    u, sizes, vh = np.linalg.svd(matrix, full_matrices=False)
    return Decomposition(u, np.diag(sizes), vh)


# nfoursid computes 6,000 singular vectors and keeps a few. Leaving out the rest changes no result.
Utils.eigenvalue_decomposition = staticmethod(_thin_svd)


def nfoursid(samples):
    """It is slow, so it has only the settings that did best of nine, on other seeds."""
    table = pd.DataFrame(samples.T)
    model = NFourSID(table, output_columns=list(table.columns), num_block_rows=16)
    model.subspace_identification()
    for order in (10, 16):
        system, _ = model.system_identification(rank=order)
        yield f"16 block rows, order {order}", _poles(np.linalg.eigvals(system.a))


def pyoma(samples):
    for method, rows in [("cov", 6), ("cov", 12), ("cov", 24), ("dat", 6), ("dat", 20)]:
        hankel, _ = ssi.build_hank(samples, samples, rows, method)
        systems = ssi.SSI_fast(hankel, rows, max(ORDERS), step=2)[1]
        for order in ORDERS:
            poles = _poles(np.linalg.eigvals(systems[order // 2]))
            yield f"SSI-{method}, {rows} block rows, order {order}", poles


def yule_walker(samples):
    """The modified Yule-Walker equations of an ARMA model, whose AR part all channels share.

    Past the MA order, each autocovariance obeys the AR recursion. Many lags are fitted at once.
    """
    count = samples.shape[1]
    spectra = np.abs(np.fft.rfft(samples, 2 * count)) ** 2
    r = np.fft.irfft(spectra)[:, :count] / np.arange(count, 0, -1)
    for ar in (8, 12, 16, 24, 32):
        for ma in (2, 10):
            for equations in (30, 60):
                lags = ma + 1 + np.arange(equations)
                before = r[:, np.abs(lags[:, None] - np.arange(1, ar + 1))].reshape(-1, ar)
                a = np.linalg.lstsq(before, -r[:, lags].ravel())[0]
                yield f"ARMA({ar}, {ma}), {equations} lags", _poles(np.roots([1, *a]))


PEERS = {"nfoursid": nfoursid, "pyOMA-2": pyoma, "Yule-Walker": yule_walker}
