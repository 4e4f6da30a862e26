"""A synthetic history of any length, written as sums so that a year takes seconds, and its page.

The inter-area mode's damping is 9% less 0.005 points for each MW of the first PMU's flow.
"""

import shutil
from contextlib import closing, contextmanager
from urllib.parse import urlencode

import numpy as np
from reports import DEVICES

from modewatch.connectors.events.log import EventLog
from modewatch.connectors.history import layout
from modewatch.connectors.history.layout import DAY_S, HISTORY_FILE, HOUR_S
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.sums import add_readings, thin
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.console.dashboard.server import serve_page
from modewatch.console.dashboard.state import ServerState
from modewatch.schemas.records import BandLevel, BandRecord, ModeRecord, ShapeEntry
from modewatch.schemas.settings import Settings

END_S = 1_800_057_600  # 2027-01-16 00:00 UTC
SLOPE = -0.005
CHANNELS = {"P": "MW", "Q": "Mvar", "V": "kV", "f": "Hz"}
LASTING_HZ, WEAK_HZ, VAGUE_HZ = (0.25, 0.65, 1.1), 1.6, 2.2
TABS = "damping", "mode", "events", "signals", "quality", "studies"
_CHOOSE = """async (changes) => {
  const before = location.hash;
  historyParts.choose(changes);
  if (location.hash !== before) document.getElementById("history-body").ariaBusy = true;
}"""


