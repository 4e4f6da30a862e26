"""A node is a PMU or a concentrator, and runs the reduced EKF on its neighbourhood's signals.

PMUs of different frame rates go to separate banks, so nothing is ever resampled. A window's
result is the same whether its samples come alone or inside a long block.
"""

import logging
import zlib
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.kernel_cache import kernel
from modewatch.estimation.node.bands import check_bands, new_bands, read_levels, step_bands
from modewatch.estimation.node.bank import Bank, new_bank, rearrange_bank, step_bank
from modewatch.estimation.node.decimation import decimate
from modewatch.estimation.node.layout import Layout, Member, lay_out
from modewatch.estimation.node.tuning import Tuning, tune
from modewatch.estimation.numerics.conditioning import LEVEL, STILL
from modewatch.estimation.numerics.signals import derive_signals
from modewatch.schemas.estimates import Health, NodeEstimate
from modewatch.schemas.samples import GAPPY_BELOW, Block, first_frame_of, window_of
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)
_NO_LEVELS = np.empty(0)
_HEALTH: tuple[Health, ...] = ("silent", "frozen", "gappy", "good")


class Group(Struct, frozen=True, array_like=True):
    """A group holds a node's PMUs of one frame rate."""

    rate_hz: float
    members: tuple[Member, ...]
    bank: Bank
    bands: np.ndarray  # the memory of its own signals' band filters

    def __post_init__(self) -> None:
        rows = own_rows = 0
        for member in self.members:
            rows += len(member.channels)
            own_rows += member.own * len(member.channels)
        if len(self.bank.memory) != rows:
            raise ValueError(f"a bank has {len(self.bank.memory)} rows for {rows} signals")
        check_bands(self.bands, own_rows)


class NodeState(Struct, frozen=True, array_like=True):
    next_window: int
    groups: tuple[Group, ...]
    made_with: str  # the settings without which the groups mean nothing; spectrum_s comes first

    def __post_init__(self) -> None:
        for group in self.groups:
            size = round(float(self.made_with.partition(" ")[0]) * group.rate_hz)
            group.bank.background.check_arrays(len(group.bank.memory), size // 2 + 1)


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
    detection = settings.detection
    made_with = f"{detection.spectrum_s} {detection.min_hz} {settings.input.base_mva} {sorted(own)}"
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


def _tune(rate_hz: float, settings: Settings) -> Tuning:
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
        signals, bands = layout.signals, new_bands(layout.own_rows)
        old, tuning = before.get(rate_hz), _tune(rate_hz, settings)
        if not old:
            bank = new_bank(len(signals), tuning)
        elif old.members == members:
            bank, bands = old.bank, old.bands
        else:
            row = {s: i for i, s in enumerate(lay_out(old.members, settings.floors).signals)}
            bank = rearrange_bank(old.bank, [row.get(signal) for signal in signals], tuning)
        regrouped.append(Group(rate_hz, members, bank, bands))
    return tuple(regrouped)


def _step_group(
    group: Group, node: str, windows: range, blocks: list[Block], settings: Settings
) -> tuple[Group, list[NodeEstimate]]:
    layout, tuning = lay_out(group.members, settings.floors), _tune(group.rate_hz, settings)
    edges = [first_frame_of(w, group.rate_hz) for w in range(windows.start, windows.stop + 1)]
    x = _stack(group, layout, blocks, edges[0], edges[-1])
    own_signals = layout.signals[: layout.own_rows]
    first_rows = np.array([layout.rows[pmu].start for pmu in layout.own_pmus] + [layout.own_rows])
    frozen_frames = settings.detection.frozen_s * group.rate_hz

    slow_rows = layout.slow_rows if settings.ambient.signals and group.rate_hz >= 10 else ()
    slow_index = np.array(slow_rows, np.intp)

    stagger = zlib.crc32(node.encode())  # so that nodes do not all search and learn at once
    bank, bands, estimates = group.bank, group.bands, []
    for window, (low, high) in zip(windows, pairwise(edges), strict=True):
        frames = x[:, low - edges[0] : high - edges[0]].copy()
        shares = _measure_presence(frames, layout.own_rows)
        bank, activity, modes = step_bank(bank, frames, window + stagger, layout, tuning)
        bands = step_bands(bands, frames, group.rate_hz)
        codes = _grade_health(shares, bank.memory, first_rows, frozen_frames).tolist()
        publishing = (window + 1) % settings.bands.every_s == 0
        estimates.append(
            NodeEstimate(
                node,
                window,
                activity,
                {pmu: _HEALTH[code] for pmu, code in zip(layout.own_pmus, codes, strict=True)},
                own_signals,
                layout.floors(bank.memory)[: layout.own_rows],
                layout.digests,
                modes,
                bank.memory[: layout.own_rows, LEVEL],
                slow_rows,
                decimate(bank.history, slow_index, group.rate_hz),
                read_levels(bands, group.rate_hz) if publishing else _NO_LEVELS,
            )
        )
    return Group(group.rate_hz, group.members, bank, bands), estimates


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
def _measure_presence(x: np.ndarray, rows: int) -> np.ndarray:
    shares = np.zeros(rows)
    for m in range(rows):
        for value in x[m]:
            shares[m] += abs(value) < np.inf
        shares[m] /= x.shape[1]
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
