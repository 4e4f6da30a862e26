"""A short version of benchmarks/time_to_alarm.py."""

import math

from energy_detector import find_alarm_times, fit_thresholds
from false_alarms import rough_grid
from time_to_alarm import measure, report

from modewatch.estimation.simulation import simulate

HEALTHY = rough_grid(3, 600, pmus=3)


def test_the_thresholds_are_the_lowest_that_raise_nothing():
    blocks = simulate(HEALTHY)
    thresholds = fit_thresholds([blocks])
    assert not find_alarm_times(blocks, thresholds).size
    for quantity, levels in thresholds.items():
        assert find_alarm_times(blocks, {quantity: levels * [1, 0.99, 1, 1]}).size


def test_both_find_a_very_large_swing():
    delays_s = measure([0], [1.4], [320], fit_thresholds([simulate(HEALTHY)]))
    assert all(0 < delay_s < 10 for delay_s in delays_s[1.4, 320])


def test_the_report_names_only_the_cells_in_which_the_monitor_is_behind(capsys):
    report({(1, 5): (9, math.inf), (1, 20): (3, 3), (1, 80): (3, 1)})
    text = capsys.readouterr().out
    assert "ahead in 1 and behind in 1" in text
    assert "Behind at 1 Hz, ±80 MW: 3 against 1 s" in text
