"""Readers that share a topic's partitions. All data is synthetic."""

import numpy as np
from msgspec.structs import replace

from modewatch.connectors.intake.assembler import Assembler, Assembly, ClosedWindow
from modewatch.connectors.intake.shares import join_parts, take_share
from modewatch.connectors.intake.state import IntakeState
from modewatch.estimation.simulation import Scenario, simulate
from modewatch.pipelines.publish import in_time_order
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings

BLOCKS = simulate(Scenario(pmus=4, rate_hz=10, duration_s=30))
PMUS = [block.pmu for block in BLOCKS]
FLEET = frozenset([*PMUS, "absent"])


def read(states, start_s, end_s):
    """Each PMU has a partition of its own. Return the windows as the readers close them."""
    parts, cut = {}, [block.during(range(start_s, end_s + 1)) for block in BLOCKS]
    for state in states:
        assembler = Assembler(state.assembly, Settings(), FLEET)
        for time_s, records in in_time_order(cut):
            for frames in records if start_s + 0.5 <= time_s < end_s + 0.5 else ():
                if state.reads(partition := PMUS.index(frames.source.pmu)):
                    assembler.add(frames)
                    state.offsets[partition] = frames.first_frame + 1
            for closed in assembler.close():
                heard = tuple(block for block in closed.feed.blocks if block.channels)
                part = ClosedWindow(replace(closed.feed, blocks=heard), closed.statuses)
                parts.setdefault(closed.feed.start, []).append(part)
    return [join_parts(parts[window]) for window in sorted(parts)]


def test_the_number_of_readers_may_change_in_the_middle_of_a_window():
    states, windows = [IntakeState({}, Assembly())], []
    for readers, start_s in [(2, 0), (3, 10), (1, 20)]:
        states = [take_share(states, reader, readers) for reader in range(readers)]
        windows += read(states, start_s, start_s + 9 + (start_s < 20))
    for closed in windows[1:]:
        span = range(closed.feed.start, closed.feed.stop)
        assert all(
            np.array_equal(got.values, sent.during(span).values)
            for got, sent in zip(closed.feed.blocks, BLOCKS, strict=True)
        )
    assert [closed.feed.start for closed in windows] == list(range(28))
    assert states[0].offsets == dict.fromkeys(range(4), 295)
    assert states[0].assembly.frames == 4 * 290


def test_a_pmu_is_silent_only_if_no_reader_hears_it():
    states = [take_share([IntakeState({})], reader, 2) for reader in range(2)]
    statuses = [status for closed in read(states, 0, 25)[1:] for status in closed.statuses]
    assert {(status.pmu, status.status) for status in statuses} == {
        *((pmu, "good") for pmu in PMUS),
        ("absent", "silent"),
    }


def test_frames_that_came_through_two_readers_are_joined():
    whole = BLOCKS[0].during(range(1))
    halves = [np.where(np.arange(10) % 2 == k, whole.values, np.nan) for k in range(2)]
    parts = [ClosedWindow(Feed(0, 1, (replace(whole, values=half),)), []) for half in halves]
    (block,) = join_parts(parts).feed.blocks
    assert np.array_equal(block.values, whole.values)
