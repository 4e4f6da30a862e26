"""A node is a PMU or a concentrator, and runs the reduced EKF on its neighbourhood's signals.

PMUs of different frame rates go to separate ladders, so no rate is changed to another. A
window's result is the same whether its samples come alone or inside a long block.
"""

import logging
import zlib
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.kernel_cache import kernel
from modewatch.estimation.node.bands import follow_baseline, new_bands, read_levels, step_bands
from modewatch.estimation.node.decimation import decimate
from modewatch.estimation.node.ladder import find_range, fit_ladder, rearrange_ladder, step_ladder
from modewatch.estimation.node.layout import Layout, Member, lay_out
from modewatch.estimation.node.state import Group, NodeState, describe_making
from modewatch.estimation.node.tuning import Tuning, tune
from modewatch.estimation.numerics import conditioning
from modewatch.estimation.numerics.conditioning import FEWEST_FRAMES, LEVEL, MISSING, STILL
from modewatch.estimation.numerics.signals import derive_signals
from modewatch.schemas.estimates import Health, NodeEstimate
from modewatch.schemas.samples import GAPPY_BELOW, Block, first_frame_of, window_of
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)
_NO_LEVELS = np.empty(0)
_HEALTH: tuple[Health, ...] = ("silent", "frozen", "gappy", "good")


def step_node(
    state: NodeState | None,
    node: str,
    own: Collection[str],
    windows: range,
    blocks: Sequence[Block],
    settings: Settings,
) -> tuple[NodeState, list[NodeEstimate]]:
    """Take the raw blocks of a node's neighbourhood, and give its pre-estimates for `windows`.

    Windows that were skipped since the last step count as missing data.
    """
    made_with = describe_making(own, settings)
    if state and state.made_with != made_with:
        _log.warning("%s: a changed setting makes its saved state unusable; starting anew", node)
        state, estimates = step_node(None, node, own, windows, blocks, settings)
        return state, [replace(e, activity="restarted") for e in estimates[:1]] + estimates[1:]

    start = state.next_window if state else windows.start
    groups = state.groups if state else ()
    start = max(start, windows.start - round(settings.detection.history_s))
    signals = [derive_signals(block, settings.input.base_mva) for block in blocks]

    # A PMU joins, or changes its channels or rate, at the first window in which that shows.
    known = {(m.pmu, g.rate_hz, m.channels) for g in groups for m in g.members}
    joining: dict[int, list[Block]] = {}
    for block in signals:
        if (block.pmu, block.rate_hz, block.channels) not in known:
            frames = np.isfinite(block.values).any(axis=0).nonzero()[0]
            if frames.size:
                window = window_of(block.first_frame + int(frames[0]), block.rate_hz)
                joining.setdefault(max(window, windows.start), []).append(block)

    estimates = []
    for first, stop in pairwise(sorted({start, windows.stop, *joining})):
        if first in joining:
            groups = _regroup(groups, joining[first], own, settings)
        stepped = [_step_group(g, node, range(first, stop), signals, settings) for g in groups]
        groups = tuple(group for group, _ in stepped)
        by_window = list(zip(*(of_group for _, of_group in stepped), strict=True))
        for window in range(max(first, windows.start), stop):
            seen = [e for e in by_window[window - first] if e.health] if by_window else []
            if unheard := set(own).difference(*(estimate.health for estimate in seen)):
                silent: dict[str, Health] = dict.fromkeys(sorted(unheard), "silent")
                seen.append(NodeEstimate(node, window, "quiet", silent))
            estimates += seen
    return NodeState(windows.stop, groups, made_with), estimates


def _tune(rate_hz: float, settings: Settings) -> tuple[Tuning, ...]:
    return tune(rate_hz, settings.detection, settings.known_modes)


def _regroup(
    groups: tuple[Group, ...], joining: list[Block], own: Collection[str], settings: Settings
) -> tuple[Group, ...]:
    places = {m.pmu: (g.rate_hz, m) for g in groups for m in g.members}
    places |= {b.pmu: (b.rate_hz, Member(b.pmu, b.pmu in own, b.channels)) for b in joining}
    before = {group.rate_hz: group for group in groups}
    regrouped = []
    for rate_hz in sorted({rate_hz for rate_hz, _ in places.values()}):
        here = (member for rate, member in places.values() if rate == rate_hz)
        members = tuple(sorted(here, key=lambda member: (not member.own, member.pmu)))
        layout = lay_out(members, settings.floors)
        old, signals = before.get(rate_hz), layout.signals
        memory, ladder = conditioning.new_memory(len(signals)), old.ladder if old else ()
        if old and old.members == members:
            regrouped.append(old)
            continue
        if old:
            row = {s: i for i, s in enumerate(lay_out(old.members, settings.floors).signals)}
            rows = [row.get(signal) for signal in signals]
            memory = conditioning.take_rows(old.memory, rows, memory)
            ladder = rearrange_ladder(ladder, rows, _tune(rate_hz, settings))
        regrouped.append(Group(rate_hz, members, memory, ladder, new_bands(layout.own_rows)))
    return tuple(regrouped)


