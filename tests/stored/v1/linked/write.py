"""The script with which release b40d3eb wrote the files beside it. Never write them again.

    python tests/stored/v1/linked/write.py NEW_FOLDER

All data is synthetic. Three sites stand in a line, and the first link shares measurements. When
they save, a 1.2 Hz swing has an alarm and a band alert, a 0.4 Hz mode has an ambient alert, and a
2.1 Hz swing has not yet lasted long enough for an alarm. Some counters are never above zero at the
same time, so `counters.bin` is the first site's state with each of them set to a number of its own.
"""

import subprocess
import sys
from pathlib import Path

import msgspec
from msgspec.structs import replace

from modewatch.connectors.assembler import Assembler
from modewatch.connectors.kafka.intake import IntakeState
from modewatch.estimation.records import node_record
from modewatch.estimation.simulation import AmbientMode, Event, Scenario, Slide, simulate
from modewatch.estimation.site import SiteState
from modewatch.pipelines.publish import in_time_order
from modewatch.pipelines.site import choose_site
from modewatch.pipelines.site_store import SavedSite, SiteStore
from modewatch.schemas import avro
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.records import DeadLetter, Heartbeat
from modewatch.schemas.reports import LinkStatus
from modewatch.schemas.sample_record import Sample, SampleChannel
from modewatch.schemas.settings import load_settings
from modewatch.transforms.ordered import Cell

SAVED_AT_S, END_S = 402, 900
SCENARIO = Scenario(
    pmus=4,
    rate_hz=10,
    duration_s=END_S,
    channels="phasors",
    ambient=(AmbientMode(0.4, 1.5, 0.002, 4, (1, 0.8, -0.7, -0.9), (Slide(420, 430, 12),)),),
    events=(
        Event(1.2, 0, 350, 430, 0.04, 80, (1, -0.8, 0.7j, 0.6)),
        Event(2.1, 0, 391, 430, 0.02, 40, (0.7, 1, -0.9, 0.8)),
    ),
)
CHOICES = """
sites = [
  {name = "east", pmus = ["PMU-001", "PMU-002"]},
  {name = "middle", pmus = ["PMU-003"]},
  {name = "west", pmus = ["PMU-004"], kafka = {bootstrap = "west.example:9092"}},
]
links = [{between = ["east", "middle"], share = "measurements"}, {between = ["middle", "west"]}]
known_modes = [{name = "East-West", frequency_hz = 0.4}]
alarms = {floors = 20}
ambient = {span_s = 240, least_s = 120, hold_s = 30, sureness = 1.5}
bands = {thresholds = {MW = [0, 0, 15, 0]}}
"""
FEED = "cluster pmu.samples"


class Site:
    """One site from its sample records on, with all that it has published."""

    def __init__(self, name, settings, intake, state):
        self.monitor, self.intake, self.state = choose_site(settings, name), intake, state
        self.pmus = frozenset(self.monitor.graph.nodes)
        self.assembler = Assembler(intake.assembly, settings, self.pmus)
        self.alarms, self.latest = [], {}

    def receive(self, records):
        for frames in records:
            if frames.source.pmu in self.pmus:
                self.assembler.add(frames)

    def conclude(self, reports, shared):
        self.state, ending = self.monitor.conclude(self.state, self.seen.views, reports, shared)
        (self.findings,) = ending.findings
        self.alarms += self.findings.alarms
        nodes = [node_record(node, self.monitor.graph) for node in self.seen.nodes]
        for record in (*self.findings.records(), *self.closed.statuses, *nodes):
            self.latest[type(record)] = replace(record, site=self.monitor.name)


def go_on(sites, settings, start_s, end_s):
    """Send the sites those seconds of the scenario, and pass on their reports at once."""
    blocks = [block.during(range(start_s, end_s)) for block in simulate(SCENARIO)]
    for _, records in in_time_order(blocks, 1):
        for site in sites.values():
            site.receive(records)
        for windows in zip(*(list(s.assembler.close()) for s in sites.values()), strict=True):
            for site, closed in zip(sites.values(), windows, strict=True):
                site.closed = closed
                site.state, site.seen = site.monitor.observe(site.state, closed.feed)
            for name, site in sites.items():
                reports, shared = [], {}
                for link in (link for link in settings.links if name in link.between):
                    (other,) = set(link.between) - {name}
                    reports.append(avro.decode(avro.encode(sites[other].seen.report)))
                    if link.share == "measurements":
                        shared[other] = [*site.closed.feed.blocks, *sites[other].closed.feed.blocks]
                site.conclude(reports, shared)


def disturb_the_intake(site):
    """Send frames late, twice, and with other values, in a different number for each PMU."""
    first, second = simulate(SCENARIO)[:2]
    for block, late, repeated, clashing in (first, 3, 5, 1), (second, 4, 7, 0):
        lately = block.during(range(SAVED_AT_S - 5, SAVED_AT_S))
        sent = [frames for _, (frames,) in in_time_order([lately], 1)]
        others = [replace(frames, data=sent[0].data) for frames in sent[::-1][:clashing]]
        site.receive([*sent[:late], *sent[-repeated:], *others])
    site.intake.dead_letters = 2
    site.intake.stamps = {0: 1_700_000_000_123, 1: 1_700_000_000_456}


