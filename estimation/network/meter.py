"""Gather a network's decimated signals, and now and then identify its ambient modes."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.network import covariances, subspace
from modewatch.estimation.node import decimation
from modewatch.estimation.node.decimation import DT, PER_WINDOW
from modewatch.estimation.numerics.conditioning import high_pass_gain
from modewatch.schemas.estimates import Estimate, NetworkMode, NetworkView, Signal
from modewatch.schemas.packing import require_array
from modewatch.schemas.settings import Settings

_REVIEW_EVERY_S = 60
# The filters take this long to report an oscillation, so samples wait as long before they count.
_WAIT_S = 10
# A swing still rings for a while after they let it go.
_AFTERMATH_S = 30
# Leaving out smaller excesses would leave out the peaks of the ambient noise, and bias the meter.
_EVENT_DB = 14.0


class Meter(Struct, frozen=True, array_like=True):
    signals: tuple[Signal, ...]
    covariances: covariances.Covariances
    chunk: np.ndarray  # [signal, sample], in floors, not yet in the covariances
    floors: np.ndarray
    calm_s: float = math.inf  # since the last oscillation

    def __post_init__(self) -> None:
        count = len(self.signals)
        require_array("the meter's chunk", self.chunk, (count, self.chunk.shape[-1]))
        require_array("the meter's floors", self.floors, (count,))
        self.covariances.check_arrays(count, subspace.lags_for(count))


def step_meter(
    meter: Meter | None, view: NetworkView, settings: Settings, alarmed: bool = False
) -> tuple[Meter | None, list[NetworkMode] | None]:
    """Take one window. The modes are None between estimates, and while data is too scarce."""
    ambient = settings.ambient
    rows = {s: i for i, s in enumerate(view.slow_signals) if view.has_data(s.pmu)}
    if rows and (not meter or view.window % _REVIEW_EVERY_S == 0):
        # A fleet that has grown or changed this much is worth starting again for.
        wanted = min(len(rows), ambient.signals)
        if not meter or 2 * sum(signal in rows for signal in meter.signals) < wanted:
            meter = _new_meter(list(rows), wanted, view)
    if not meter:
        return None, None

    samples = np.full((len(meter.signals), PER_WINDOW), np.nan)
    for i, signal in enumerate(meter.signals):
        if signal in rows:
            samples[i] = view.slow[rows[signal]]
    chunk = np.concatenate([meter.chunk, samples / meter.floors[:, None]], axis=1)
    swinging = alarmed or any(_is_event(mode.estimate, settings) for mode in view.modes)
    meter = replace(meter, chunk=chunk, calm_s=0.0 if swinging else meter.calm_s + 1)
    ready = chunk.shape[1] - _WAIT_S * PER_WINDOW
    if (view.window + 1) % ambient.every_s or ready <= 0:
        return meter, None

    near_swing = meter.calm_s < _AFTERMATH_S + ambient.every_s
    state = covariances.accumulate(meter.covariances, chunk[:, :ready], near_swing, ambient)
    meter = replace(meter, covariances=state, chunk=chunk[:, ready:])
    used, R, count = covariances.estimate(state, ambient)
    if not (used.size and rows and count * DT >= ambient.least_s):
        return meter, None
    return meter, [
        _make_mode(found, meter, used, settings)
        for found in subspace.identify(R, count, DT)
        if settings.detection.edge_hz <= found.pole.imag / math.tau <= ambient.max_hz
        and ambient.line_per_s < -found.pole.real < abs(found.pole) * ambient.max_damping_pct / 100
    ]


def _is_event(estimate: Estimate, settings: Settings) -> bool:
    """Say whether a swing would mislead the meter.

    A well-damped ringdown would not: it shows the grid's modes as truly as noise does.
    """
    alarms, unusual = settings.alarms, estimate.novelty_db >= _EVENT_DB
    in_band = estimate.frequency_hz >= settings.detection.edge_hz
    stands_out = unusual and in_band and estimate.strength >= alarms.floors
    return stands_out and estimate.damping_ratio_pct < alarms.alert_pct


def _new_meter(available: list[Signal], count: int, view: NetworkView) -> Meter:
    """Start a meter on signals from all over the fleet."""
    signals = tuple(available[k * len(available) // count] for k in range(count))
    floors = view.slow_floors[[view.slow_signals.index(signal) for signal in signals]]
    state = covariances.new_covariances(count, subspace.lags_for(count))
    return Meter(signals, state, np.empty((count, 0)), floors)


def _make_mode(
    found: subspace.Identified, meter: Meter, used: np.ndarray, settings: Settings
) -> NetworkMode:
    """Describe an identified mode. Noise has no phase, so the strongest signal's is set to 0."""
    hz = found.pole.imag / math.tau
    shape = found.shape / decimation.gain(hz) / high_pass_gain(hz, settings.detection.cutoff_hz)
    order = np.argsort(-np.abs(shape), kind="stable")
    lead = shape[order[0]]
    phasors = (shape * meter.floors[used])[order] * abs(lead) / lead
    estimate = Estimate(
        omega=found.pole.imag,
        sigma=-found.pole.real,
        weight=found.std_per_s**-2,
        replicates=np.empty(0),
        strength=float(abs(lead)),
        novelty_db=0.0,
        phasors=phasors,
    )
    return NetworkMode(estimate, found.std_per_s, tuple(meter.signals[k] for k in used[order]))
