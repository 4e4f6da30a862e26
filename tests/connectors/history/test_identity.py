"""A mode keeps one identity, and two modes keep two. All data is synthetic."""

import numpy as np
from mode_histories import DAY_S, MIDNIGHT_S, OPPOSED, TOGETHER, estimate, keep, status

from modewatch.connectors.history.tables import HistoryQuery, read_table
from modewatch.connectors.status.metrics import Metrics
from modewatch.schemas.settings import Settings


def scatter(rng, time_s, hz, pct, shape, **fields):
    noisy = (np.array(shape) + rng.normal(0, 0.3, len(shape))).tolist()
    turn_deg = rng.uniform(-180, 180)
    return estimate(time_s, hz * rng.normal(1, 0.01), pct, noisy, turn_deg, **fields)


def summarise(history):
    return {mode.mode: mode for mode in history.list_modes(history.choose_period())}


def test_two_modes_keep_their_names_for_months_and_restarts_though_their_frequencies_cross(
    tmp_path,
):
    rng, path = np.random.default_rng(0), tmp_path / "history.sqlite"
    for month in range(3):
        records = []
        for time_s in range(month * 30 * DAY_S, (month + 1) * 30 * DAY_S, 7200):
            drift = 0.03 * max(time_s / DAY_S - 31, 0) / 30
            records.append(scatter(rng, MIDNIGHT_S + time_s, 0.62 + drift, 4.0, TOGETHER))
            records.append(scatter(rng, MIDNIGHT_S + time_s, 0.68 - drift, 9.0, OPPOSED))
        history = keep(records, path)
        found = {name: mode.damping_ratio_pct for name, mode in summarise(history).items()}
        history.close()
        if not month:
            first = found
        assert found == first and sorted(found.values()) == [4.0, 9.0]


def test_a_name_from_the_settings_takes_over_the_past(tmp_path):
    keep([estimate(10), estimate(20)], tmp_path / "history.sqlite").close()
    history = keep([estimate(30, name="North-South")], tmp_path / "history.sqlite")
    assert {name: mode.measured_s for name, mode in summarise(history).items()} == {
        "North-South": 30
    }
    for asked in "north-south", "0.65 Hz", "0.66", "0.64hz":
        assert history.find_mode(asked) == "North-South"


def test_a_name_that_covers_two_modes_does_not_hide_the_weak_one():
    records = [estimate(time_s, 0.64, 9.0, name="North") for time_s in range(10, 610, 10)]
    records += [estimate(time_s, 0.67, 2.0, OPPOSED, name="North") for time_s in range(10, 310, 10)]
    rows = read_table(keep([*records, estimate(10, 1.2)]), HistoryQuery(mode="North")).rows
    assert {row.mode: row.damping_ratio_pct for row in rows} == {"North": 9.0, "0.67 Hz": 2.0}


def test_with_one_signal_the_frequency_decides_and_networks_stay_apart():
    rng = np.random.default_rng(1)
    records = [
        scatter(rng, time_s, hz, pct, [3.0], network=network, pmus=[network])
        for time_s in range(10, 3000, 10)
        for hz, pct, network in ((0.25, 5.0, "east"), (0.38, 12.0, "east"), (0.25, 9.0, "west"))
    ]
    found = summarise(keep(records)).values()
    assert sorted((m.network, m.damping_ratio_pct, m.measured_s, m.note) for m in found) == [
        ("east", 5.0, 2990, ""),
        ("east", 12.0, 2990, ""),
        ("west", 9.0, 2990, ""),
    ]


def test_of_two_modes_too_close_to_separate_the_weaker_is_shown_and_that_is_said():
    pairs = [(estimate(t, 0.64, 12.0), estimate(t, 0.66, 2.0)) for t in range(10, 610, 10)]
    records = [own for n, pair in enumerate(pairs) for own in (pair if n % 2 else pair[::-1])]
    (mode,) = summarise(keep(records)).values()
    assert (mode.damping_ratio_pct, mode.measured_s) == (2.0, 600)
    assert mode.note.startswith("For 100% of the time there were two modes here, too close to")


def test_modes_within_one_peak_and_of_like_shape_are_said_to_be_too_close():
    tilted = 4.0, 3.0, -1.0, -2.0
    records = [estimate(10, 0.60, 9.0, OPPOSED), estimate(10, 0.62, 9.0, (-4, 3, 2, -1))]
    records += [estimate(10, 1.0, 18.0, TOGETHER), estimate(10, 1.16, 18.0, tilted)]
    records += [estimate(20, 1.0, 18.0, TOGETHER), estimate(20, 1.17, 18.0, TOGETHER)]
    notes = {name: mode.note for name, mode in summarise(keep(records)).items()}
    assert notes["0.60 Hz"] == notes["0.62 Hz"] == ""
    assert notes["1.00 Hz"].startswith("It is too close to 1.17 Hz, in frequency and shape")


def test_the_mean_shape_is_the_true_one_whatever_each_estimate_s_phase():
    rng = np.random.default_rng(2)
    history = keep(scatter(rng, time_s, 0.65, 8.0, OPPOSED) for time_s in range(10, 4000, 10))
    rows = history.read_shapes(history.choose_period(), [history.find_mode("0.65")])
    found = {row.pmu: row.amplitude * np.exp(1j * np.radians(row.phase_deg)) for row in rows}
    np.testing.assert_allclose([found[pmu] for pmu in "ABCD"], np.negative(OPPOSED), atol=0.06)


def test_a_mode_at_the_edge_of_a_rounding_has_one_series_and_an_amplitude():
    rng, metrics, seen = np.random.default_rng(3), Metrics(Settings(), lambda: 0.0), set()
    for time_s in range(10, 1000, 10):
        metrics.witness(scatter(rng, time_s, 0.65, 4.0, TOGETHER, mode_id="first"))
        metrics.witness(estimate(time_s, 0.68, 9.0, OPPOSED, mode_id=f"second {time_s // 300}"))
        metrics.witness(status(time_s))
        families = {family.name: family.samples for family in metrics.collect()}
        seen |= {
            (s.labels["mode"], s.value) for s in families["modewatch_mode_damping_ratio_percent"]
        }
    assert sorted(pct for _, pct in seen) == [4.0, 9.0] and len(dict(seen)) == 2
    (label,) = (label for label, pct in seen if pct == 9.0)
    amplitudes = families["modewatch_mode_amplitude"]
    assert [(s.labels["unit"], s.value) for s in amplitudes if s.labels["mode"] == label] == [
        ("MW", 4.0)
    ]
