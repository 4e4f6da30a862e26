"""Gather a network's decimated signals, and now and then identify its ambient modes."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.network import covariances, subspace
from modewatch.estimation.node import decimation
from modewatch.estimation.node.decimation import DT, PER_WINDOW
from modewatch.estimation.node.layout import TIMED
from modewatch.estimation.numerics.conditioning import high_pass_gain
from modewatch.schemas.estimates import Estimate, NetworkMode, NetworkView, Signal
from modewatch.schemas.limits import resolve_mode_limits
from modewatch.schemas.packing import require_array
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import GridDescription, describe_grid

_REVIEW_EVERY_S = 60
# The filters take this long to report an oscillation, so samples wait as long before they count.
_WAIT_S = 10
# An oscillation still rings for a while after they let it go.
_AFTERMATH_S = 30
# Leaving out smaller excesses would leave out the peaks of the ambient noise, and bias the meter.
_EVENT_DB = 14.0
# Without one substation's frequency, a true mode keeps at least this share of its size.
_LEAST_SHARE = 0.2


class Meter(Struct, frozen=True, array_like=True):
    signals: tuple[Signal, ...]
    covariances: covariances.Covariances
    chunk: np.ndarray  # [signal, sample], in thresholds, not yet in the covariances
    thresholds: np.ndarray
    calm_s: float = math.inf  # since the last oscillation

    def __post_init__(self) -> None:
        count = len(self.signals)
        require_array("the meter's chunk", self.chunk, (count, self.chunk.shape[-1]))
        require_array("the meter's thresholds", self.thresholds, (count,))
        self.covariances.check_arrays(count, subspace.lags_for(count))


def step_meter(
    meter: Meter | None, view: NetworkView, settings: Settings, alarmed: bool = False
) -> tuple[Meter | None, list[NetworkMode] | None]:
    """Take one window. The modes are None between estimates, and while data is too scarce."""
    ambient = settings.ambient
    heard = set(filter(view.has_data, view.health))
    rows = {s: i for i, s in enumerate(view.slow_signals) if s.pmu in heard}
    if rows and (not meter or view.window % _REVIEW_EVERY_S == 0):
        # A fleet that has grown or changed this much is worth starting again for.
        wanted = min(len(rows), ambient.signals)
        if not meter or 2 * sum(signal in rows for signal in meter.signals) < wanted:
            meter = _new_meter(list(rows), wanted, view)
    if not meter:
        return None, None

    samples = np.full((len(meter.signals), PER_WINDOW), np.nan)
    found = {i: rows[signal] for i, signal in enumerate(meter.signals) if signal in rows}
    samples[list(found)] = view.slow[list(found.values())]
    chunk = np.concatenate([meter.chunk, samples / meter.thresholds[:, None]], axis=1)
    oscillating = alarmed or any(_is_event(mode, settings) for mode in view.modes)
    meter = replace(meter, chunk=chunk, calm_s=0.0 if oscillating else meter.calm_s + 1)
    ready = chunk.shape[1] - _WAIT_S * PER_WINDOW
    if (view.window + 1) % ambient.every_s or ready <= 0:
        return meter, None

    is_recent = meter.calm_s < _AFTERMATH_S + ambient.every_s
    state = covariances.accumulate(meter.covariances, chunk[:, :ready], is_recent, ambient)
    meter = replace(meter, covariances=state, chunk=chunk[:, ready:])
    return meter, read_meter(meter, settings, ambient.line_per_s) if rows else None


def read_meter(meter: Meter, settings: Settings, least_per_s: float) -> list[NetworkMode] | None:
    """Return the modes whose σ is over `least_per_s`, or None if data is too scarce."""
    used, R, count = covariances.estimate(meter.covariances, settings.ambient)
    if not (used.size and count * DT >= settings.ambient.least_s):
        return None

    def identify(rows: np.ndarray, R: np.ndarray) -> list[NetworkMode]:
        return [
            _make_mode(found, meter, rows, settings)
            for found in subspace.identify(R, count, DT)
            if _is_mode(found.pole, least_per_s, settings)
        ]

    modes = identify(used, R)
    for mode in modes:
        is_weak = mode.upper_pct < resolve_mode_limits(settings, mode).alert_pct
        if is_weak and (kept := _leave_out_clock(mode, meter, used, describe_grid(settings))):
            others = identify(used[kept], R[:, kept][:, :, kept])
            if not any(_confirms(other, mode, settings) for other in others):
                return others
    return modes


def drop_held(meter: Meter | None) -> Meter | None:
    """Forget the data of oscillations so far, as a new one begins.

    Several in succession would otherwise last long enough to count as one steady line.
    """
    return meter and replace(meter, covariances=replace(meter.covariances, held=None, steady=False))


def _is_mode(pole: complex, least_per_s: float, settings: Settings) -> bool:
    ambient = settings.ambient
    in_band = settings.detection.edge_hz <= pole.imag / math.tau <= ambient.max_hz
    return in_band and least_per_s < -pole.real < abs(pole) * ambient.max_damping_pct / 100


def _leave_out_clock(
    mode: NetworkMode, meter: Meter, used: np.ndarray, grid: GridDescription
) -> list[int]:
    """Return the places in `used` of the signals that the mode's likeliest bad clock cannot move.

    A wobbling clock passes for a poorly damped mode in one substation's frequency. Return none if
    that substation's power, which would show a true mode, is not among them.
    """
    timed = (s for s in mode.signals if s.channel.quantity in TIMED)
    station = next((grid.substation_of(signal.pmu) for signal in timed), None)
    own = {
        i: meter.signals[k].channel.quantity
        for i, k in enumerate(used)
        if grid.substation_of(meter.signals[k].pmu) == station
    }
    checked = "active_power" in own.values()
    return [i for i in range(len(used)) if checked and own.get(i) not in TIMED]


def _confirms(other: NetworkMode, mode: NetworkMode, settings: Settings) -> bool:
    apart_hz = abs(other.estimate.frequency_hz - mode.estimate.frequency_hz)
    near = apart_hz <= settings.tracking.reach_hz(
        mode.estimate.frequency_hz, other.frequency_std_hz
    )
    spread_pct = math.hypot(other.damping_ratio_std_pct, mode.damping_ratio_std_pct)
    alert_pct = resolve_mode_limits(settings, mode).alert_pct
    limit_pct = max(alert_pct, mode.estimate.damping_ratio_pct + 2 * spread_pct)
    sizeable = (
        other.estimate.normalised_amplitude >= _LEAST_SHARE * mode.estimate.normalised_amplitude
    )
    return near and sizeable and other.estimate.damping_ratio_pct < limit_pct


def _is_event(mode: NetworkMode, settings: Settings) -> bool:
    """Say whether an oscillation would mislead the meter.

    A well-damped ringdown would not: it shows the grid's modes as truly as noise does.
    """
    estimate, limits = mode.estimate, resolve_mode_limits(settings, mode)
    has_excess = estimate.excess_db >= _EVENT_DB
    in_band = estimate.frequency_hz >= settings.detection.edge_hz
    stands_out = has_excess and in_band and estimate.normalised_amplitude >= limits.least_amplitude
    return stands_out and estimate.damping_ratio_pct < limits.alert_pct


def _new_meter(available: list[Signal], count: int, view: NetworkView) -> Meter:
    """Start a meter on signals from all over the fleet."""
    signals = tuple(available[k * len(available) // count] for k in range(count))
    thresholds = view.slow_thresholds[[view.slow_signals.index(signal) for signal in signals]]
    state = covariances.new_covariances(count, subspace.lags_for(count))
    return Meter(signals, state, np.empty((count, 0)), thresholds)


def _make_mode(
    found: subspace.Identified, meter: Meter, used: np.ndarray, settings: Settings
) -> NetworkMode:
    """Describe an identified mode. Noise has no phase, so the strongest signal's is set to 0."""
    hz = found.pole.imag / math.tau
    shape = found.shape / decimation.gain(hz) / high_pass_gain(hz, settings.detection.cutoff_hz)
    order = np.argsort(-np.abs(shape), kind="stable")
    lead = shape[order[0]]
    phasors = (shape * meter.thresholds[used])[order] * abs(lead) / lead
    estimate = Estimate(
        omega=found.pole.imag,
        sigma=-found.pole.real,
        weight=found.std_per_s**-2,
        replicates=np.empty(0),
        normalised_amplitude=float(abs(lead)),
        excess_db=0.0,
        phasors=phasors,
    )
    signals = tuple(meter.signals[k] for k in used[order])
    return NetworkMode(estimate, found.std_per_s, signals, normalised=np.abs(shape)[order])
