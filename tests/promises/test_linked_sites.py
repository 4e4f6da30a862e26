"""What release b40d3eb wrote for three linked sites opens whole, and goes on.

The data is synthetic: `tests/stored/v1/linked/write.py` says what it holds.
"""

import json
import math
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest
from stored.v1.linked.write import END_S, FEED, SAVED_AT_S, Site, go_on

from modewatch.connectors.recordings import read_recording
from modewatch.estimation.monitor.network_state import NetworkState
from modewatch.estimation.monitor.network_step import WindowRecords, step_network
from modewatch.estimation.network.diffusion import diffuse
from modewatch.estimation.network.merge import merge_network
from modewatch.estimation.node.bands import read_levels
from modewatch.estimation.node.state import NodeState, describe_making
from modewatch.estimation.numerics.conditioning import LEVEL
from modewatch.estimation.site.step import SiteState
from modewatch.pipelines.site import choose_site
from modewatch.pipelines.site_store import SavedSite, SiteStore
from modewatch.schemas import avro
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.estimates import NetworkView, NodeEstimate
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.records import AlarmRecord, BandRecord, ModeRecord
from modewatch.schemas.settings import load_settings
from modewatch.transforms.ordered import Cell

FOLDER = Path(__file__).parents[1] / "stored/v1/linked"
# The ids of each site's oscillation alarm, band alert and ambient alert.
OPEN = {
    "east": ["east/355/1.20Hz/362", "east/band-3/370/alert", "east/13/0.40Hz/170/alert"],
    "middle": ["middle/355/1.20Hz/362", "middle/band-3/370/alert", "middle/12/0.40Hz/200/alert"],
    "west": ["west/355/1.20Hz/362", "west/band-3/370/alert", "west/12/0.40Hz/170/alert"],
}


def read(name, kind):
    return unpack((FOLDER / f"{name}.bin").read_bytes(), kind)


def load(site):
    return SiteStore(FOLDER, site, FEED).load()


def near(*values):
    return pytest.approx(values, rel=1e-3)


def assert_holds(present, stored, place="it"):
    """Everything that was stored is there. What has been added since may be, too."""
    if isinstance(stored, dict):
        for key, part in stored.items():
            assert key in present, f"{place} lacks {key}"
            assert_holds(present[key], part, f"{place}.{key}")
    elif isinstance(stored, list):
        for now, part in zip(present, stored, strict=True):
            assert_holds(now, part, place)
    else:
        assert present == stored, place


def as_json(record):
    return json.loads(msgspec.json.encode(record))


def test_alarms_and_alerts_clear_under_their_ids_and_the_pending_alarm_is_raised():
    settings, saved = load_settings(FOLDER / "modewatch.toml"), {name: load(name) for name in OPEN}
    sites = {name: Site(name, settings, it.intake, it.site) for name, it in saved.items()}
    go_on(sites, settings, SAVED_AT_S, END_S)
    for name, site in sites.items():
        assert {alarm.alarm_id for alarm in saved[name].outbox} == set(OPEN[name])
        (raised,) = [alarm for alarm in site.alarms if alarm.state == "raised"]
        # Had its five seconds been forgotten, it would have to wait out all eight again.
        assert raised.mode_id == f"{name}/396/2.10Hz" and raised.time <= 404
        cleared = [alarm for alarm in site.alarms if alarm.state == "cleared"]
        assert sorted(a.alarm_id for a in cleared) == sorted([*OPEN[name], raised.alarm_id])
        assert min(alarm.time for alarm in cleared) > 430, "it cleared before the swings ended"
        assert site.findings.status.open_alarms == ()
        assert {alarm.version for alarm in site.alarms} == {2}


