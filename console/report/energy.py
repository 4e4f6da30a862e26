"""This section draws each line's dissipating energy against time, for each main oscillation."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from modewatch.connectors.events.event import GridEvent
from modewatch.console.report.contents import ReportContents
from modewatch.console.report.signals import line, signals_of
from modewatch.console.wording import format_number
from modewatch.estimation.network.energy import find_line_rows, pick_live_bus
from modewatch.estimation.network.energy_curve import LineSamples, integrate_energy
from modewatch.schemas.estimates import Signal
from modewatch.schemas.samples import Block
from modewatch.schemas.settings import Settings

_NAMED = 6  # lines in one chart, which have colours of their own
_DRAWN = 40
_POINTS = 300
_LEAD_CYCLES = 5  # drawn before the onset
_SETTLING_CYCLES = 10  # read beyond either end, for the filter


class EnergyCurve(NamedTuple):
    """This is the energy that has left a PMU's bus along one line, at the end of each window."""

    pmu: str
    channel: str  # the line's active power
    times_s: np.ndarray
    energy_mw_rad: np.ndarray  # from 0, and NaN where there are no samples

    @property
    def label(self) -> str:
        return f"{self.pmu}, {self.channel}"

    @property
    def total_mw_rad(self) -> float:
        return float(self.energy_mw_rad[np.isfinite(self.energy_mw_rad)][-1])


def describe(contents: ReportContents) -> dict[str, Any]:
    traced = ((event, trace_event(event, contents)) for event in contents.main_oscillations)
    return {"cases": [_draw(event, curves, contents) for event, curves in traced if curves]}


def trace_event(event: GridEvent, contents: ReportContents) -> list[EnergyCurve]:
    """Return every line's curve, from just before the event's onset to its end."""
    start_s = max(event.earliest_s - _LEAD_CYCLES / event.frequency_hz, contents.clock.start_s)
    windows = range(math.floor(start_s), round(contents.end_of(event)))
    return trace_lines(event.frequency_hz, windows, contents)


def trace_lines(hz: float, windows: range, contents: ReportContents) -> list[EnergyCurve]:
    """Return the curves of all lines that have samples in those windows, the largest first."""
    margin = math.ceil(_SETTLING_CYCLES / hz)
    times_s, curves = np.arange(windows.start, windows.stop + 1.0), []
    for whole in contents.recording.blocks:
        held = whole.windows
        read = range(max(windows.start - margin, held.start), min(windows.stop + margin, held.stop))
        if not (read and windows):
            continue
        block = whole.during(read)
        # This is the first frame at or after each time. Only the last may have none.
        frames = np.searchsorted(block.times_s(), times_s).clip(max=block.values.shape[1] - 1)
        is_held = (read.start <= times_s) & (times_s <= read.stop)
        for channel, samples in _list_lines(block, contents.settings):
            energy = np.where(is_held, integrate_energy(samples, hz)[frames], np.nan)
            if len(known := energy[np.isfinite(energy)]) > 1:
                curves.append(EnergyCurve(block.pmu, channel, times_s, energy - known[0]))
    return sorted(curves, key=lambda curve: -abs(curve.total_mw_rad))


def _list_lines(block: Block, settings: Settings) -> Iterator[tuple[str, LineSamples]]:
    """Pair each line with its bus as the monitor does."""
    if not any(channel.quantity == "voltage_angle" for channel in block.channels):
        return
    signals = list(signals_of(block, settings))
    lines = find_line_rows(tuple(Signal(block.pmu, signal.channel) for signal in signals))
    rows = {row: signal.drop_spikes().values for row, signal in enumerate(signals) if lines}
    for p, q, buses in lines:
        levels = [float(np.nan_to_num(rows[v]).mean()) if v >= 0 else 0.0 for _, v in buses]
        angle, v = buses[pick_live_bus(levels)]
        samples = LineSamples(block.rate_hz, rows[p], rows[angle], rows.get(q), rows.get(v))
        yield signals[p].channel.name, samples


def _draw(event: GridEvent, curves: list[EnergyCurve], contents: ReportContents) -> dict[str, Any]:
    """The line that the alarm names comes first, as it is the one to be confirmed."""
    named = [(source.pmu, source.channel) for source in event.last.sources[:1]]
    drawn = sorted(curves, key=lambda curve: (curve.pmu, curve.channel) not in named)[:_DRAWN]
    t = drawn[0].times_s - contents.clock.start_s
    lines = [
        {"label": curve.label, "named": nth < _NAMED} | line(t, curve.energy_mw_rad, _POINTS)
        for nth, curve in enumerate(drawn)
    ]
    rows = [
        {
            "label": curve.label,
            "total": format_number(curve.total_mw_rad),
            "direction": "out of the bus" if curve.total_mw_rad > 0 else "into the bus",
        }
        for curve in drawn[:_NAMED]
    ]
    return {
        "facts": contents.facts_of(event),
        "chart": {"lines": lines, "span": t[[0, -1]].tolist()},
        "is_weak": not named,
        "rows": rows,
        "unnamed": len(drawn[_NAMED:]),
        "undrawn": len(curves[_DRAWN:]),
    }
