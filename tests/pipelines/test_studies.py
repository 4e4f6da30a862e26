"""The studies' intervals hold the truth. benchmarks/studies.py shows that with the real meter.

Here an estimate is the true damping plus white noise, both averaged over the last 20 minutes.
"""

import numpy as np
import pytest
from mode_histories import DAY_S, OPPOSED, SLOPE, draw_flow, estimate, keep, levels
from scipy import stats
from scipy.signal import lfilter

from modewatch.connectors.history.periods import Period
from modewatch.estimation.numerics.regression import fit_line, reduce_to_blocks
from modewatch.pipelines.studies import compare_periods, study_damping
from modewatch.schemas.errors import InputError

SPAN = 20  # minutes


def average(by_minute):
    return np.convolve(by_minute, np.ones(SPAN) / SPAN, "valid")


@pytest.mark.parametrize("wander", [0.0, 1.0])
@pytest.mark.parametrize("is_comparison", [False, True])
def test_the_interval_holds_the_truth_where_a_plain_one_does_not(wander, is_comparison):
    """With `wander`, the true damping also drifts for hours, for reasons that the line lacks."""
    rng, held, plainly = np.random.default_rng(0), [], []
    for _ in range(300):
        flow = average(draw_flow(rng, DAY_S)[::60])
        x = np.arange(len(flow)) >= len(flow) / 2 if is_comparison else flow
        drift = lfilter([1], [1, -0.98], rng.normal(0, 0.2 * wander, 1940))[500:]
        y = SLOPE * x + average(drift + rng.normal(0, SPAN**0.5, 1440))
        times_s, std = 60.0 * np.arange(len(x)), np.ones(len(x))
        line = fit_line(reduce_to_blocks(times_s, x * 1.0, y, std, 60 * SPAN))
        held.append(line.low <= SLOPE <= line.high)
        plain = stats.linregress(x * 1.0, y)
        plainly.append(abs(plain.slope - SLOPE) < 2 * plain.stderr)
    assert 0.9 <= np.mean(held) <= 0.99 and np.mean(plainly) < 0.5


@pytest.fixture(scope="module")
def day():
    """The flow changes quickly, and the estimates have no noise. One mode is lost at noon."""
    minutes = np.arange(1440)
    flow, ends_s = 1000 + 300 * np.sin(minutes / 15), (60 * minutes + 60).tolist()
    records = [levels(t, mw, pmu="Tie") for t, mw in zip(ends_s, flow.tolist(), strict=True)]
    records += [levels(time_s, pmu="Idle") for time_s in ends_s]
    for time_s, mw in zip(ends_s[SPAN - 1 :], average(flow).tolist(), strict=True):
        records.append(estimate(time_s, 0.4, 12 + SLOPE * mw))
        records.append(estimate(time_s, 0.7, 3.0 if time_s > DAY_S / 2 else 8.0, OPPOSED))
        records += [estimate(time_s, 1.2)] * (time_s < DAY_S / 2)
    return keep(records, ambient={"every_s": 60}, bands={"every_s": 60})


def test_an_estimate_is_set_against_the_flow_during_its_own_span(day):
    study = study_damping(day, "0.4", "tie", day.choose_period())
    assert (study.slope, study.intercept_pct) == pytest.approx((SLOPE, 12), rel=0.005)
    assert study.conclusion.startswith("The damping of 0.40 Hz falls as Tie P rises: -0.50 points")
    assert len(study.points) == 72


def test_only_the_mode_that_changed_differs_and_one_that_was_lost_is_not_called_alike(day):
    morning, evening = Period(0, DAY_S / 2), Period(DAY_S / 2, DAY_S)
    like, fallen, lost = compare_periods(day, morning, evening)
    assert (like.differs, fallen.differs, lost.differs) == (False, True, None)
    assert fallen.change_pct == pytest.approx(-5) and "fell from 8.0% to 3.0%" in fallen.conclusion
    assert compare_periods(day, evening, morning, "0.7")[0].change_pct == pytest.approx(5)
    assert "cannot be compared" in lost.conclusion and "second period" in lost.conclusion


@pytest.mark.parametrize(
    ("mode", "signal", "until_s", "expected"),
    [
        ("0.55", "Tie", DAY_S, "no mode '0.55'; it has '0.40 Hz'"),
        ("0.4", "Tie Q", DAY_S, "no signal 'Tie Q'; it has 'A P'"),
        ("0.4", "Idle", DAY_S, "Idle P did not change"),
        ("0.4", "Tie", 3600, "too short a time"),
        ("0.4", "Tie", 60, "too short a time"),
    ],
)
def test_a_study_that_cannot_be_made_says_why(day, mode, signal, until_s, expected):
    with pytest.raises(InputError, match=expected):
        study_damping(day, mode, signal, Period(0, until_s))


def test_periods_that_overlap_are_refused(day):
    with pytest.raises(InputError, match="overlap"):
        compare_periods(day, Period(0, 9000), Period(8000, 20_000))
