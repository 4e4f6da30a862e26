"""Take every number that a report shows, and work out from a replay's files what it may be.

Nothing here uses the report's code. A number is found if one of the values that belong in its
place rounds to it, so a number in a place that is not listed here is never found.
"""

import json
import re
from collections import defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

# In the browser, this gives each table cell, each labelled fact, and each other block of text.
_LIST_PLACES = """() => {
  const main = document.querySelector("main"), places = [];
  main.querySelectorAll(".chart, .saving, noscript").forEach((element) => element.remove());
  const take = (element, label, row = "", text = element.textContent) => {
    const figure = element.closest("figure")?.querySelector(".caption")?.textContent ?? "";
    places.push([element.closest("section")?.id ?? "header", label, row, figure, text]);
  };
  for (const cell of main.querySelectorAll("td, th")) {
    const row = cell.parentElement, table = cell.closest("table");
    const label = cell.closest("thead") ? "heading" : table.tHead.rows[0].cells[cell.cellIndex].textContent;
    const key = [row.querySelector("[title]")?.title, ...[...row.cells].map((own) => own.textContent)];
    take(cell, table.matches(".hours") ? `hour ${label}` : label, key.join("|"), cell.dataset.csv);
  }
  main.querySelectorAll("dl div").forEach((fact) => take(fact.lastChild, fact.firstChild.textContent));
  main.querySelectorAll("table, dl").forEach((element) => element.remove());
  const blocks = [...main.querySelectorAll("h1, h2, h3, p, li, footer")];
  blocks.forEach((block) => take(block, block.matches(".caption") ? "caption" : block.localName));
  blocks.forEach((block) => block.remove());
  take(main, "anything else");
  return places;
}"""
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
    return [Place(*place) for place in page.evaluate(_LIST_PLACES)]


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
