"""Does a year of history for 160 PMUs fit in 5 GB, and does every view of it come within 1 s?

The year is synthetic: 160 PMUs of 5 signals, 8 modes with shapes of 20 signals, a PMU in trouble at
all times, and 10 events a day. Its rows are made by the store's own sums, from one reading for each
row that the default retention keeps. Its last hour then goes through the writer as records do.
Each table and study is asked of a real server, and each tab of the History view is timed from the
click until its last chart is drawn. The peer is /livez on that server, which does no work.
"""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import closing
from itertools import product
from pathlib import Path
from urllib.parse import urlencode

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

import mode_histories as made
import numpy as np
from dashboards import chromium, get
from history_scenes import TABS, choose, open_history
from verdicts import judge

from modewatch.connectors.events.log import LOG_FILE, EventLog
from modewatch.connectors.history import layout
from modewatch.connectors.history.layout import DAY_S, HISTORY_FILE, STEPS_S
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.sums import add_readings
from modewatch.connectors.history.tables import TABLE_NAMES
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.console.dashboard.server import serve_page
from modewatch.console.dashboard.state import ServerState
from modewatch.pipelines.archives.history import open_history as open_folder
from modewatch.schemas.records import BandLevel, BandRecord
from modewatch.schemas.settings import Settings

CHANNELS = ("P", "MW"), ("Q", "Mvar"), ("V", "kV"), ("f", "Hz"), ("angle", "Hz")
MODES_HZ = 0.2, 0.3, 0.42, 0.55, 0.7, 0.9, 1.15, 1.45
SHAPE_SIGNALS, EVENTS_A_DAY = 20, 10
PERIODS_S = {"hour": 3600, "day": DAY_S, "2 days": 2 * DAY_S, "week": 7 * DAY_S}
PERIODS_S |= {"month": 31 * DAY_S, "120 days": 120 * DAY_S, "year": 365 * DAY_S}


def list_records(rng, pmus, time_s):
    records = [made.status(time_s - ago_s) for ago_s in reversed(range(10))]
    for pmu in pmus:
        own = (BandLevel(*name, tuple(rng.random(4).tolist()), rng.random()) for name in CHANNELS)
        records.append(BandRecord(time=float(time_s), pmu=pmu, levels=tuple(own)))
    for n, hz in enumerate(MODES_HZ):
        shape = np.cos(np.arange(SHAPE_SIGNALS) * (n + 1) / 3).tolist()
        records.append(made.estimate(time_s, hz, rng.normal(8), shape, pmus=pmus))
    return records


