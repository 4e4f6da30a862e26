"""The filter kernel's speed on one core: against filterpy, and as the channels multiply.

Peers are timed in turn, many times, and each one's best time counts, so that a busy machine
slows both alike. Times are for one sample, with the cost of the call from Python included.
"""

import sys
import time

import numpy as np
from dense_reference import DenseFilter, random_filter, ringdown
from threadpoolctl import threadpool_limits
from verdicts import judge

from modewatch.estimation.numerics.ekf import advance

RATE_HZ = 30
FADING = 1.005


def problem(channels, modes, samples):
    rng = np.random.default_rng(0)
    state = random_filter(rng, channels, modes)
    state.theta[1::2] = 0
    y = ringdown(state, samples, 1 / RATE_HZ) + rng.normal(0, 0.03, (channels, samples))
    return state, y, np.full(channels, 0.001)


def ours(channels, modes, samples):
    state, y, R = problem(channels, modes, samples)
    return lambda: advance(state, y, R, 1 / RATE_HZ, FADING), samples


def filterpy(channels, modes, samples):
    state, y, R = problem(channels, modes, samples)

    def run():
        peer = DenseFilter(state, R, 1 / RATE_HZ, FADING)
        for sample in y.T:
            peer.step(sample)

    return run, samples


def best_s(*runs, rounds=40):
    times = np.full(len(runs), np.inf)
    for _ in range(rounds):
        for i, (run, samples) in enumerate(runs):
            start = time.perf_counter()
            run()
            times[i] = min(times[i], (time.perf_counter() - start) / samples)
    return times


def main():
    peer_s, span_s, window_s = best_s(filterpy(3, 1, 300), ours(3, 1, 300), ours(3, 1, RATE_HZ))
    print(f"3 channels, 1 mode: filterpy {peer_s * 1e6:.1f} µs, ours {span_s * 1e9:.0f} ns")
    met = [judge("times faster, 10 s at a call", peer_s / span_s, least=100)]
    met.append(judge("times faster, 1 s at a call", peer_s / window_s, least=100))

    # Runs of the same length, since a shorter one would more often fall in a quiet moment.
    small_s, large_s = best_s(ours(200, 3, 3000), ours(2000, 3, 300))
    print(f"3 modes: 200 channels {small_s * 1e6:.1f} µs, 2,000 channels {large_s * 1e6:.1f} µs")
    met.append(judge("times the cost", large_s / small_s, most=12))
    met.append(judge("times real time at 30/s", 1 / RATE_HZ / large_s, least=20))
    return 0 if all(met) else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