def number_the_counters(saved):
    intake = unpack(pack(saved.intake), IntakeState)
    intake.span, intake.silences, intake.ended = (11, 12), 1, True
    assembly = intake.assembly
    assembly.pmus["PMU-001"] = replace(assembly.pmus["PMU-001"], silent_s=13, still_s=14, fault="x")
    clock = assembly.clock
    clock.time_s, clock.odometer_s, clock.moved_at_s, clock.quorum = 15.5, 16.5, 17.5, 18
    times = {"start_s": 19.5, "time_s": 20.5, "odometer_s": 21.5, "steady_s": 22.5}
    clock.claims["PMU-001"] = replace(clock.claims["PMU-001"], **times, distrusted=True)

    network = saved.site.networks["east"]
    alarm, suspect = network.book.alarms[0], network.book.suspects[0]
    tally = replace(alarm.evidence.tallies[0], energy=23.5, turnover=24.5, exchange=25.5)
    evidence = replace(alarm.evidence, tallies=(tally,), harmonic_s=26, constant_cycles=27.5)
    evidence = replace(evidence, ambient_pct=28.5, age_s=29, unsettled={"PMU-002": 30})
    alarm = replace(alarm, told_strength=31.5, worse_s=32, better_s=33, absent_s=34, untold_s=35)
    alarm = replace(alarm, blind=True, evidence=evidence)
    suspect = replace(suspect, low_s=36, steady_s=37, peak_strength=38.5, missed_s=39)
    track = next(track for track in network.tracks if track.ambient)
    ambient = replace(track.ambient, unseen_s=40, sightings=41)
    track = replace(track, seen_s=42, unseen_s=43, ambient=ambient)
    alerts = {name: replace(a, run=44 + i) for i, (name, a) in enumerate(network.alerts.items())}
    covariances = replace(network.meter.covariances, chunks=50, wary=False, steady=True)
    network = replace(
        network,
        tracks=(track,),
        book=replace(network.book, alarms=(alarm,), suspects=(suspect,)),
        meter=replace(network.meter, calm_s=51.5, covariances=covariances),
        alerts=alerts,
    )
    return SavedSite(intake, SiteState(networks={"east": network}), [], 52.5)


def make_messages(site):
    channels = SampleChannel("f", "frequency", "Hz"), SampleChannel("P", "active_power", "MW", "N")
    counts = {"frames": 8040, "late_frames": 7, "repeated_frames": 12, "dead_letters": 2}
    place = {"topic": "pmu.samples", "partition": 1, "offset": 4567}
    sample = {"time": 401.9, "clock_ok": False, "stat": 8192, "time_quality": 5}
    made = (
        Sample(pmu="PMU-001", rate_hz=10.0, channels=channels, values=(60.01, 412.5), **sample),
        Heartbeat(time=400.0, wall_time=1.7e9, feed="silent", backlog_records=9, **counts),
        DeadLetter(**place, reason="not Avro", key=b"PMU-009", value=b"\xff{}", site="east"),
        LinkStatus(time=400.0, site="east", other="middle", status="late", detail="by 2 s"),
        site.seen.report,
    )
    found = site.latest | {type(record): record for record in made}
    return {name: found[kind] for name, kind in avro.RECORD_TYPES.items()}


def write_with_commands(folder):
    def run(*words):
        command = [Path(sys.executable).with_name("modewatch"), *words]
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout

    fleet = "--pmus=4", "--rate=10", "--signals=frequency", "--ambient=none", "--duration=30"
    run("simulate", *fleet, "--mode=0.7:1:8", "--out=recording.csv")
    (folder / "choices.toml").write_text(CHOICES)
    (folder / "modewatch.toml").write_bytes(run("init", "recording.csv", "--config=choices.toml"))
    run("replay", "recording.csv", "--out=output")
    (folder / "output/estimate.json").write_bytes(run("estimate", "recording.csv", "--json"))
    (folder / "choices.toml").unlink()
    (folder / "recording.truth.json").unlink()
    (folder / "output/report.html").unlink()  # megabytes, and only a browser opens it


def write(folder):
    (folder / "messages").mkdir(parents=True)
    write_with_commands(folder)
    settings = load_settings(folder / "modewatch.toml")
    sites = {
        site.name: Site(site.name, settings, IntakeState({0: 1234, 1: 5678}), SiteState())
        for site in settings.sites
    }
    go_on(sites, settings, 0, SAVED_AT_S)
    east = sites["east"]
    disturb_the_intake(east)

    saved = {}
    for name, site in sites.items():
        saved[name] = SavedSite(site.intake, site.state, site.alarms, 1.7e9)
        store = SiteStore(folder, name, FEED)
        store.save(saved[name])
        store.settle()

    due, network = east.closed.feed.stop, east.state.networks["east"]
    stored = {
        "counters": number_the_counters(saved["east"]),
        "node-cell": Cell(due, east.state.nodes["PMU-001"], due + 3),
        "network-snapshot": Snapshot("network", "east", due, pack(network), ("node/PMU-001",)),
        "estimate": east.seen.nodes[0],
        "view": east.seen.views[0],
        "findings": east.findings,
    }
    for name, value in stored.items():
        (folder / f"{name}.bin").write_bytes(pack(value))
    values = {}
    for name, record in make_messages(east).items():
        (folder / f"messages/{name}.avro").write_bytes(message := avro.encode(record))
        values[name] = avro.decode(message)  # a site's report keeps only single precision
    (folder / "messages/values.json").write_bytes(msgspec.json.encode(values) + b"\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