def write_day(writer, rng, start_s, age_days, signals):
    kept = writer.settings.history
    days = kept.minute_days, kept.quarter_hour_days, kept.hour_days, np.inf
    steps_s = tuple(step for step, most in zip(STEPS_S, days, strict=True) if age_days < most)
    modes = np.arange(len(MODES_HZ)) + 1
    keys = {
        layout.MODES: modes[:, None],
        layout.SHAPES: np.array([(m, 1 + 5 * k) for m in modes for k in range(SHAPE_SIGNALS)]),
        layout.SIGNALS: np.arange(signals)[:, None] + 1,
        layout.QUALITY: np.array([[signals + 1]]),
        layout.COVERAGE: np.empty((1, 0)),
    }
    for series, own in keys.items():
        series = series._replace(steps_s=tuple(s for s in steps_s if s in series.steps_s))
        step_s = series.steps_s[0]
        times_s = np.repeat(np.arange(start_s, start_s + DAY_S, step_s) + step_s, len(own))
        places = np.tile(own, (DAY_S // step_s, 1))
        values = rng.random((len(places), len(series.sums)))
        if series.table == "modes":
            values[:, 0] += 7
            values[:, 2], values[:, 5:] = np.array(MODES_HZ)[places[:, 0] - 1], (1200, 0)
        elif series.table == "coverage":
            values[:] = values[:, :1] > 0.01
        readings = np.column_stack([times_s, places, np.full(len(places), step_s), values])
        with writer.database.use() as base:
            add_readings(base, series, readings)
    writer.save_events(
        EventBrief(f"{at}", at, at + 60, "oscillation", hz, "low", "forced", pmu, pmu, 9.0, "MW")
        for at in (start_s + DAY_S * rng.random(EVENTS_A_DAY)).tolist()
        for hz, pmu in [(rng.choice(MODES_HZ).item(), f"PMU-{rng.integers(20):03}")]
    )


def write_year(path, pmu_count, days):
    rng, pmus = np.random.default_rng(0), [f"PMU-{n:03}" for n in range(pmu_count)]
    end_s = int(time.time()) // DAY_S * DAY_S
    with closing(HistoryWriter(path, Settings())) as writer:
        first_s = end_s - days * DAY_S
        for record in list_records(rng, pmus, first_s + 10):  # which names the signals and modes
            writer.take(record)
        writer.take_run(made.status(0), {pmus[0]: "gappy"}, range(first_s, first_s + 1))
        writer.save()
        for age in reversed(range(days)):
            write_day(writer, rng, end_s - (age + 1) * DAY_S, age, pmu_count * len(CHANNELS))
        spent_s = 0.0
        for time_s in range(end_s + 10, end_s + 3610, 10):
            records, began = list_records(rng, pmus, time_s), time.process_time()
            for record in records:
                writer.take(record)
            writer.save()
            spent_s += time.process_time() - began
    print(f"An hour of records took {spent_s:.1f} CPU s to keep, {spent_s / 36:.2f}% of a core.")


def list_views(end_s):
    for period, length_s in PERIODS_S.items():
        since_s, middle_s = end_s - length_s, end_s - length_s // 2
        ends = {"since": since_s, "until": end_s}
        for table in TABLE_NAMES:
            yield f"{table}, {period}", "api/history?" + urlencode(ends | {"table": table})
        signal = {"signal": "PMU-007 P"}
        yield f"one signal, {period}", "api/history?" + urlencode(ends | signal)
        if length_s >= DAY_S:
            yield (
                f"study, {period}",
                "api/history/study?" + urlencode(ends | signal | {"mode": 0.3}),
            )
            halves = {"first_since": since_s, "first_until": middle_s, "second_since": middle_s}
            yield f"comparison, {period}", "api/history/comparison?" + urlencode(halves)


def time_request(url):
    began = time.perf_counter()
    status, answer = get(url)
    assert status == 200, (url, status, answer)
    return time.perf_counter() - began


def time_tabs(url):
    timed = []
    with chromium(shutil.which("chromium")) as browser:
        page = open_history(browser, url, signal="PMU-007 P", tab="events")
        for period, tab in product(("hour", "day", "week", "month", "year"), TABS):
            began = time.perf_counter()
            choose(page, period=period, tab=tab)
            timed.append((time.perf_counter() - began, f"{tab}, {period}"))
    return timed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=160)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--keep", type=Path, help="a state folder, whose year is made only once")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        if not (path := folder / HISTORY_FILE).exists():
            write_year(path, options.pmus, options.days)
        with closing(open_folder(folder)) as history:
            end_s = round(history.find_extent().until_s)
        state = ServerState(Settings(), EventLog(folder / LOG_FILE), wall_clock=lambda: end_s)
        with serve_page(state, port=0) as url:
            peer_s = np.median([time_request(f"{url}livez") for _ in range(20)])
            requests = [(time_request(url + path), name) for name, path in list_views(end_s)]
            tabs = time_tabs(url)
        print(f"/livez takes {1000 * peer_s:.1f} ms")
        met = [judge("GB", path.stat().st_size / 1e9, most=5)]
        for what, timed in ("requests", sorted(requests)), ("tabs in Chromium", sorted(tabs)):
            print(f"{len(timed)} {what}, each once; the median and the slowest:")
            for seconds, name in [timed[len(timed) // 2], *timed[-4:]]:
                print(f"  {name}: {seconds:.3f} s, {seconds / peer_s:.0f} times /livez")
            met.append(judge("the slowest, in s", timed[-1][0], most=1))
        return not all(met)


if __name__ == "__main__":
    sys.exit(main())
