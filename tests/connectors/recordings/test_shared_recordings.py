"""The public recordings, against what their descriptions and plain numpy say."""

import numpy as np
import pytest

from modewatch.connectors.recordings import read_recording
from modewatch.estimation.numerics.signals import derive_signals


@pytest.mark.parametrize(
    ("path", "pmus", "channels", "rate_hz", "frames"),
    [
        ("recordings/isone-case3.csv", 35, 175, 30, 5400),
        ("recordings/malin-15min.csv", 1, 1, 1 / 0.033, 27_000),
        ("recordings/oge-terminal.csv", 1, 5, 30, 12_431),
        ("recordings/wecc179-nd1.csv", 29, 29, 30, 1201),
        ("recordings/osl-case1", 58, 2 * (58 + 88), 30, 2701),
        ("formats/lbnl-micro-pmu.csv", 1, 6, 120, 197),
    ],
)
def test_every_layout_is_understood(shared, path, pmus, channels, rate_hz, frames):
    blocks = read_recording([shared / path]).blocks
    quantities = [channel.quantity for block in blocks for channel in block.channels]
    assert (len(blocks), len(quantities)) == (pmus, channels)
    assert "other" not in quantities
    assert {(block.rate_hz, block.values.shape[1]) for block in blocks} == {(rate_hz, frames)}


def test_values_equal_the_file_and_survive_a_cut(shared, tmp_path):
    path = shared / "recordings/isone-case3.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=4)[:, 1:].T
    expected[::5][expected[::5] == 0] = np.nan
    short = tmp_path / "short.csv"
    short.write_text("\n".join(path.read_text().splitlines()[:304]))
    for file, frames in (path, 5400), (short, 300):
        values = np.vstack([block.values for block in read_recording([file]).blocks])
        np.testing.assert_array_equal(values, expected[:, :frames])


def test_power_flows_out_of_generator_buses(shared):
    blocks = read_recording([shared / "recordings/osl-case1"]).blocks
    generators = [derive_signals(block, 100) for block in blocks if block.pmu.endswith(" 20.0")]
    powers = [
        row[0]
        for block in generators
        for channel, row in zip(block.channels, block.values, strict=True)
        if channel.quantity == "active_power"
    ]
    assert len(powers) == 23
    assert min(powers) > 400


def test_the_positive_sequence_carries_the_metered_power(shared):
    (block,) = read_recording([shared / "formats/lbnl-micro-pmu.csv"]).blocks
    kv, v_deg, amperes, i_deg, metered_mw, _ = block.values[:, 0]
    power_mw = 3e-3 * kv * amperes * np.cos(np.radians(v_deg - i_deg))
    assert power_mw == pytest.approx(metered_mw, rel=0.005)
