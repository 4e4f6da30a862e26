import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def _fleet():
    t = np.arange(1200) / 30
    swing = 0.05 * (t > 10) * np.exp(-0.044 * (t - 10)) * np.sin(2 * np.pi * 0.7 * (t - 10))
    noise = np.random.default_rng(0).normal(0, 2e-4, (len(t), 3))
    names = [f"{pmu} frequency [Hz]" for pmu in ("Elm", "Oak", "Ash")]
    frame = pd.DataFrame(60 + np.outer(swing, [1, -0.7, 0.4]) + noise, columns=names)
    frame.insert(0, "time", t)
    return frame


@pytest.fixture
def frame(_fleet):
    """Three synthetic PMUs for 40 s. From 10 s they swing at 0.7 Hz, with 1% damping."""
    return _fleet.copy()
