"""A bank's filter gives an estimate of each mode that is worth reporting."""

import math

import numpy as np
from msgspec.structs import replace

from modewatch.estimation.kernel_cache import kernel
from modewatch.estimation.node.detection import FilterAssessment
from modewatch.estimation.node.layout import Layout
from modewatch.estimation.numerics import conditioning
from modewatch.estimation.numerics.clarity import measure_clarity
from modewatch.estimation.numerics.fit import recent_gains
from modewatch.estimation.numerics.spectrum import power_spectrum
from modewatch.estimation.numerics.uncertainty import error_replicates, mean_power
from modewatch.schemas.estimates import Estimate

# Ambient noise seldom stands this far above its baseline, on any of a node's signals.
_CHANCE_DB = 12.0
# A true swing raises some other signal to within this much of the highest.
_APART_DB = 6.0
_BESIDE_BINS = 6
# Traced back through more e-folds than this, a growing swing is too small to count as seen. A step
# in a signal is fitted as one that grows very fast.
_E_FOLDS = 1.5
# A mode has a phasor in each signal, and a pole that they share. A fit leaves at least this share.
_NUMBERS_A_MODE, _LEAST_LEFT = 3, 0.03


def make_estimates(
    assessment: FilterAssessment,
    R: np.ndarray,
    borrowed: np.ndarray | None,
    lag_frames: int,
    layout: Layout,
) -> tuple[Estimate, ...]:
    """Return the modes that are worth reporting, in event time and with the conditioning undone."""
    window, state, phi, e, significance = assessment
    tuning, scale = window.tuning, window.tuning.scale
    span_s, frame_s = window.y.shape[1] * tuning.dt, tuning.dt / tuning.stride
    replicates, white_variance = error_replicates(e, phi, state.a, state.J, R, tuning.fading)
    recent = recent_gains(e, phi, state.a, R, state.theta, tuning.dt)
    clarity_db = measure_clarity(state, phi, e, R, window.floors, tuning.dt, tuning.fading)
    if scale > 1:
        clarity_db += _discount_chance(len(state.poles), window.y.shape[1], tuning.band_share)
    estimates = []
    own = state if borrowed is None else replace(state, theta=state.theta - borrowed)
    for l, pole in enumerate(own.poles):
        hz = pole.imag / math.tau
        if not (
            significance.now[l]
            and any(low <= hz <= high for low, high in tuning.bands_hz)
            and 100 * abs(pole.real) < tuning.settings.max_damping_pct * abs(pole)
            and hz * span_s >= 1.5
        ):
            continue
        lead = complex(recent[l]) * math.e ** (pole * frame_s * lag_frames)
        gain, angle_gain = conditioning.response(tuning.sections, pole * frame_s)
        factors = lead / gain, lead / angle_gain
        estimates.append(
            Estimate(
                omega=pole.imag / scale,
                sigma=-pole.real / scale,
                weight=scale**2 / max(float(white_variance[l]), mean_power(replicates[l])),
                replicates=replicates[l] / scale,
                strength=float(significance.now[l] * abs(recent[l] / gain)),
                novelty_db=float(significance.novelty_db[l]),
                phasors=_scale_phasors(
                    state.a, l, *factors, layout.is_angle, window.y, tuning.shortest_span
                ),
                cycles=min(hz * span_s, _E_FOLDS * hz / max(pole.real, 1e-9)),
                clarity_db=float(clarity_db[l]),
                faulty_pmu=_find_faulty_pmu(assessment, l, layout),
                noise_rise_db=_measure_noise_rise(assessment, l),
            )
        )
    return tuple(estimates)


def _discount_chance(modes: int, samples: int, band_share: float) -> float:
    """Return, in dB, what a slow rung's residual lacks of the noise that is really there.

    Its samples are few and narrow in band, so that a fit of several modes explains much of any
    noise, or of a few steps.
    """
    left = max(1 - _NUMBERS_A_MODE * modes / (band_share * samples), _LEAST_LEFT)
    return 10 * math.log10(band_share * left)


def _measure_noise_rise(assessment: FilterAssessment, l: int) -> float | None:
    """Compare the residual's power with the baseline's, where mode l is strongest.

    On a slow rung the grid's own wander fills the whole band, and hides a rise beside the mode.
    """
    window, tuning = assessment.window, assessment.window.tuning
    m = int(np.argmax(np.abs(assessment.filter.phasors[l]) / window.floors))
    e = assessment.e[m, np.isfinite(assessment.e[m])]
    if window.background.age_s[m] <= tuning.settings.young_s or not e.size:
        return None
    usual = np.exp(window.background.usual[m], dtype=np.float64)
    rise = float(e @ e) / e.size / usual.mean()
    if tuning.scale > 1:
        beside = _list_bins_beside(assessment, l)
        power = power_spectrum(assessment.e[m : m + 1], tuning.size)[0]
        rise = np.fmax(rise, np.mean(power[beside] / usual[beside]))
    return 10 * math.log10(rise + 1e-30)


def _list_bins_beside(assessment: FilterAssessment, l: int) -> slice:
    k = round(assessment.filter.theta[2 * l] / assessment.window.tuning.omega_of(1))
    return slice(max(k - _BESIDE_BINS, 0), k + _BESIDE_BINS + 1)


def _find_faulty_pmu(assessment: FilterAssessment, l: int, layout: Layout) -> str:
    """Name the PMU whose clock or device would explain mode l, if there is one.

    Such a fault turns one substation's angles together. A true swing of its angle would move its
    power too, and its neighbours would see it.
    """
    window, state, _, e, significance = assessment
    excess_db = np.nan_to_num(significance.excess_db[l], nan=-np.inf)
    top = int(np.argmax(np.where(layout.clocks >= 0, excess_db, -np.inf)))
    if (clock := layout.clocks[top]) < 0 or excess_db[top] < _CHANCE_DB:
        return ""
    # What is not measured proves nothing, so it takes its power and a neighbour.
    others = (layout.clocks != clock) & np.isfinite(e).any(axis=1)
    pmus = {layout.signals[m].pmu for m in others.nonzero()[0]}
    if len(pmus) < 2 or layout.signals[top].pmu not in pmus:
        return ""
    # Where noise has risen, as beside a furnace, a signal shows the mode only if it is above that.
    tuning, amplitudes = window.tuning, np.abs(state.phasors[l])
    beside = power_spectrum(e, tuning.size)[:, _list_bins_beside(assessment, l)]
    peak = amplitudes**2 * min(e.shape[1], tuning.size) / 6
    above_db = 10 * np.log10(peak / (beside.mean(axis=1) + 1e-300) + 1e-30)
    excess_db = np.fmin(excess_db, above_db)
    strengths = amplitudes / window.floors
    ordinary = excess_db < min(_CHANCE_DB, excess_db[top] - _APART_DB)
    negligible = strengths < min(1.0, strengths[top] / 10)
    return layout.signals[top].pmu if (ordinary | negligible)[others].all() else ""


@kernel()
def _scale_phasors(
    a: np.ndarray,
    l: int,
    factor: complex,
    angle_factor: complex,
    is_angle: np.ndarray,
    y: np.ndarray,
    lately: int,
) -> np.ndarray:
    """Return mode l's phasors times a factor, or NaN for a channel with no sample `lately`."""
    z = np.full(len(y), complex(np.nan, np.nan))
    for m in range(len(y)):
        for value in y[m, -lately:]:
            if value == value:
                z[m] = complex(a[2 * l, m], a[2 * l + 1, m])
                z[m] *= angle_factor if is_angle[m] else factor
                break
    return z