def _step_group(
    group: Group, node: str, windows: range, blocks: list[Block], settings: Settings
) -> tuple[Group, list[NodeEstimate]]:
    layout, tunings = lay_out(group.members, settings.floors), _tune(group.rate_hz, settings)
    edges = [first_frame_of(w, group.rate_hz) for w in range(windows.start, windows.stop + 1)]
    x = _stack(group, layout, blocks, edges[0], edges[-1])
    own_signals = layout.signals[: layout.own_rows]
    first_rows = np.array([layout.rows[pmu].start for pmu in layout.own_pmus] + [layout.own_rows])
    frozen_frames = max(settings.detection.frozen_s * group.rate_hz, FEWEST_FRAMES)

    slow_rows = layout.slow_rows if settings.ambient.signals and group.rate_hz >= 10 else ()
    slow_index = np.array(slow_rows, np.intp)

    stagger = zlib.crc32(node.encode())  # so that nodes do not all search and learn at once
    ladder = fit_ladder(group.ladder, len(layout.signals), tunings)
    memory, bands, baseline, estimates = group.memory, group.bands, group.band_baseline, []
    spike_steps = settings.detection.spike_steps
    filtering = tunings[0].sections[0], group.rate_hz, spike_steps
    for window, (low, high) in zip(windows, pairwise(edges), strict=True):
        frames = x[:, low - edges[0] : high - edges[0]].copy()
        shares = _measure_presence(frames, memory, layout.own_rows)
        memory, least_step = memory.copy(), layout.floors(memory) / spike_steps
        y = conditioning.condition(memory, frames, layout.is_angle, least_step, *filtering)
        floors, turn = layout.floors(memory), window + stagger
        ladder = step_ladder(ladder, y, frames, high, turn, floors, layout, tunings)
        modes = tuple(mode for rung in ladder for mode in rung.modes)
        bands = step_bands(bands, frames, group.rate_hz)
        codes = _grade_health(shares, memory, first_rows, frozen_frames).tolist()
        levels = rises_db = _NO_LEVELS
        if (window + 1) % settings.bands.every_s == 0:
            levels = read_levels(bands, group.rate_hz)
            baseline, rises_db = follow_baseline(baseline, levels, settings.bands.every_s)
        estimates.append(
            NodeEstimate(
                node,
                window,
                ladder[0].activity,
                {pmu: _HEALTH[code] for pmu, code in zip(layout.own_pmus, codes, strict=True)},
                own_signals,
                floors[: layout.own_rows],
                layout.digests,
                modes,
                memory[: layout.own_rows, LEVEL],
                slow_rows,
                decimate(ladder[0].bank.history, slow_index, group.rate_hz),
                levels,
                rises_db,
                find_range(ladder, tunings, group.rate_hz),
            )
        )
    return Group(group.rate_hz, group.members, memory, ladder, bands, baseline), estimates


def _stack(group: Group, layout: Layout, blocks: list[Block], first: int, end: int) -> np.ndarray:
    """Return the group's signals [M, N] from frame `first` to `end`."""
    x = np.full((len(layout.signals), end - first), np.nan)
    channels = {member.pmu: member.channels for member in group.members}
    for block in blocks:
        low, high = max(first, block.first_frame), min(end, block.end_frame)
        fits = block.rate_hz == group.rate_hz and channels.get(block.pmu) == block.channels
        if fits and low < high:
            held = block.values[:, low - block.first_frame : high - block.first_frame]
            x[layout.rows[block.pmu], low - first : high - first] = held
    return x


@kernel(error_model="numpy")
def _measure_presence(x: np.ndarray, memory: np.ndarray, rows: int) -> np.ndarray:
    """Return each row's share of frames with a value. With no frame due, the last one counts."""
    shares = np.zeros(rows)
    for m in range(rows):
        for value in x[m]:
            shares[m] += abs(value) < np.inf
        shares[m] = shares[m] / x.shape[1] if x.shape[1] else 1.0 * (memory[m, MISSING] == 0)
    return shares


@kernel()
def _grade_health(
    shares: np.ndarray, memory: np.ndarray, first_rows: np.ndarray, frozen: float
) -> np.ndarray:
    """Return, for each PMU, the index in _HEALTH of its best signal."""
    codes = np.zeros(len(first_rows) - 1, np.int64)
    for pmu in range(len(codes)):
        for m in range(first_rows[pmu], first_rows[pmu + 1]):
            if shares[m] > 0:
                whole = shares[m] >= GAPPY_BELOW
                codes[pmu] = max(codes[pmu], 1 if memory[m, STILL] >= frozen else 2 + whole)
    return codes