class Scene:
    """Counted back from its end, hour 31 is not watched, and hours 15 to 17 lack the last PMU.

    Two modes pass in hour 9, one of them poorly damped. The 0.65 Hz mode gains 2 points halfway.
    That at 1.1 Hz has a neighbour too close to separate.
    """

    def __init__(
        self, days, pmus=("North", "East", "South", "West"), end_s=END_S, mode="Inter-area"
    ):
        self.pmus, self.start_s, self.end_s = pmus, end_s - days * DAY_S, end_s
        known = {"name": mode, "frequency_hz": LASTING_HZ[0], "alert_pct": 6, "alarm_pct": 4}
        kept = {"minute_days": 7, "quarter_hour_days": 90}
        self.settings = Settings(known_modes=[known], history=kept, dashboard={"stale_s": 3600})
        self._mode, self._random = mode, np.random.default_rng(0)

    def hour(self, back):
        return self.end_s - back * HOUR_S, self.end_s - (back - 1) * HOUR_S

    def write(self, folder):
        with closing(HistoryWriter(folder / HISTORY_FILE, self.settings)) as writer:
            self._introduce(writer)
            with writer.database.use() as base:
                for series in layout.SERIES:
                    base.execute(f"DELETE FROM {series.table}")
                for start_s in range(self.start_s, self.end_s, DAY_S):
                    age = (self.end_s - start_s) // DAY_S
                    self._write_day(base, start_s, 60 if age <= 7 else 900 if age <= 90 else HOUR_S)
                thin(base, self.settings.history)
            writer.save_events(self.list_events())
        return self

    @contextmanager
    def serve(self, folder, source=None, late_s=5):
        """Yield the state and the address of a page whose clock is `late_s` past the end."""
        if source:
            shutil.copy(source / HISTORY_FILE, folder)
        with closing(EventLog(folder / "events.sqlite")) as log:
            state = ServerState(self.settings, log, wall_clock=lambda: self.end_s + late_s)
            with serve_page(state, port=0) as url:
                yield state, url

    def list_events(self):
        """A forced oscillation comes every other day, and one of high priority in hour 5."""
        starts_s = range(self.end_s - 20 * HOUR_S, self.start_s, -2 * DAY_S)
        events = [(s, 1.14, "medium", "forced", self.pmus[1], 18.0) for s in starts_s]
        events.append((self.hour(5)[0], 0.25, "high", "natural", self.pmus[0], 96.0))
        return [
            EventBrief(f"grid/{s}", s, s + 600, "sustained", hz, priority, cause, at, at, mw, "MW")
            for s, hz, priority, cause, at, mw in events
        ]

    def _introduce(self, writer):
        """The writer numbers signals and modes in the order in which it meets them."""
        time_s = self.start_s + 1
        levels = tuple(BandLevel(*name, (1, 1, 1, 1), 0.0) for name in CHANNELS.items())
        for pmu in self.pmus:
            writer.take(BandRecord(time=time_s, pmu=pmu, levels=levels))
        for hz in (*LASTING_HZ, WEAK_HZ, VAGUE_HZ):
            record = ModeRecord(
                time=time_s,
                network="grid",
                mode_id=f"grid/{hz}",
                name=self._mode if hz == LASTING_HZ[0] else None,
                kind="ambient",
                frequency_hz=hz,
                frequency_std_hz=0.003,
                damping_ratio_pct=8,
                damping_ratio_std_pct=1,
                damping_factor_per_s=1,
                shape=(ShapeEntry(self.pmus[0], "P", 2.0, "MW", 0.0),),
            )
            writer.take(record)
        writer.save()

    def _write_day(self, base, start_s, step_s):
        def add(series, times_s, *cells):
            steps_s = tuple(own for own in series.steps_s if own >= step_s)
            readings = np.stack(np.broadcast_arrays(times_s, *cells), -1).astype(float)
            if readings.size:
                readings = readings.reshape(-1, 1 + len(cells))
                add_readings(base, series._replace(steps_s=steps_s), readings)

        t = np.arange(start_s + step_s, start_s + DAY_S + 1, step_s)
        t = t[np.ceil((self.end_s - t + 1) / HOUR_S) != 31]
        back = np.ceil((self.end_s - t + 1) / HOUR_S)
        is_whole = (back < 15) | (back > 17)
        flow_mw = 450 - 250 * np.cos(2 * np.pi * t / DAY_S) + 150 * np.sin(t / (1.7 * DAY_S))
        add(layout.COVERAGE, t, step_s, 1, is_whole)

        gain = 2 * (2 * t > self.start_s + self.end_s)
        dampings = 9 + SLOPE * flow_mw, 7 + gain, 11 + 0 * t, 2 + 0 * t, 9 + 0 * t
        nth = np.arange(min(len(self.pmus), 32))
        for number, hz in enumerate((*LASTING_HZ, WEAK_HZ, VAGUE_HZ), start=1):
            seen = np.full(len(t), True) if hz in LASTING_HZ else back == 9
            std = 3.0 if hz == VAGUE_HZ else 0.5
            pct = dampings[number - 1] + std * self._make_errors(len(t), step_s)
            own_hz = hz * (1 + 0.002 * (pct - dampings[number - 1].mean()))
            values = pct[seen], std, own_hz[seen], 0.002, 6 / np.sqrt(np.abs(pct[seen]) + 1)
            rest = self.settings.ambient.span_s, hz == LASTING_HZ[-1]
            add(layout.MODES, t[seen], number, step_s, *values, *rest)
            shape = 2 * np.exp(1j * (np.pi * (nth % 2) + 0.3 * nth)) / (1 + 0.3 * nth)
            keys = number, 1 + len(CHANNELS) * nth
            add(layout.SHAPES, t[seen, None], *keys, step_s, shape.real, shape.imag)

        signals = 1 + np.arange(len(CHANNELS) * len(self.pmus))
        for own, kept in (signals[: -len(CHANNELS)], t > 0), (signals[-len(CHANNELS) :], is_whole):
            noise = self._random.uniform(0.8, 1.2, (4, kept.sum(), len(own)))
            squares = noise * np.array([1, 0.5, 0.1, 0.01])[:, None, None]
            add(layout.SIGNALS, t[kept, None], own, step_s, flow_mw[kept, None] / own, *squares)

    def _make_errors(self, count, step_s):
        """Estimates share their errors as far as they share their spans."""
        overlap = max(round(self.settings.ambient.span_s / step_s), 1)
        noise = self._random.normal(size=count + overlap - 1)
        return np.convolve(noise, np.ones(overlap) / np.sqrt(overlap), "valid")


def open_history(browser, url, device="laptop", **choices):
    page = browser.new_page(**DEVICES[device])
    page.complaints = []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda complaint: page.complaints.append(complaint))
    page.goto(f"{url}#{urlencode({'view': 'history'} | choices)}")
    wait_until_drawn(page)
    return page


def choose(page, **choices):
    page.evaluate(_CHOOSE, choices)
    wait_until_drawn(page)


def wait_until_drawn(page):
    page.wait_for_function("() => document.querySelector('#history-body[aria-busy=false]')")