def test_the_intake():
    saved = load("east")
    intake, assembly = saved.intake, saved.intake.assembly
    assert (intake.offsets, intake.dead_letters, saved.wall_time) == ({0: 1234, 1: 5678}, 2, 1.7e9)
    assert intake.stamps == {0: 1_700_000_000_123, 1: 1_700_000_000_456}
    assert (assembly.next_window, assembly.frames) == (400, 8040)
    assert (assembly.late_frames, assembly.repeated_frames) == (7, 12)
    logs = [(log.late_frames, log.repeated_frames, log.told) for log in assembly.pmus.values()]
    assert logs == [(3, 5, "good"), (4, 7, "good")]
    (part,) = assembly.open[401]["PMU-001"]
    assert (list(part.frames), part.clashes) == (list(range(4010, 4020)), 1)
    assert (part.source.pmu, part.source.rate_hz, len(part.source.channels)) == ("PMU-001", 10, 5)


def test_what_a_site_knows_of_the_others():
    site = load("east").site
    assert [(peer.origin, peer.age_s) for peer in site.heard] == [("middle", 0), ("west", 1)]
    mode = site.heard[1].modes[1]
    assert (mode.frequency_hz, mode.strength, mode.novelty_db) == near(2.0997, 32.288, 53.98)
    assert site.owners == {"PMU-003": "middle", "PMU-004": "west"}
    assert (list(site.nodes), list(site.joint)) == (["PMU-001", "PMU-002"], ["middle"])
    members = [(member.pmu, member.own) for member in site.joint["middle"].groups[0].members]
    assert members == [("PMU-001", True), ("PMU-002", True), ("PMU-003", False)]


def test_a_node_in_beam_s_state():
    cell = read("node-cell", Cell[NodeState])
    assert pack(cell.state) == pack(load("east").site.nodes["PMU-001"])
    (group,) = cell.state.groups
    (rung,) = group.ladder  # the slower rungs start afresh
    bank, background, ekf = rung.bank, rung.bank.background, rung.bank.filter
    settings = load_settings(FOLDER / "modewatch.toml")
    assert cell.state.made_with == describe_making(["PMU-001"], settings)
    assert (cell.due, cell.wake, cell.state.next_window, group.rate_hz) == (400, 403, 400, 10)
    assert (bank.span, background.frames, background.age_s[0]) == (80, 120, 378)
    assert tuple(group.memory[:4, LEVEL]) == near(204.73, 0.024214, 497.78, 74.624)
    assert (bank.history[-1, -1], bank.white[-1], bank.R[-1]) == near(4.7421, 0.091958, 0.11971)
    assert (background.usual[-1, -1], background.noise[-1, -1]) == near(-2.982, 0.082641)
    assert tuple(ekf.theta) == near(7.5401, 6.3156e-4, 13.194, 3.0717e-4)
    assert (ekf.J[-1, -1], ekf.a[-1, -1], bank.borrowed[-1]) == near(267328, -5.4484, -1.5564e-4)
    assert (ekf.B[-1, -1, -1], ekf.V[-1, -1, -1]) == near(5.053e-3, 17.444)
    published = read("estimate", NodeEstimate).levels
    np.testing.assert_array_equal(read_levels(group.bands, 10.0), published)


def test_a_network_on_the_state_topic():
    snapshot = read("network-snapshot", Snapshot)
    assert (snapshot.name, snapshot.window) == ("network/east", 400)
    assert snapshot.expects == ("node/PMU-001",)
    network = unpack(snapshot.state, NetworkState)
    assert pack(network) == pack(load("east").site.networks["east"])
    assert [record.alarm_id for record in network.list_open()] == OPEN["east"]
    assert [
        (alarm.condition, bool(alarm.published), alarm.progress) for alarm in network.alarms
    ] == [
        ("oscillation", True, 0),
        ("oscillation", False, 5 / 8),
        ("band-energy", True, 0),
        ("ambient-damping", True, 0),
    ]
    assert tuple(track.frequency_hz for track in network.tracks) == near(0.4015, 1.2, 2.1)
    ambient, meter = network.tracks[0].ambient, network.meter
    assert (ambient.frequency_hz, ambient.damping_ratio_pct) == near(0.4015, 1.2809)
    assert [signal.channel.name for signal in meter.signals] == ["f", "P", "f", "P"]
    assert tuple(meter.floors) == near(0.0005, 1, 0.0005, 1)
    assert (meter.covariances.typical[0], meter.covariances.attendance[0]) == near(3.3421, 1)
    sums = meter.covariances.parts[3]
    assert (sums.products[0, 0, 0], sums.pairs[0], sums.length) == near(6746.5, 200, 300)
    assert meter.covariances.held.products[0, 0, 0] == pytest.approx(1718.221)


