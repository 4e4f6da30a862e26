"""Take every number that a report shows, and work out from a replay's files what it may be.

A number is found if one of the values that belong in its
place rounds to it, so a number in a place that is not listed here is never found.
"""

import json
import re
from collections import defaultdict
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from archives import START_S

import modewatch
from modewatch.estimation.simulation import TYPICAL_AMBIENT

_HOUR_HEADINGS = {f"hour heading {hour + 1}": [hour] for hour in range(24)}
_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
_NUMBER = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)(?: (?P<time>\d\d:\d\d:\d\d))?|(?P<clock>\d\d:\d\d:\d\d)"
    r"|(?P<length>\d+ (?:d|h|min)\b(?: \d+ (?:h|min|s)\b)*)"
    r"|(?P<plain>(?:(?<![\d])-)?\d[\d,]*(?:\.(?P<places>\d+))?)(?P<milli> mHz)?"
)


class Place(NamedTuple):
    section: str
    label: str  # a column's heading, a fact's label or a block's tag
    row: str  # the row's id and cells
    figure: str  # the caption above it
    text: str


class Shown(NamedTuple):
    value: float
    step: float  # of its last digit
    period: float = np.inf  # a time of day repeats

    def is_among(self, values):
        off = np.abs(np.array(values, float) - self.value) % self.period
        return bool(np.any(off <= 0.5001 * self.step))


def list_places(page):
    script = Path(__file__).with_name("report_places.js").read_text()
    return [Place(*place) for place in page.evaluate(script)]


def list_numbers(text, names=()):
    """The digits in those names are no numbers."""
    for name in sorted(names, key=len, reverse=True):
        text = text.replace(name, " ")
    for found in _NUMBER.finditer(text):
        if found["date"]:
            moment = datetime.fromisoformat(f"{found['date']} {found['time'] or '00:00'}")
            yield Shown(moment.replace(tzinfo=UTC).timestamp(), 1)
        elif found["clock"]:
            yield Shown(np.dot(list(map(int, found["clock"].split(":"))), [3600, 60, 1]), 1, 86_400)
        elif found["length"]:
            parts = re.findall(r"(\d+) (\w+)", found["length"])
            yield Shown(sum(int(count) * _SECONDS[unit] for count, unit in parts), 1)
        else:
            scale, step = 1e-3 if found["milli"] else 1, 10.0 ** -len(found["places"] or "")
            yield Shown(scale * float(found["plain"].replace(",", "")), scale * step)


def read_numbers(texts, names=()):
    return [number.value for text in texts for number in list_numbers(text, names)]


class Records:
    """These are a replay's records, by what they are about. The statuses must have been kept."""

    def __init__(self, folder):
        def read(name):
            return [json.loads(line) for line in (folder / name).read_text().splitlines()]

        self.modes, self.runs = read("modes.jsonl"), read("statuses.jsonl")
        self.alarms = defaultdict(list)
        for record in read("alarms.jsonl"):
            self.alarms[record["alarm_id"]].append(record)
        self.summaries = {s["alarm_id"]: s for run in self.runs for s in run["status"]["summaries"]}

    def list_seconds(self, windows):
        """Yield the end of each replayed window among those, with its run of statuses."""
        for run in self.runs:
            end = round(run["time"])
            for window in range(max(end - run["seconds"], windows.start), min(end, windows.stop)):
                yield window + 1, run

    def count_unjudged_s(self, windows):
        statuses = (run["status"] for _, run in self.list_seconds(windows))
        return len(windows) - sum(s["verdict"] != "unknown" or s["assessing"] for s in statuses)

    def list_notices(self, windows):
        """Map each kind and PMU to its times and last message."""
        times, messages = defaultdict(list), {}
        for time_s, run in self.list_seconds(windows):
            for notice in run["status"]["notices"]:
                times[key := (notice["kind"], notice["pmu"])].append(time_s)
                messages[key] = notice["message"]
        return {key: (times[key], messages[key]) for key in times}

    def describe_event(self, alarm_id):
        """Map the label of each of an event's facts to its values."""
        first, last = self.alarms[alarm_id][0], self.alarms[alarm_id][-1]
        summary = self.summaries[alarm_id]
        assert last["state"] == "cleared"
        return {
            "#": [1 + list(self.alarms).index(alarm_id)],
            "Onset": [last["onset"]],
            "Raised": [first["time"]],
            "End": [last["time"]],
            "Lasted": [last["time"] - first["time"]],
            "Frequency": [summary["frequency_hz"]],
            "Damping": [summary["damping_ratio_pct"]],
            "Peak": [summary["peak"]["amplitude"]],
            "Cause": read_numbers([last["evidence"]]),
        }


