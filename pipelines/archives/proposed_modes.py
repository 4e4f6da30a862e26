"""The lasting modes of an archive's history are proposed as known modes here.

No damping level is ever proposed, since a mode that was weak in the archive must still alert.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import MeanShapeRow, ModeRow, ModeSummary
from modewatch.schemas.limits import find_known_mode, resolve_limits
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.monitor import KnownMode

# A tolerance is this many times the wander that was seen, and at least this share of the frequency.
_MARGIN, _LEAST_TOLERANCE = 1.5, 0.06
# Modes that are closer than this share of their frequency cannot be told apart by it.
_LEAST_APART = 0.03


class ObservedMode(NamedTuple):
    summary: ModeSummary
    frequency_hz: float  # the median
    range_hz: tuple[float, float]  # from the 5th to the 95th percentile
    damping_ratio_pct: float  # the median
    weakest: ModeRow | None  # if it was surely under its alert level
    has_alerted: bool
    strongest: MeanShapeRow | None

    def is_near(self, hz: float) -> bool:
        low_hz, high_hz = self.range_hz
        return low_hz <= hz <= high_hz or abs(hz / self.frequency_hz - 1) <= _LEAST_APART


class ModeProposal(NamedTuple):
    known: KnownMode
    observed: list[ObservedMode]  # the first leads, and the others share its frequency
    is_new: bool  # or the settings have it already


def propose_modes(
    history: HistoryReader, events: Sequence[GridEvent], settings: Settings
) -> list[ModeProposal]:
    """Return them in order of frequency."""
    groups: list[list[ObservedMode]] = []
    observed = _observe_modes(history, events, settings)
    for mode in sorted(observed, key=lambda own: (not own.has_alerted, -own.summary.measured_s)):
        if near := [group for group in groups if group[0].is_near(mode.frequency_hz)]:
            near[0].append(mode)
        else:
            groups.append([mode])

    proposals, names = [], {known.name for known in settings.known_modes}
    for group in sorted(groups, key=lambda group: group[0].frequency_hz):
        hz = group[0].frequency_hz
        if known := find_known_mode(hz, settings):
            proposals.append(ModeProposal(known, group, is_new=False))
            continue
        name = f"Mode {hz:.2f} Hz"
        while name in names:
            name += " (new)"
        names.add(name)
        others_hz = [other[0].frequency_hz for other in groups if other is not group]
        tolerance_hz = _choose_tolerance(group, others_hz, settings.known_modes)
        known = KnownMode(name=name, frequency_hz=round(hz, 3), tolerance_hz=tolerance_hz)
        proposals.append(ModeProposal(known, group, is_new=True))
    return proposals


def _observe_modes(
    history: HistoryReader, events: Sequence[GridEvent], settings: Settings
) -> list[ObservedMode]:
    """Return each mode that lasted, and each that raised an alert however briefly it was seen."""
    period = history.choose_period()
    step_s, modes = history.choose_step(period), []
    alerts = [event for event in events if event.kind == "ambient"]
    for summary in history.list_modes(period):
        alert_pct = resolve_limits(settings, hz=summary.frequency_hz).alert_pct
        if not (summary.lasting or summary.lowest_damping_ratio_pct < alert_pct):
            continue
        rows = history.read_modes(period, step_s, [summary.mode])
        has_alerted = any(_is_alerted(row, alert, alert_pct) for alert in alerts for row in rows)
        if not (rows and (summary.lasting or has_alerted)):
            continue
        low_hz, hz, high_hz = np.percentile(
            [row.frequency_hz for row in rows], [5, 50, 95]
        ).tolist()
        sureness = settings.ambient.sureness
        weak = [
            row
            for row in rows
            if row.damping_ratio_pct + sureness * row.damping_ratio_std_pct < alert_pct
        ]
        modes.append(
            ObservedMode(
                summary=summary,
                frequency_hz=hz,
                range_hz=(low_hz, high_hz),
                damping_ratio_pct=float(np.median([row.damping_ratio_pct for row in rows])),
                weakest=min(weak, key=lambda row: row.damping_ratio_pct, default=None),
                has_alerted=has_alerted,
                strongest=next(iter(history.read_shapes(period, [summary.mode])), None),
            )
        )
    return modes


def _is_alerted(row: ModeRow, alert: GridEvent, alert_pct: float) -> bool:
    is_during = alert.start_s <= row.time and row.time - row.step_s <= (alert.end_s or math.inf)
    is_near = abs(row.frequency_hz / alert.frequency_hz - 1) <= _LEAST_APART
    return is_during and is_near and row.lowest_damping_ratio_pct < alert_pct


def _choose_tolerance(
    group: Sequence[ObservedMode], others_hz: Sequence[float], given: Sequence[KnownMode]
) -> float:
    """Cover the wander, but stop half-way to a neighbour, and where a known mode's range begins."""
    hz = group[0].frequency_hz
    wander_hz = max(abs(end_hz - hz) for mode in group for end_hz in mode.range_hz)
    room_hz = [abs(other_hz - hz) / 2 for other_hz in others_hz]
    room_hz += [abs(known.frequency_hz - hz) - known.tolerance_hz for known in given]
    tolerance_hz = min([max(_MARGIN * wander_hz, _LEAST_TOLERANCE * hz), *room_hz])
    return max(math.floor(1000 * tolerance_hz - 0.5), 1) / 1000  # the frequency is rounded too
