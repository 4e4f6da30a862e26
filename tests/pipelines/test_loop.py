"""The plain loop runs on a source, a sink and a store that are all in memory. Data is synthetic."""

import subprocess
import sys

from direct import monitor
from msgspec.structs import replace
from sites import feed_of

from modewatch.connectors.intake.assembler import ClosedWindow
from modewatch.connectors.intake.state import IntakeState
from modewatch.estimation.simulation import Event, Scenario, simulate
from modewatch.estimation.site.step import SiteState
from modewatch.pipelines.loop import Loop
from modewatch.pipelines.site import choose_site
from modewatch.pipelines.site_store import SavedSite
from modewatch.schemas.packing import pack, unpack
from modewatch.schemas.records import AlarmRecord
from modewatch.schemas.settings import Settings

BLOCKS = simulate(Scenario(pmus=3, duration_s=100, events=(Event(0.8, 0.0, 20, 55),)))
SETTINGS = Settings(graph={"pmus": [b.pmu for b in BLOCKS]}, exchange={"feedback": False})


class Memory:
    """A source, a sink and a store. Its place in the stream is the next window."""

    def __init__(self):
        self.sent, self.delivered = [], []
        self.stored = pack(SavedSite(IntakeState({0: 0}), SiteState(), [], 0.0))

    def run(self, until_s):
        saved = unpack(self.stored, SavedSite)
        self.state = saved.intake
        loop = Loop(choose_site(SETTINGS, None), saved, self, self, self)
        loop.run(lambda: self.state.offsets[0] == until_s)

    def poll(self, timeout_s):
        self.state.offsets[0] += 1
        yield ClosedWindow(feed_of(BLOCKS, self.state.offsets[0] - 1), [])

    def send(self, record):
        self.sent.append(record)

    def flush(self):
        self.delivered, self.sent = self.delivered + self.sent, []

    def save(self, saved):
        assert not self.sent
        self.stored = pack(saved)

    def settle(self):
        pass


def test_a_loop_that_is_stopped_during_an_alarm_gives_the_records_of_one_run():
    memory = Memory()
    memory.run(until_s=47)
    assert any(isinstance(record, AlarmRecord) for record in memory.delivered)
    memory.run(until_s=100)
    alarms = [replace(r, site=None) for r in memory.delivered if isinstance(r, AlarmRecord)]
    assert alarms == monitor(BLOCKS, SETTINGS).alarms
    assert alarms[-1].state == "cleared"


def test_the_loop_loads_no_kafka_client():
    code = "import sys, modewatch.pipelines.loop; sys.exit('confluent_kafka' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