def test_each_counter_of_the_intake_has_its_own_number():
    intake = read("counters", SavedSite).intake
    assert (intake.span, intake.silences, intake.ended) == ((11, 12), 1, True)
    log, clock = intake.assembly.pmus["PMU-001"], intake.assembly.clock
    assert (log.silent_s, log.still_s, log.fault) == (13, 14, "x")
    assert (clock.time_s, clock.odometer_s, clock.moved_at_s) == (15.5, 16.5, 17.5)
    own = clock.claims["PMU-001"]
    assert (own.start_s, own.time_s, own.odometer_s, own.steady_s) == (19.5, 20.5, 21.5, 22.5)
    assert (clock.quorum, own.distrusted) == (18, True)


def test_each_counter_of_a_network_has_its_own_number():
    network = read("counters", SavedSite).site.networks["east"]
    (alarm, *alerts), (track,) = network.alarms, network.tracks
    swing, (line,) = alarm.swing, alarm.swing.lines
    assert (line.dissipating, line.gross, line.apparent) == (23.5, 24.5, 25.5)
    assert (swing.harmonic_s, swing.cycles, swing.ambient_pct) == (26, 27.5, 28.5)
    assert (swing.age_s, swing.unsettled) == (29, {"PMU-002": 30})
    assert (swing.peak_strength, swing.away_s, swing.alarmed, alarm.blind) == (31.5, 34, True, True)
    assert alarm.changes_s == {"worse": 32, "better": 33, "explanation": 35}
    assert (track.ambient.unseen_s, track.ambient.sightings) == (40, 41)
    assert (track.seen_s, track.unseen_s) == (42, 43)
    # These delays had run past their defaults, and each is left one step short of its end.
    assert [it.progress for it in (alarm, *alerts)] == [9 / 10, 1 / 2, 11 / 12]
    state = network.meter.covariances
    assert (state.chunks, state.wary, state.steady, network.meter.calm_s) == (50, False, True, 51.5)


def test_delays_under_way_and_an_unpublished_cause_are_carried_over():
    """The stored bytes are altered in memory, to hold what the recording did not reach."""
    saved = msgspec.msgpack.decode((FOLDER / "counters.bin").read_bytes()[1:])
    site = saved[SavedSite.__struct_fields__.index("site")]
    _, ((pending,), (opened,)), _, alerts = old = site[1]["east"]
    pending[0] = "another mode"
    opened[0]["cause"], opened[5] = "forced", 3
    band, ambient = alerts.values()
    band[1:], ambient[2] = [None, 1], 3
    alarm, pending, band, ambient = unpack(b"\1" + msgspec.msgpack.encode(old), NetworkState).alarms
    assert (alarm.record.cause, alarm.published.cause, alarm.progress) == ("forced", "unknown", 0.3)
    assert (pending.published, pending.progress) == (None, 7 / 8)
    assert (pending.swing.peak_strength, pending.swing.away_s) == (38.5, 39)
    assert (band.record.mode_id, band.published, band.progress) == ("east/band-3", None, 1 / 2)
    assert (ambient.published.alarm_id, ambient.progress) == (OPEN["east"][2], 3 / 12)


