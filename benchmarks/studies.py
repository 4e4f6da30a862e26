"""Do the confidence intervals of the history's studies hold the truth?

Each run is a synthetic day. The damping of one mode falls by 0.5 points for each 100 MW on a tie,
and that of another never changes. The slope's 95% interval must hold the truth, and like periods
must seldom be called different. By default the decimated signals go straight to the mode meter,
which estimates once a minute. With --replay they go through the whole monitor, with its defaults.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import mode_histories as made
import numpy as np
from verdicts import judge

import modewatch
from modewatch.connectors.history.periods import Period
from modewatch.estimation.monitor.records import make_mode_record
from modewatch.estimation.network.meter import step_meter
from modewatch.estimation.node.decimation import PER_WINDOW
from modewatch.pipelines.studies import compare_periods, study_damping
from modewatch.schemas.estimates import NetworkView, Signal
from modewatch.schemas.samples import Channel
from modewatch.schemas.settings import Settings

HOURS = 1, 3, 12  # the lengths of the like periods


def meter_day(rng):
    settings, (flow, slow) = Settings(ambient={"every_s": 60}), made.simulate_day(rng, PER_WINDOW)
    signals = tuple(Signal(pmu, Channel("P", "active_power", "MW")) for pmu in "ABCD")
    fixed = {"slow_signals": signals, "slow_thresholds": np.ones(4)}
    health, meter, records = dict.fromkeys("ABCD", "good"), None, []
    for window, samples in enumerate(np.split(slow, made.DAY_S, axis=1)):
        view = NetworkView("grid", window, (), health, {}, slow=samples, **fixed)
        meter, modes = step_meter(meter, view, settings)
        records += [make_mode_record(mode, view, settings, ambient=True) for mode in modes or ()]
        records += [made.status(window + 1)]
        records += [made.levels(window + 1, flow[window], pmu="Tie")] * (window % 10 == 9)
    return made.keep(records, ambient={"every_s": 60})


def replay_day(rng):
    result = modewatch.replay(modewatch.Recording("day", tuple(made.record_day(rng))))
    return made.keep([*result.modes, *result.bands, *result.statuses])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replay", action="store_true")
    options = parser.parse_args()
    studies, flat, differing = [], [], {hours: [] for hours in HOURS}
    for seed in range(options.seed, options.seed + options.runs):
        history = (replay_day if options.replay else meter_day)(np.random.default_rng(seed))
        day = history.choose_period()
        studies.append(study_damping(history, str(made.FALLING_HZ), "Tie", day))
        flat.append(study_damping(history, str(made.STEADY_HZ), "Tie", day))
        for hours, found in differing.items():
            length_s = 3600 * hours
            for start_s in range(0, made.DAY_S, 2 * length_s):
                periods = (Period(at, at + length_s) for at in (start_s, start_s + length_s))
                found.append(compare_periods(history, *periods, str(made.STEADY_HZ))[0].differs)
    slopes = np.array([(study.slope_low, study.slope, study.slope_high) for study in studies])
    low, slope, high = 100 * slopes.T
    truth = 100 * made.SLOPE
    print(f"{options.runs} days; the true slope is {truth} points for each 100 MW")
    print(f"  found: {slope.mean():.3f} ± {slope.std():.3f}, reach {np.mean(high - slope):.3f}")
    print(f"  the fall is clear in {np.mean(high < 0):.0%}")
    met = [
        judge("share that holds the slope", np.mean((low <= truth) & (truth <= high)), least=0.9),
        judge(
            "share that holds a slope of 0",
            np.mean([study.slope_low <= 0 <= study.slope_high for study in flat]),
            least=0.9,
        ),
    ]
    for hours, found in differing.items():
        what = f"share of {len(found)} pairs of like {hours} h periods that are called different"
        met.append(judge(what, np.mean(found), most=0.1))
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
