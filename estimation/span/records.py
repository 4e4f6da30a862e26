"""Estimate a span of a recording, on the graph of its PMUs, and write the modes as records."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.graph import build_graph
from modewatch.estimation.network.tracking import name_of
from modewatch.estimation.span.amplitude import measure_amplitude
from modewatch.estimation.span.analysis import SpanEstimate
from modewatch.estimation.span.cleaning import drop_spikes
from modewatch.estimation.span.examination import Examination, examine_span
from modewatch.estimation.span.notes import compose_notes
from modewatch.estimation.span.selection import Selection
from modewatch.estimation.span.topology import Network, connect
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import Kind, ModeRecord, Peak, ShapeEntry
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import describe_grid


class SpanRecords(NamedTuple):
    selection: Selection
    estimate: SpanEstimate
    modes: list[ModeRecord]  # at the span's end; the largest oscillation first
    order: list[int]  # the place of each in `estimate`
    notes: tuple[str, ...] = ()  # where one set of damped sinusoids did not describe the span
    counted: int = 0  # how many modes were measured cycle by cycle, and not fitted
    quiet: bool = False  # it has no mode, and nothing else that stands out
    ambient_s: float | None = None  # the seconds of data that the mode meter used, if it was used

    def explained_pct(self) -> float:
        """Return the modes' share of the power about the trend. Each signal counts by its size."""
        used = np.isfinite(self.estimate.explained)
        powers = np.nansum(np.abs(self.estimate.phasors[:, used]) ** 2, axis=0)
        weights = powers / self.selection.floors[used] ** 2
        return float(100 * weights @ self.estimate.explained[used] / (weights.sum() or 1.0))


def estimate_selection(
    selection: Selection, settings: Settings, origin_s: float = 0.0
) -> SpanRecords:
    """Estimate a span. The notes count their seconds from `origin_s`."""
    network, name = connect_nodes(selection, settings)
    examination = examine_span(selection, network, settings)
    selection, estimate = examination.selection, examination.estimate

    poles, dt = estimate.poles[:, None], 1 / selection.rate_hz
    phasors = undo_angle_delay(estimate, selection)
    sizes = np.abs(phasors) / selection.floors
    envelopes = np.exp(poles.real * dt * np.arange(selection.y.shape[1]))
    energies = np.nansum(sizes**2, axis=1) * np.sum(envelopes**2, axis=1)
    phasors = phasors * np.exp(poles * (selection.end_s - selection.start_s))

    modes, order = [], np.argsort(-energies).tolist()
    for l in order:
        pct, std_pct = estimate.damping_ratio_pct[l], estimate.damping_ratio_std_pct[l]
        # The trend of an amplitude that wanders must be beyond doubt to make it a ringdown.
        doubt_pct = 2 * std_pct if l < len(examination.counted) else std_pct
        kind: Kind = (
            "ringdown" if pct > max(settings.tracking.steady_pct, doubt_pct) else "sustained"
        )
        record = make_record(estimate, l, kind, phasors[l], selection, name, settings)
        strongest = int(np.nanargmax(sizes[l]))
        modes.append(replace(record, measured=_measure_peak(examination, l, strongest, settings)))
    modes = [replace(mode, harmonic_of_hz=_find_fundamental(mode, modes)) for mode in modes]
    notes = compose_notes(examination, origin_s, settings)
    quiet = not (modes or examination.unexplained) and examination.disturbance_s is None
    return SpanRecords(selection, estimate, modes, order, notes, len(examination.counted), quiet)


def undo_angle_delay(estimate: SpanEstimate, selection: Selection) -> np.ndarray:
    """Return the phasors. An angle's steps give the mean frequency over each, half a frame late."""
    steps = estimate.poles[:, None] / selection.rate_hz
    is_angle = [signal.channel.quantity == "voltage_angle" for signal in selection.signals]
    return estimate.phasors / np.where(is_angle, -np.expm1(-steps) / steps, 1)


def make_record(
    estimate: SpanEstimate,
    l: int,
    kind: Kind,
    phasors: np.ndarray,
    selection: Selection,
    network: str,
    settings: Settings,
) -> ModeRecord:
    """Return mode l's record, whose shape is these phasors, one for each signal."""
    sizes = np.abs(phasors) / selection.floors
    ranked = np.argsort(-sizes, kind="stable")[: np.isfinite(sizes).sum()]
    shape = tuple(
        ShapeEntry(s.pmu, s.channel.name, abs(z), s.channel.unit, _degrees(z))
        for m in ranked[: settings.tracking.max_shape_entries]
        for s, z in [(selection.signals[m], complex(phasors[m]))]
    )
    hz = float(estimate.frequency_hz[l])
    return ModeRecord(
        time=selection.end_s,
        network=network,
        mode_id=f"{network}/{round(selection.end_s, 3):.15g}/{hz:.3f}Hz",
        name=name_of(hz, settings),
        kind=kind,
        frequency_hz=hz,
        frequency_std_hz=float(estimate.frequency_std_hz[l]),
        damping_ratio_pct=float(estimate.damping_ratio_pct[l]),
        damping_ratio_std_pct=float(estimate.damping_ratio_std_pct[l]),
        damping_factor_per_s=float(-estimate.poles[l].real),
        shape=shape,
    )


def _measure_peak(examination: Examination, l: int, row: int, settings: Settings) -> Peak:
    """Return mode l's largest amplitude in the samples. `row` is its strongest in the fit."""
    span = examination.selection
    if l < len(examination.counted):
        row, amplitude = examination.counted[l].row, examination.counted[l].peak
    else:
        y = drop_spikes(span.y[[row]], span.rate_hz, settings.estimate.spike_steps)[0]
        amplitude = measure_amplitude(
            examination.estimate, l, row, y, span.floors[row], span.rate_hz, settings
        )
    signal = span.signals[row]
    return Peak(signal.pmu, signal.channel.name, amplitude, signal.channel.unit)


def _find_fundamental(mode: ModeRecord, modes: list[ModeRecord]) -> float | None:
    """Return the frequency of a larger sustained mode, if this one is at a multiple of it."""
    for other in modes[: modes.index(mode)]:
        multiple = round(mode.frequency_hz / other.frequency_hz)
        error_hz = math.hypot(mode.frequency_std_hz, multiple * other.frequency_std_hz)
        locked = abs(mode.frequency_hz - multiple * other.frequency_hz) < 3 * error_hz
        if multiple > 1 and locked and other.kind == "sustained":
            return other.frequency_hz
    return None


def _degrees(z: complex) -> float:
    return round(math.degrees(math.atan2(z.imag, z.real)), 2)


def connect_nodes(selection: Selection, settings: Settings) -> tuple[Network, str]:
    """Connect the monitor's nodes. Any edges in the settings replace the graph's shape."""
    pmus = [signal.pmu for signal in selection.signals]
    graph = build_graph({*pmus, *selection.left_out}, settings.graph, describe_grid(settings))
    islands = list(dict.fromkeys(graph.networks.values()))
    if len(islands) > 1:
        raise InputError(
            f"graph.edges: the graph is not connected: {islands[0]!r} cannot reach {islands[1]!r}"
        )
    index = {node: i for i, node in enumerate(graph.members)}
    edges = [(index[a], index[b]) for a, others in graph.neighbours.items() for b in others]
    shape = settings.estimate.graph if settings.graph.edges is None else edges
    return connect([index[graph.nodes[pmu]] for pmu in pmus], shape, len(index)), islands[0]
