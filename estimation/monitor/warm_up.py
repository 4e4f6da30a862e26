"""Compile or load every kernel now, so that a live job does not stall at its first oscillation."""

import numpy as np

from modewatch.estimation.graph import build_graph
from modewatch.estimation.monitor.fleet import estimate_fleet
from modewatch.schemas.samples import Block, Channel, Feed
from modewatch.schemas.settings import Settings


def warm_up() -> None:
    t = np.arange(500) / 10
    swings = np.array([[1], [-1]]) * (np.sin(5 * t) * (t > 15) + np.sin(9 * t) * (t > 35)) / 100
    noise = np.random.default_rng(0).normal(0, 1e-4, swings.shape)
    channels = Channel("a", "frequency", "Hz"), Channel("b", "frequency", "Hz")
    block, settings = Block("", 10.0, 0, channels, swings + noise), Settings()
    feed = Feed(0, block.windows.stop, (block,))
    estimate_fleet({}, feed, build_graph([block.pmu], settings.graph), settings)
