"""Run in release b40d3eb, this wrote the state of 84 synthetic PMUs in the middle of an alarm.

That release put three PMUs in each node. Never write the file again.
"""

import lzma
from pathlib import Path

from modewatch.estimation.simulation import TYPICAL_AMBIENT, Event, Scenario, simulate
from modewatch.pipelines.site import SiteState, choose_site
from modewatch.schemas.packing import pack
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings

PATH = Path(__file__).with_name("site-state.xz")
SAVED_AT_S, SWING_ENDS_S, END_S = 40, 90, 125
# Only three PMUs see the swing, so no distant node can stand in for theirs.
SHAPE = tuple({39: 0.5, 40: 1.0, 41: 0.5}.get(index, 0.0) for index in range(84))
SCENARIO = Scenario(
    pmus=84,
    rate_hz=5,
    duration_s=END_S,
    ambient=TYPICAL_AMBIENT,
    events=(Event(1.2, 0, 20, SWING_ENDS_S, shape=SHAPE),),
)


def go_on(state, blocks, start_s, end_s):
    """Return the last state, the alarm records, and the nodes' estimates."""
    site = choose_site(Settings(graph={"pmus": [block.pmu for block in blocks]}), None)
    alarms, estimates = [], []
    for window in range(start_s, end_s):
        held = tuple(block.during(range(window, window + 1)) for block in blocks)
        state, seen = site.observe(state, Feed(window, window + 1, held))
        state, conclusion = site.conclude(state, seen.views)
        alarms += conclusion.findings[0].alarms
        estimates += seen.nodes
    return state, alarms, estimates


if __name__ == "__main__":
    with PATH.open("xb") as file:
        file.write(lzma.compress(pack(go_on(SiteState(), simulate(SCENARIO), 0, SAVED_AT_S)[0])))
