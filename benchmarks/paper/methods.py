"""The ways to estimate a case's poles: the paper's, ours by default, and a peer's."""

import warnings

import numpy as np

from modewatch.estimation.span import Modes, cekf, dekf, dekf_r, estimate_span, random_start
from modewatch.schemas.settings.estimate import EstimateSettings

FILTERS = ("CEKF", "DEKF", "DEKF-R")
METHODS = (*FILTERS, "Prony", "ADMM-Prony")


def by_default(method, y, rate_hz, network=None, **settings):
    """As `modewatch estimate` runs it: told neither the modes, nor their number, nor the noise."""
    return estimate_span(y, rate_hz, EstimateSettings(method=method.lower(), **settings), network)


def as_published(method, case, seed):
    """A filter on the ringdown with the paper's R, Q and random start, and equal weights."""
    start = random_start(Modes(case.poles, case.phasors.T), seed=seed)
    given = case.y, 1 / case.rate_hz, start
    if method == "CEKF":
        return cekf(*given, R=1e-3, Q=(1e-9, 0.0))
    distributed = dekf if method == "DEKF" else dekf_r
    return distributed(*given, R=1e-4, Q=(1e-8, 0.0), weights="uniform")


def bopdmd(case):
    """PyDMD's optimised DMD, told the rank. Unscaled channels would cost it 40% in accuracy."""
    from pydmd import BOPDMD

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # noise keeps it from its tolerance, and it says so
        scaled = case.y / case.y.std(axis=1, keepdims=True)
        poles = BOPDMD(svd_rank=2 * len(case.poles)).fit(scaled, case.t).eigs
    return poles[poles.imag > 0]


def nearest(poles, pole, within_hz):
    """The index of the pole closest in frequency, or None."""
    distances = np.abs(poles.imag - pole.imag) / (2 * np.pi)
    return int(distances.argmin()) if len(poles) and distances.min() <= within_hz else None


def described(poles, pole, within_hz=0.1):
    """The pole that answers to `pole`, as the paper gives one: Hz, then σ in 1/s."""
    l = nearest(poles, pole, within_hz)
    if l is None:
        return "not found"
    return f"{poles[l].imag / (2 * np.pi):.4f}, {-poles[l].real:.4f}"
