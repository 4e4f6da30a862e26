"""Bytes that format version 1 saved must open, and go on, in every later release.

They hold a synthetic fleet in the middle of an alarm. Never write them again: for a new version,
add a folder. `python tests/promises/test_stored_state.py FOLDER` writes one.
"""

import sys
from pathlib import Path

import pytest

from modewatch.connectors.intake.assembler import Assembler
from modewatch.connectors.intake.state import IntakeState
from modewatch.estimation.monitor.network_state import NetworkState
from modewatch.estimation.node.state import NodeState
from modewatch.estimation.simulation import TYPICAL_AMBIENT, Event, Scenario, simulate
from modewatch.estimation.site.step import SiteState
from modewatch.pipelines.publish import in_time_order
from modewatch.pipelines.site import choose_site
from modewatch.pipelines.site_store import SavedSite
from modewatch.schemas.checkpoint import Snapshot
from modewatch.schemas.estimates import NetworkView, NodeEstimate
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings
from modewatch.transforms.ordered import Cell

FOLDER = Path(__file__).parents[1] / "stored/v1"
SCENARIO = Scenario(
    pmus=2,
    rate_hz=10,
    duration_s=420,
    channels="phasors",
    ambient=TYPICAL_AMBIENT,
    events=(Event(1.2, 0, 330, 370),),
)
SETTINGS = Settings(graph={"pmus": SCENARIO.pmu_names, "concentrators": {"both": ["*"]}})
SAVED_AT_S = 355


def go_on(intake, state, start_s, end_s):
    site, alarms = choose_site(SETTINGS, None), []
    assembler = Assembler(intake.assembly, SETTINGS, frozenset(SCENARIO.pmu_names))
    blocks = [block.during(range(start_s, end_s)) for block in simulate(SCENARIO)]
    for _, records in in_time_order(blocks, 1):
        for frames in records:
            assembler.add(frames)
        for closed in assembler.close():
            state, seen = site.observe(state, closed.feed)
            state, conclusion = site.conclude(state, seen.views)
            alarms += conclusion.findings[0].alarms
            feed = closed.feed
    return state, alarms, feed, seen


def write(folder):
    intake = IntakeState({0: 123})
    state, alarms, feed, seen = go_on(intake, SiteState(), 0, SAVED_AT_S)
    stored = {
        "site": SavedSite(intake, state, alarms, 1.7e9),
        "intake": Snapshot("intake", "", feed.stop, pack(intake), ("node/both", "network/grid")),
        "node": Cell(feed.stop, state.nodes["both"]),
        "network": Cell(feed.stop, state.networks["grid"]),
        "feed": feed,
        "estimate": seen.nodes[0],
        "view": seen.views[0],
    }
    folder.mkdir(parents=True)
    for name, value in stored.items():
        (folder / f"{name}.bin").write_bytes(pack(value))


def read(name, kind):
    return unpack((FOLDER / f"{name}.bin").read_bytes(), kind)


def as_a_pipeline_saved_it():
    nodes = {"both": read("node", Cell[NodeState]).state}
    networks = {"grid": read("network", Cell[NetworkState]).state}
    return unpack(read("intake", Snapshot).state, IntakeState), SiteState(nodes, networks)


def as_a_site_saved_it():
    saved = read("site", SavedSite)
    return saved.intake, saved.site


@pytest.mark.parametrize("restore", [as_a_pipeline_saved_it, as_a_site_saved_it])
def test_the_stored_alarm_goes_on_and_clears_under_its_id(restore):
    intake, state = restore()
    raised = read("site", SavedSite).outbox[0]
    assert (intake.offsets, raised.state) == ({0: 123}, "raised")
    _, _, _, seen = go_on(*restore(), SAVED_AT_S, SAVED_AT_S + 1)
    assert seen.views[0].modes[-1].estimate.frequency_hz == pytest.approx(1.2, abs=0.005)
    _, alarms, _, _ = go_on(intake, state, SAVED_AT_S, 420)
    assert {alarm.alarm_id for alarm in alarms} == {raised.alarm_id}
    assert (alarms[-1].state, alarms[-1].reason) == ("cleared", "faded")


def test_elements_that_a_checkpoint_can_hold():
    feed, estimate, view = (
        read("feed", Feed),
        read("estimate", NodeEstimate),
        read("view", NetworkView),
    )
    assert feed.start == estimate.window == view.window == SAVED_AT_S - 3
    assert feed.blocks[0].values.shape == (5, 10)
    assert view.modes[-1].estimate.frequency_hz == pytest.approx(1.2, abs=0.005)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