class Expected:
    """This gives the values that may stand in each place of a report of test_report_pages.py."""

    def __init__(self, out, path, gap_s):
        self.gap_s = gap_s
        kind = path.partition("/")[0]
        self.records, self.is_long = Records(out / kind), path == "long/report.html"
        ids, alarms = list(self.records.alarms), self.records.alarms
        self.subject = ids[1] if self.is_long else ids[0]
        self.windows = range(START_S, round(self.records.runs[-1]["time"]))
        if "event-pages" in path:  # the recorder's span
            last = alarms[ids[0]][-1]
            self.windows = range(round(last["onset"]) - 121, round(last["time"]) + 60)
        self.recording = modewatch.read(out / f"in-{kind}/grid-0000.parquet")
        held = range(self.windows.start, min(self.windows.stop, self.recording.windows.stop))
        self.blocks = [block.during(held) for block in self.recording.blocks]
        self.names = [*(block.pmu for block in self.blocks), "later-0000.parquet"]
        self.modes = [m for m in self.records.modes if round(m["time"]) - 1 in self.windows]
        self.notices = self.records.list_notices(self.windows)
        self.events = {
            alarm_id: self.records.describe_event(alarm_id)
            for alarm_id, own in alarms.items()
            if own[0]["time"] <= self.windows.stop
        }

    @cached_property
    def energy_totals(self):
        end = min(self.windows.stop, self.recording.windows.stop)
        curves = modewatch.replay(self.recording, end=end).table("energy").to_pandas()
        return curves.groupby(["pmu", "alarm_id"])["energy_mw_rad"].last()

    def at(self, place):
        return getattr(self, f"in_{place.section}")(place, *place.row.split("|"))

    def collect(self, *labels):
        return [value for facts in self.events.values() for key in labels for value in facts[key]]

    def find_event(self, caption):
        hz = next(list_numbers(caption))
        return next(key for key, facts in self.events.items() if hz.is_among(facts["Frequency"]))

    def list_frequencies(self):
        return [*self.collect("Frequency"), *(mode["frequency_hz"] for mode in self.modes)]

    def in_header(self, place, *_):
        facts, windows = self.events[self.subject], self.windows
        statuses = [run["status"] for _, run in self.records.list_seconds(windows)]
        healthy = [status for status in statuses if status["verdict"] == "healthy"]
        unwatched = max(status["pmus"] - status["pmus_watched"] for status in healthy)
        ranges = [(status["min_hz"], status["max_hz"]) for status in statuses if status["min_hz"]]
        return facts | {
            "h1": facts["Frequency"] + facts["Peak"],
            "p": [*facts["#"], len(self.records.alarms)],
            "Other alarms": [len(self.events) - 1],
            "Events": [len(self.events)],
            "Coverage": [self.records.count_unjudged_s(windows), len(windows), unwatched],
            "Range watched": [min(ranges)[0], max(high for _, high in ranges), 0.02],
            "Notices": [sum(kind != "disturbance" for kind, _ in self.notices)],
            "Recording starts": [windows.start],
            "Lasts": [len(windows)],
            "Measured by": [len(self.blocks), sum(len(block.channels) for block in self.blocks)],
            "Frames a second": [self.blocks[0].rate_hz],
            "Samples missing": [100 * np.mean([np.isnan(block.values) for block in self.blocks])],
            "footer": [5, 3, 0],
        }

    def in_signals(self, place, *_):
        return {"caption": self.list_frequencies()}

    def in_amplitudes(self, place, *_):
        return {"caption": self.list_frequencies() + self.collect("Raised")}

    def in_spectra(self, place, *_):
        return {}

    def in_sources(self, place, _, *cells):
        if not place.figure:
            return {}
        facts = self.events[key := self.find_event(place.figure)]
        sources = self.records.alarms[key][-1]["sources"]
        own = [(n, 100 * s["share"]) for n, s in enumerate(sources, 1) if s["description"] in cells]
        return {
            "caption": facts["Frequency"] + facts["Raised"],
            "p": facts["Cause"],
            "#": [n for n, _ in own],
            "Share": [share for _, share in own],
        }

    def in_energy(self, place, _, *cells):
        """No record has the curves, so Python's are taken, which have tests of their own."""
        totals = self.energy_totals
        return {
            "caption": self.collect("Frequency", "Raised"),
            "Energy, MW·rad": list(totals.get(cells[0].partition(",")[0], ())) if cells else [],
            "p": [len(self.blocks) - 6],
        }

    def in_modes(self, place, mode_id, *_):
        own = [mode for mode in self.modes if mode["mode_id"] == mode_id]
        alarm_ids = {mode["alarm_id"] for mode in own} & self.events.keys()
        event = self.events[alarm_ids.pop()] if alarm_ids else defaultdict(list)

        def take(*fields):
            return [mode[field] for mode in own for field in fields]

        return {
            "Mode": take("frequency_hz") + event["Frequency"],
            "Frequency, Hz": [*take("frequency_hz", "frequency_std_hz"), *event["Frequency"], 1e-3],
            "Damping, %": [
                *take("damping_ratio_pct", "damping_ratio_std_pct"),
                *event["Damping"],
                0.1,
            ],
            "Seen": [*take("time")[:1], *take("time")[-1:], len(own)],
            "Largest amplitude": [size["amplitude"] for size in take("measured") if size]
            + event["Peak"],
            "Alarm priority": event["Frequency"],
        }

    def in_shapes(self, place, _, *cells):
        if not place.figure:
            return {}
        hz, *_, time_s = list_numbers(place.figure)
        unit = re.search(r"signals in (\w+)", place.figure)[1]
        during = [mode for mode in self.modes if time_s.is_among([mode["time"]])]
        mode = min(during, key=lambda mode: abs(mode["frequency_hz"] - hz.value))
        shape = sorted(
            (e for e in mode["shape"] if e["unit"] == unit), key=lambda e: -e["amplitude"]
        )
        gains = [1.0]
        if size := mode["measured"]:  # the shape is scaled to that, or to the peak close by
            (own,) = (
                e
                for e in mode["shape"]
                if (e["pmu"], e["channel"]) == (size["pmu"], size["channel"])
            )
            tops = [size["amplitude"], *self.collect("Peak")]
            gains = [top / own["amplitude"] for top in tops if top < 1.12 * size["amplitude"]]
        rows = [(n, e) for n, e in enumerate(shape, 1) if f"{e['pmu']} {e['channel']}" in cells]
        turns = [entry["phase_deg"] - shape[0]["phase_deg"] for _, entry in rows]
        return {
            "caption": [*self.list_frequencies(), len(shape), mode["time"]],
            "#": [n for n, _ in rows],
            "Amplitude": [gain * entry["amplitude"] for _, entry in rows for gain in gains],
            "Phase": [turn + whole for turn in turns for whole in (-360, 0, 360)],
        }

    def in_ambient(self, place, mode_id, *cells):
        ambient = [mode for mode in self.modes if mode["kind"] == "ambient"]
        if self.is_long:
            return self.in_lasting_modes(ambient)
        if "signals in" in place.figure:
            return self.in_shapes(place, mode_id, *cells)
        unlisted = range(len({mode["mode_id"] for mode in ambient}))
        if not (own := [mode for mode in ambient if mode["mode_id"] == mode_id]):
            return {"p": [1200, *unlisted]}
        last, dampings = own[-1], [mode["damping_ratio_pct"] for mode in own]
        return {
            "Mode": [mode["frequency_hz"] for mode in own],
            "Last frequency, Hz": [last["frequency_hz"], last["frequency_std_hz"]],
            "Last damping, %": [last["damping_ratio_pct"], last["damping_ratio_std_pct"]],
            "Range, %": [min(dampings), max(dampings)],
            "Seen": [own[0]["time"], last["time"]],
            "Typical size": [last["shape"][0]["amplitude"]],
        }

    def in_lasting_modes(self, ambient):
        hours, days = [], [START_S, START_S + 86_400]
        for truth in TYPICAL_AMBIENT:
            by_hour = defaultdict(list)
            for mode in ambient:
                if abs(mode["frequency_hz"] / truth.frequency_hz - 1) < 0.1:
                    by_hour[(mode["time"] - 1) // 3600].append(mode["damping_ratio_pct"])
            hours += [list(map(np.mean, by_hour.values()))] if by_hour else []
        hz = [mode["frequency_hz"] for mode in ambient]
        medians = list(map(np.median, hours))
        return {
            "p": [1200],
            "h3": hz,
            "Mode": hz,
            **_HOUR_HEADINGS,
            "heading 2": [80],
            "hour ": days,
            "Median damping": medians,
            "Middle 80% of hours": np.ravel([np.percentile(own, [10, 90]) for own in hours]),
            "Lowest hour": [*map(min, hours), *days, 0],
            "Hours seen": list(map(len, hours)),
        } | {f"hour {own}": [*np.concatenate(hours), *medians] for own in ("00", "22", "Day")}

    def in_events(self, place, alarm_id, *_):
        return self.events.get(alarm_id, {})

    def in_alarms(self, place, alarm_id, *cells):
        if alarm_id not in self.events:
            return {"p": [5, 3], "Time": range(max(map(len, self.records.alarms.values())))}
        steps = [step for step in self.records.alarms[alarm_id] if step["message"] in cells]
        steps = [s for s in steps if next(list_numbers(cells[1])).is_among([s["time"]])]
        if not steps:
            return self.events[alarm_id]
        return {
            "#": self.events[alarm_id]["#"],
            "Time": [steps[0]["time"]],
            "Peak so far": [steps[0]["peak"]["amplitude"]],
            "Damping": [steps[0]["damping_ratio_pct"]],
            "Message": read_numbers([steps[0]["message"]], self.names),
        }

    def in_calendar(self, place, _, *cells):
        if not re.fullmatch(r"hour \d\d", place.label):
            return _HOUR_HEADINGS | {"hour ": [START_S, START_S + 86_400]}
        start = round(next(list_numbers(cells[0])).value) + 3600 * int(place.label[-2:])
        hour = range(start, min(start + 3600, self.windows.stop))
        start_up_s = self.records.count_unjudged_s(hour[:15]) * (start == START_S)
        return {
            place.label: [
                sum(round(time_s) in hour for time_s in self.collect("Raised")),
                start_up_s,
                self.records.count_unjudged_s(hour) - start_up_s,
                sum(run["status"]["assessing"] for _, run in self.records.list_seconds(hour)),
                3600 - len(hour),
            ]
        }

    def in_notices(self, place, _, *cells):
        own = [
            (times, text)
            for (_, pmu), (times, text) in self.notices.items()
            if {pmu, text} <= {*cells}
        ]
        if not own:
            return {}
        ((times, text),) = own
        starts = [time_s for time_s in times if time_s - 1 not in times]
        words = read_numbers([text], self.names)
        return {
            "Time": starts + [time_s for time_s in times if time_s + 1 not in times],
            "First": times[:1],
            "Times": [len(starts)],
            "In all": [len(times)],
            "Message": words,
            "Latest message": words,
        }

    def in_quality(self, place, _, *cells):
        lost = {block.pmu: np.isnan(block.values) for block in self.blocks}
        if not (cells and cells[0] in lost):
            complete = sum(not own.any() for own in lost.values())
            return {
                "p": [100 * np.mean(list(lost.values())), complete, len(lost)],
                "li": [*read_numbers(self.recording.notes, self.names), self.gap_s / 86_400],
            }
        if not self.is_long:
            own = lost[cells[0]]
            return {
                "Missing": [100 * own.mean()],
                "Gaps": [1],
                "Longest gap": [own[0].sum() / self.blocks[0].rate_hz],
                "Empty channels": [own.all(axis=1).sum(), len(own)],
            }
        health = np.full(len(self.windows), "silent", object)
        for time_s, run in self.records.list_seconds(self.windows):
            health[time_s - 1 - START_S] = run["troubled"].get(cells[0], "good")
        health[health == "sparse"] = "gappy"
        is_out = (health == "silent") | (health == "frozen")
        outages = np.diff(np.flatnonzero(np.diff(is_out, prepend=False, append=False)))[::2]
        shares = {
            k: 100 * np.mean(health == k.lower()) for k in ("Good", "Gappy", "Frozen", "Silent")
        }
        return {
            key: [share, 0.01] if 0 < share < 0.01 else [share] for key, share in shares.items()
        } | {
            "Outages": [len(outages)],
            "Longest": [max(outages)],
        }
