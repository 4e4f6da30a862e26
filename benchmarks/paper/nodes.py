"""How the nodes of a ring come to agree, and how much they must send."""

import math

import numpy as np

from paper.cases import RINGDOWN_POLE, field_like, ringdown
from paper.methods import METHODS, as_published, by_default
from paper.output import plot, write_table

SNR_DB = 30
RING_SIZES = (5, 20, 80)


def report(folder):
    _converging(folder)
    rings = [field_like([(2.0, 0.0126)], size, span_s=10, seed=size) for size in RING_SIZES]
    rows = [[method, *(f"{numbers_sent(method, c):.1f}" for c in rings)] for method in METHODS]
    title = "Numbers that a node sends for each sample, over all its links: 1 mode, 1 channel each."
    write_table(folder, "traffic", title, ["", *(f"{size} nodes" for size in RING_SIZES)], rows)
    return []


def numbers_sent(method, case):
    return by_default(method, case.y, case.rate_hz).numbers_sent


def _converging(folder):
    case = ringdown(SNR_DB, seed=0)
    histories = {
        "paper's settings": as_published("DEKF-R", case, seed=0).history[..., 0],
        "default": by_default("DEKF-R", case.y, case.rate_hz).history[..., 0],
    }
    with plot(folder, "nodes", columns=3) as (frequency, damping, spread):
        for number, (how, poles) in enumerate(histories.items()):
            style = {"color": f"C{number}", "linewidth": 0.7}
            frequency.plot(case.t, poles.imag / math.tau, **style)
            damping.plot(case.t, -poles.real, **style)
            spread.semilogy(case.t, np.ptp(poles.real, axis=1), label=how, **style)
        frequency.axhline(RINGDOWN_POLE.imag / math.tau, color="k", linestyle="--", linewidth=0.7)
        damping.axhline(-RINGDOWN_POLE.real, color="k", linestyle="--", linewidth=0.7)
        frequency.set(title="Each node's frequency (Hz)", xlabel="time (s)", xlim=(0, 2))
        damping.set(title="Each node's σ (1/s)", xlabel="time (s)")
        spread.set(title="Range of σ among the nodes (1/s)", xlabel="time (s)", ylim=(1e-7, None))
        spread.legend()
