from unittest.mock import Mock

from modewatch.estimation.graph import build_graph
from modewatch.estimation.simulation import Scenario, simulate
from modewatch.schemas.checkpoint import Checkpoint
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings
from modewatch.transforms.filtering import FilterNodeFn


def test_a_window_fetches_the_state_once_and_only_the_first_sets_the_expiry():
    (block,) = simulate(Scenario(pmus=1, duration_s=3))
    settings = Settings()
    step = FilterNodeFn(
        build_graph([block.pmu], settings.graph), settings, Checkpoint(0), None, True
    )
    value, expiry = Mock(), Mock()
    value.read.return_value = None
    for window in range(3):
        feed = Feed(window, window + 1, (block.during(range(window, window + 1)),))
        (estimate,) = step.process((block.pmu, feed), value, Mock(), Mock(), expiry)
        assert estimate.value.window == window
        value.read.return_value = value.write.call_args.args[0]
    assert value.read.call_count == 3
    assert expiry.set.call_count == 1
