"""The functions under the library give the right result or a clear error for a likely slip."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from modewatch import InputError, Settings
from modewatch.connectors.recordings import read_recording
from modewatch.estimation.span import estimate_span
from modewatch.pipelines.replay import replay

WECC = Path(__file__).parents[2] / "console/data/wecc179-nd1.csv"


def make_ringdown(gains, samples, noise=0.01):
    t = np.arange(samples) / 30
    y = np.outer(gains, np.exp(-0.2 * t) * np.cos(5 * t))
    return y + np.random.default_rng(0).normal(0, noise, y.shape)


def test_read_recording_takes_one_path_or_a_table(frame):
    for path in WECC, str(WECC):
        assert len(read_recording(path).blocks) == 29
    assert len(read_recording(frame).blocks) == 3
    for second in str(WECC), Settings():
        with pytest.raises(InputError, match="takes InputSettings"):
            read_recording(str(WECC), second)


def test_the_pipelines_replay_names_the_function_that_takes_the_rest(frame):
    for arguments in [str(WECC)], [[WECC]], [frame], [read_recording(frame), "a.toml"]:
        with pytest.raises(InputError, match=r"modewatch\.replay"):
            replay(*arguments)


SLIPS = {
    "a frame with its times": lambda: pd.read_csv(WECC),
    "a frame of few channels": lambda: pd.read_csv(WECC, index_col=0),
    "a frame with dates": lambda: pd.read_csv(WECC).assign(day=pd.Timestamp("2024-01-01")),
    "one column": lambda: make_ringdown([1], 300).T,
    "unlike channels": lambda: make_ringdown(np.tile([1, -1, 2, 0.5, -3], 12), 300).T,
    "like channels": lambda: make_ringdown(np.ones(40), 300).T,
    "noisy channels": lambda: make_ringdown(np.ones(40), 300, noise=0.2).T,
    "a path": lambda: str(WECC),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_estimate_span_refuses_samples_by_channels(slip):
    with pytest.raises(InputError, match=r"\[channel, sample\].*modewatch\.estimate"):
        estimate_span(SLIPS[slip](), 30)


@pytest.mark.parametrize("noise", [0, 0.01, 0.5])
def test_estimate_span_still_takes_more_channels_than_samples(noise):
    levels = np.linspace(0, 500, 400)[:, None]
    y = levels + make_ringdown(np.linspace(1, 2, 400), 120, noise)
    for data in y, pd.DataFrame(y):
        assert estimate_span(data, 30).frequency_hz[0] == pytest.approx(5 / 2 / np.pi, abs=0.01)


def test_estimate_span_still_finds_nothing_in_many_channels_of_noise():
    assert not estimate_span(make_ringdown(np.zeros(400), 120), 30).poles.size


def test_their_results_print_briefly(frame):
    recording = read_recording(frame)
    results, found = replay(recording), estimate_span(make_ringdown([1, 2], 300), 30)
    assert "pmus=3" in repr(recording) and "0.796 Hz" in repr(found)
    assert f"modes={len(results.modes)}," in repr(results)
    assert all(len(repr(result)) < 150 for result in (recording, results, found))