def test_elements_in_flight_go_through_the_steps_that_follow_them():
    settings = load_settings(FOLDER / "modewatch.toml")
    diffused = diffuse(read("estimate", NodeEstimate), (), settings.tracking)
    for view in merge_network("east", [diffused], settings.tracking), read("view", NetworkView):
        state = unpack(read("network-snapshot", Snapshot).state, NetworkState)
        _, records = step_network(state, view, settings)
        assert set(OPEN["east"]) <= set(records.status.open_alarms)
        assert "east/355/1.20Hz" in [mode.mode_id for mode in records.modes]
    for record in read("findings", WindowRecords).records():
        assert type(avro.decode(avro.encode(record))) is type(record)


def test_a_site_takes_the_report_of_a_neighbour_that_still_runs_the_release():
    report = avro.decode((FOLDER / "messages/site_report.avro").read_bytes())
    site = choose_site(load_settings(FOLDER / "modewatch.toml"), "middle")
    view = NetworkView("middle", int(report.time) - 1, (), {}, {})
    state, conclusion = site.conclude(SiteState(), [view], [report])
    assert not conclusion.refusals
    east = next(peer for peer in state.heard if peer.origin == "east")
    assert tuple(mode.frequency_hz for mode in east.modes) == near(1.2, 2.1)


def test_elements_that_a_checkpoint_can_hold():
    node, view = read("estimate", NodeEstimate), read("view", NetworkView)
    assert (node.node, node.window, node.activity) == ("PMU-001", 399, "tracking")
    assert (node.floors[0], node.sizes[0], node.slow[1, 0]) == near(0.10242, 204.73, 49.286)
    mode = node.modes[0]
    assert (mode.omega / math.tau, mode.sigma, mode.weight) == near(1.2, 6.5561e-4, 1989475)
    assert (mode.strength, mode.novelty_db, mode.phasors[2].imag) == near(79.836, 58.239, -79.814)
    assert (view.network, view.window, view.modes[0].pmus) == ("east", 399, ("PMU-001", "PMU-002"))
    flow = view.modes[0].flows[0]
    assert (flow.pmu, flow.channel) == ("PMU-001", "P")
    assert (flow.rate, flow.exchange, view.modes[0].std_per_s) == near(-0.019442, 9.5302, 3.1652e-4)
    records = read("findings", WindowRecords)
    assert (records.status.time, list(records.status.open_alarms)) == (400, OPEN["east"])
    assert [record.pmu for record in records.bands] == ["PMU-001", "PMU-002"]


def test_a_message_of_each_record_type():
    stored = json.loads((FOLDER / "messages/values.json").read_text())
    assert len(stored) == 11
    for name, values in stored.items():
        record = avro.decode((FOLDER / f"messages/{name}.avro").read_bytes())
        assert type(record) is avro.RECORD_TYPES[name]
        assert_holds(as_json(record), values, name)


def test_the_settings_file_that_init_wrote():
    path = FOLDER / "modewatch.toml"
    settings = load_settings(path)
    assert_holds(settings.model_dump(mode="json"), tomllib.loads(path.read_text(encoding="utf-8")))
    assert [link.share for link in settings.links] == ["measurements", "modes"]
    assert settings.kafka_of("west").bootstrap == "west.example:9092"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("modes.jsonl", ModeRecord),
        ("alarms.jsonl", AlarmRecord),
        ("bands.jsonl", BandRecord),
        ("estimate.json", list[ModeRecord]),
    ],
)
def test_output_files_open_as_the_present_records(name, kind):
    lines = (FOLDER / "output" / name).read_bytes().splitlines()
    assert lines
    for line in lines:
        assert_holds(as_json(msgspec.json.decode(line, type=kind)), json.loads(line), name)


def test_the_recording_that_simulate_wrote():
    blocks = read_recording([FOLDER / "recording.csv"]).blocks
    assert [(b.pmu, b.rate_hz) for b in blocks] == [(f"PMU-00{n}", 10) for n in (1, 2, 3, 4)]
    stored = np.loadtxt(FOLDER / "recording.csv", delimiter=",", skiprows=1)[:, 1:].T
    np.testing.assert_array_equal(np.vstack([block.values for block in blocks]), stored)
