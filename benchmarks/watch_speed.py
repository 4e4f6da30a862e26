"""Does `watch` follow 500 PMUs at 30 frames/s, and does its log answer with 100,000 events?

Ten synthetic concentrators send full phasors in real time, with an oscillation every 90 s. The
recorder is on, the log already has the events, and headless Chromium shows the page throughout. All
of them share the machine. An alarm's delay runs from the end of its window's grace period to the
frame after its card is in the page. The peer for the log is /livez on the same server, which does
no work. Linux only.
"""

import argparse
import re
import shutil
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

import pyarrow.parquet as pq
from dashboard_speed import WATCH
from dashboards import Script, address_of, chromium, get, post
from gateway_speed import usage
from live import Live
from verdicts import judge

from modewatch.connectors.events.event import Action, gather_events
from modewatch.connectors.events.log import LOG_FILE, EventLog, EventRow
from modewatch.schemas.records import Peak, Source

RATE_HZ, FIRST_S, EVERY_S, OSCILLATION_S = 30, 60, 90, 25
FREQUENCIES_HZ = 0.7, 1.2, 0.52, 1.7, 0.9, 2.3, 1.45, 0.6, 1.05, 2.0


def list_past_events(count):
    for n in range(count):
        script = Script([f"PMU-{(n + k) % 500:03}" for k in range(2)], time_s=1.6e9 + 600 * n)
        sources = tuple(Source(f"PMU-{(n + k) % 500:03}", "P", "at", 0.2) for k in range(5))
        peak = Peak(script.pmus[0], "P", 20, "MW")
        alarm = script.raise_alarm(0.2 + n % 180 / 100, sources=sources, peak=peak, cause="forced")
        script.time_s = alarm.time + 60
        (event,) = gather_events([alarm, script.clear(alarm)], {})
        event.actions = [Action("acknowledged", "operator", f"ticket {n}", script.time_s, "medium")]
        yield EventRow.of(event)


def time_log(url):
    (oldest,) = get(f"{url}api/events?until={1.6e9 + 1}")[1]
    action = {"alarm_id": oldest["alarm_id"], "by": "operator"}
    asks = {
        "/livez": lambda: get(f"{url}livez"),
        "the newest 1,000": lambda: get(f"{url}api/events"),
        "a search that finds nothing": lambda: get(f"{url}api/events?limit=100&q=forced+absent"),
        "a search that finds 200": lambda: get(f"{url}api/events?q=PMU-123+1.43"),
        "acknowledging the oldest": lambda: post(f"{url}api/acknowledge", action),
    }
    met, times_ms = [], {name: [] for name in asks}
    for _ in range(20):
        for name, ask in asks.items():
            began = time.perf_counter()
            assert ask()[0] == 200
            times_ms[name].append(1000 * (time.perf_counter() - began))
    peer_ms = statistics.median(times_ms.pop("/livez"))
    for name, own_ms in times_ms.items():
        median_ms = statistics.median(own_ms)
        usual = f"median {median_ms:.0f} ms, {median_ms / peer_ms:.0f} times /livez"
        met.append(judge(f"{name} ({usual}), longest of 20, ms", max(own_ms), most=200))
    began, lines = time.perf_counter(), get(f"{url}api/events.csv")[1].count("\n")
    print(f"  all {lines - 1:,} as CSV: {time.perf_counter() - began:.1f} s")
    return met


def read_metric(url, name):
    found = re.search(rf"^modewatch_{name}\S* (\S+)", get(f"{url}metrics")[1], re.M)
    return float(found[1]) if found else 0


def measure_memory_mb(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1000


def measure(live, browser, state, options):
    starts_s = range(FIRST_S, options.seconds - 60, EVERY_S)
    oscillations = [
        f"--mode={hz}:0:{s}:{s + OSCILLATION_S}"
        for hz, s in zip(FREQUENCIES_HZ, starts_s, strict=False)
    ]
    scenario = "--pmus", options.pmus, "--signals", "phasors", "--duration", options.seconds
    device = live.start(
        "simulate", "--serve=tcp", "--port=0", "--now", "--devices=10", *scenario, *oscillations
    )
    addresses = live.wait_until(lambda: re.findall(r"tcp://\S+", device.stdout), "devices")
    watch = live.start("watch", *addresses, "--port", 0, "--state", state)
    url, pid = address_of(live, watch), watch.process.pid
    page = browser.new_page(viewport={"width": 1920, "height": 1080})
    page.goto(url)
    page.evaluate(WATCH)
    live.wait_until(lambda: read_metric(url, "frames_total"), "frames")
    before_s, memory_mb = usage(pid)[0], []
    while device.process.poll() is None:
        page.wait_for_timeout(2000)
        memory_mb.append(measure_memory_mb(pid))
    cores = (usage(pid)[0] - before_s) / options.seconds
    page.wait_for_timeout(12_000)
    seen, events = page.evaluate("seen"), get(f"{url}api/events?since={time.time() - 86_400}")[1]
    page.close()
    delays_s = [seen[e["alarm_id"]] - e["start"] - live.settings.live.grace_s for e in events]
    third = len(memory_mb) // 3
    middle_mb, last_mb = map(statistics.median, (memory_mb[third:-third], memory_mb[-third:]))
    sent = options.pmus * RATE_HZ * options.seconds
    print(f"{options.pmus} PMUs for {options.seconds} s: {cores:.2f} cores, {last_mb:.0f} MB")
    print(
        f"  {len(oscillations)} oscillations, with delays in s of", *(f"{s:.2f}" for s in delays_s)
    )
    for event in events[::-1] if len(events) != len(oscillations) else ():
        times_s = (f"{(event[key] or 0) - events[-1]['start']:.0f}" for key in ("start", "end"))
        print(f"  {event['frequency_hz']:.3f} Hz, {event['cause']}, from", " to ".join(times_s))
    met = [
        judge(f"frames lost of {sent:,}", sent - read_metric(url, "frames_total"), most=0),
        judge("events", len(events), len(oscillations), len(oscillations)),
        judge("longest delay, s", max(delays_s), most=1),
        judge("memory in the last third over the middle one", last_mb / middle_mb, most=1.1),
    ]
    live.wait_until(lambda: len([*state.glob("events/*/report.html")]) == len(events), "reports")
    met += time_log(url)
    assert watch.stop() == 0
    files = list(state.glob("events/*/samples.parquet"))
    rows = sum(pq.read_metadata(file).num_rows for file in files)
    size = sum(file.stat().st_size for file in files) / (rows / RATE_HZ) / options.pmus
    print(f"  {len(files)} recordings of {rows / RATE_HZ:.0f} s in all, {size:.0f} B a PMU-second")
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=500)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--events", type=int, default=100_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, chromium(shutil.which("chromium")) as browser:
        (state := Path(folder, "state")).mkdir()
        with closing(EventLog(state / LOG_FILE)) as log:
            log.write(list_past_events(options.events))
        print(f"{options.events:,} events: {(state / LOG_FILE).stat().st_size / 1e6:.0f} MB")
        with Live("127.0.0.1:1", Path(folder)) as live:
            return not all(measure(live, browser, state, options))


if __name__ == "__main__":
    sys.exit(main())
