"""Estimate the modes of one span: clean it, find a start, run the method and judge the result."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from modewatch.estimation.span.admm_prony import admm_prony
from modewatch.estimation.span.cleaning import LEAST_SAMPLES, Cleaned, clean
from modewatch.estimation.span.filters import cekf, dekf, dekf_r
from modewatch.estimation.span.model import Span, SpanFit
from modewatch.estimation.span.noise import pole_errors, real_modes
from modewatch.estimation.span.prony import prony
from modewatch.estimation.span.search import find_oscillations
from modewatch.estimation.span.starts import Modes, Start, random_start, rough_start
from modewatch.estimation.span.topology import Network, connect
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import ABSURD
from modewatch.schemas.settings.estimate import EstimateSettings

_DEFAULTS = EstimateSettings()
_LONGEST_S = 600.0
_MOST_VALUES = 5_000_000
# A filter linearises where it stands. A vague mode's start, or a faint channel's, is trusted enough
# that its wave strays by no more than this share of its size, rms.
_MOST_STRAY = 0.2
_PRONY_MEMORY_S = (2.0, 7.0)
# Levels of roughness. A wave with ten samples to a cycle has 0.19, and white noise has 1.
_SMOOTH, _NEARLY_WHITE = 0.2, 0.8


@dataclass(frozen=True)
class SpanEstimate:
    """An estimate has L modes in M channels, first the mode that fills most of them. L may be 0.

    Channel m reads trend[m] + Σ_l Re(phasors[l, m] · exp(poles[l] · t)), from t = 0.
    """

    poles: np.ndarray  # complex [L]: -σ + iω in 1/s
    omega_std: np.ndarray  # [L]
    sigma_std: np.ndarray  # [L]
    phasors: np.ndarray  # complex [L, M], in each channel's unit; NaN where unknown
    fitted: np.ndarray  # [M, N]: the modes on top of the trend and transients; NaN if left out
    explained: np.ndarray  # [M]: the modes' share of the power about the trend; NaN if left out
    spikes: int  # samples dropped
    # complex [N, node, L]: each node's poles after each sample. The Prony methods have only a last.
    history: np.ndarray = field(default_factory=lambda: np.empty((1, 1, 0), complex))
    numbers_sent: float = 0.0  # by a node for each sample; the mean of the nodes

    @classmethod
    def empty(cls, shape: tuple[int, ...], spikes: int) -> "SpanEstimate":
        """Return an estimate with no modes, for samples of this shape."""
        return cls(
            poles=np.empty(0, complex),
            omega_std=np.empty(0),
            sigma_std=np.empty(0),
            phasors=np.empty((0, shape[0]), complex),
            fitted=np.full(shape, np.nan),
            explained=np.zeros(shape[0]),
            spikes=spikes,
        )

    @property
    def node_poles(self) -> np.ndarray:
        """Return each node's last poles, as complex [node, L]."""
        return self.history[-1]

    @property
    def frequency_hz(self) -> np.ndarray:
        return self.poles.imag / math.tau

    @property
    def frequency_std_hz(self) -> np.ndarray:
        return self.omega_std / math.tau

    @property
    def damping_ratio_pct(self) -> np.ndarray:
        return -100 * self.poles.real / np.abs(self.poles)

    @property
    def damping_ratio_std_pct(self) -> np.ndarray:
        omega, sigma = self.poles.imag, self.poles.real
        spread = np.hypot(omega * self.sigma_std, sigma * self.omega_std)
        return 100 * spread * omega / np.abs(self.poles) ** 3

    def __repr__(self) -> str:
        pairs = zip(self.frequency_hz, self.damping_ratio_pct, strict=True)
        modes = ", ".join(f"{hz:.3f} Hz at {pct:.2f}% damping" for hz, pct in pairs)
        channels, samples = self.fitted.shape
        return f"<SpanEstimate of {channels} channels by {samples} samples: {modes or 'no modes'}>"


def estimate_span(
    y: np.ndarray,
    rate_hz: float,
    settings: EstimateSettings = _DEFAULTS,
    network: Network | None = None,
    truth: Modes | None = None,
) -> SpanEstimate:
    """Return the modes in y [channel, sample], in which NaN is a missing sample.

    With no `network`, each channel is a node of `settings.graph`. A random start is drawn around
    `truth`, or else around the fit. An array that evidently holds samples by channels is refused.
    """
    if settings.method == "ambient":
        raise InputError("estimate_span fits damped sinusoids; for ambient, use modewatch.estimate")
    y = _check_span(y, rate_hz, network)
    cleaned = clean(y, rate_hz, settings.spike_steps)
    used, scale = cleaned.used, cleaned.scale
    if not used.any():
        return _make_empty_estimate(y, cleaned)
    span = Span(cleaned.y, 1 / rate_hz, settings.drift_hz)
    if truth:
        truth = Modes(np.asarray(truth.poles, complex), np.asarray(truth.phasors)[:, used] / scale)
    fit, real = _fit_oscillations(span, settings, truth)
    if not real.any():
        if not network and len(y) >= 3 * y.shape[1] and _measure_roughness(y.T) < _NEARLY_WHITE:
            raise InputError(f"no modes were found; {_advise_transposing(y)}")
        return _make_empty_estimate(y, cleaned)
    errors = pole_errors(span, fit, real)

    # The method gets the samples less what is not its business: the trend and the transients.
    y_modes = np.where(span.present, fit.residual + fit.reconstruct(real), np.nan)
    network = network or connect(range(len(y)), settings.graph)
    sent = used.sum() / len(network.linked)
    if settings.method in ("prony", "admm-prony"):
        found, share = _run_prony(y_modes, span.dt, fit.poles[real], settings)
        history, sent = found[None, None], sent * share
    else:
        start = _choose_start(span, fit, real, errors, settings, truth)
        unit = 1.0 if settings.normalise else scale**-2.0
        R = settings.measurement_variance * unit if settings.measurement_variance else fit.R
        Q = settings.pole_process_variance, settings.amplitude_process_variance * unit
        if settings.method == "cekf":
            run = cekf(y_modes, span.dt, start, R, Q)
        else:
            network = network._replace(node_of=network.node_of[used])
            distributed = dekf if settings.method == "dekf" else dekf_r
            run = distributed(y_modes, span.dt, start, R, Q, network, settings.weights)
            sent = run.numbers_sent
        found, history = run.poles, run.history
    if not (kept := np.isfinite(found)).any():
        raise InputError(f"{settings.method} lost every mode; try cekf with default settings")
    found, history, errors = found[kept], history[..., kept], errors[kept]
    real[real.copy()] = kept

    # A method's error is the best fit's, plus its distance from that fit, which is known.
    found = found.real + 1j * np.abs(found.imag)
    gap = found - fit.poles[real]
    errors = np.hypot(errors, np.c_[gap.imag, gap.real])
    poles = fit.poles.copy()
    poles[real] = span.bounded(found)
    final = span.solve(poles)

    energies = np.sum(np.abs(final.waves[real]) ** 2, axis=1)
    order = np.argsort(-energies * np.sum(np.abs(final.z[real]) ** 2 / span.level.R, axis=1))
    phasors = np.full((len(found), len(y)), np.nan, complex)
    # A channel that was silent while a mode rang knows nothing of it.
    seen = final.z_variance[real] < 1e3 * final.z_variance[real].min(axis=1, keepdims=True)
    phasors[:, used] = np.where(seen, final.z[real] * final.waves[real, :1] * scale, np.nan)
    fitted, explained = np.full(y.shape, np.nan), np.full(len(y), np.nan)
    fitted[used] = (cleaned.y - final.residual) * scale[:, None] + cleaned.level
    left = np.sum(span.solve(poles[real]).residual ** 2, axis=1)
    explained[used] = np.fmax(1 - left / (np.sum(span.level.residual**2, axis=1) + 1e-300), 0)
    return SpanEstimate(
        *(found[order], errors[order, 0], errors[order, 1], phasors[order], fitted, explained),
        *(cleaned.spikes, history[..., order], float(sent)),
    )


def can_fit(y: np.ndarray, rate_hz: float) -> bool:
    """Tell whether a span is short enough for `estimate_span`."""
    return y.shape[1] <= _LONGEST_S * rate_hz + 1 and y.size <= _MOST_VALUES


def _check_span(y: np.ndarray, rate_hz: float, network: Network | None) -> np.ndarray:
    try:
        y = np.atleast_2d(np.asarray(y, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(
            f"a span is an array [channel, sample] of numbers, and this {type(y).__name__} is not;"
            " modewatch.estimate takes paths, and tables with their times"
        ) from None
    if y.ndim != 2 or not 0 < rate_hz < math.inf:
        raise InputError("a span is an array [channel, sample], with a positive rate")
    if network and len(network.node_of) != len(y):
        raise InputError(f"the network has {len(network.node_of)} channels, and the span {len(y)}")
    if not network and _is_transposed(y):
        raise InputError(f"time seems to run down the columns; {_advise_transposing(y)}")
    if not can_fit(y, rate_hz):
        raise InputError(
            f"a span may last {_LONGEST_S:g} s and hold {_MOST_VALUES:,} values; this one lasts"
            f" {y.shape[1] / rate_hz:g} s and holds {y.size:,}"
        )
    if (samples := np.isfinite(y).sum(axis=1).max(initial=0)) < LEAST_SAMPLES:
        advice = f"; {_advise_transposing(y)}" if len(y) > y.shape[1] else ""
        raise InputError(
            f"too few samples: the span has {samples}, and needs {LEAST_SAMPLES}{advice}"
        )
    return y


def _is_transposed(y: np.ndarray) -> bool:
    """Tell whether a tall array is rough along its rows and smooth down its columns."""
    if not len(y) > y.shape[1] >= LEAST_SAMPLES or _measure_roughness(y) < _SMOOTH:
        return False
    # Channels that are sorted by level would look smooth too, so each row's level is removed.
    return _measure_roughness(_centre_rows(y).T) < _SMOOTH / 2


def _measure_roughness(y: np.ndarray) -> float:
    """Return the typical row's roughness: 1 for white noise, and near 0 for a slow wave."""
    y = _centre_rows(y)
    steps, power = np.nansum(np.diff(y) ** 2, axis=1), np.nansum(y**2, axis=1)
    varied = (power > 0) & (steps > 0)
    return float(np.median(steps[varied] / power[varied])) / 2 if varied.any() else 1.0


def _centre_rows(y: np.ndarray) -> np.ndarray:
    y = np.where(np.abs(y) < ABSURD, y, np.nan)
    present = np.isfinite(y).sum(axis=1, keepdims=True)
    return y - np.nansum(y, axis=1, keepdims=True) / np.maximum(present, 1)


def _advise_transposing(y: np.ndarray) -> str:
    return (
        f"a span is [channel, sample], so this is {len(y):,} channels of {y.shape[1]:,} samples."
        " Transpose it, or give it to modewatch.estimate, which also finds a column of times"
    )


def _make_empty_estimate(y: np.ndarray, cleaned: Cleaned) -> SpanEstimate:
    empty = SpanEstimate.empty(y.shape, cleaned.spikes)
    return replace(empty, explained=np.where(cleaned.used, 0.0, np.nan))


def _fit_oscillations(
    span: Span, settings: EstimateSettings, truth: Modes | None
) -> tuple[SpanFit, np.ndarray]:
    """Return the least-squares fit, and which of its oscillations are modes."""
    if settings.start == "random" and truth:
        return span.fit(truth.poles), np.ones(len(truth.poles), bool)
    if settings.start != "known":
        fit = find_oscillations(span, settings.max_modes)
        if not (real := real_modes(span, fit, settings)).any() and len(real) > 1:
            # Oscillations that overlap can hide one another. The first found was the largest.
            fit = span.fit(fit.poles[:1])
            real = real_modes(span, fit, settings)
        return fit, real

    if not settings.known_hz:
        raise InputError("estimate.start is 'known', but no known modes are given")
    if max(settings.known_hz) >= 0.5 / span.dt:
        raise InputError(f"a known mode at {max(settings.known_hz):g} Hz is past half the rate")
    fit = span.fit(1j * math.tau * np.array(settings.known_hz))
    real = real_modes(span, fit, settings)
    return fit, real if settings.refine or not real.any() else np.ones_like(real)


def _choose_start(
    span: Span,
    fit: SpanFit,
    real: np.ndarray,
    errors: np.ndarray,
    settings: EstimateSettings,
    truth: Modes | None,
) -> Start:
    first = fit.waves[real, :1].real
    modes = Modes(fit.poles[real], fit.z[real] * first)
    if settings.start == "random":
        return random_start(truth or modes, settings.spread, settings.seed)
    if settings.start == "known" and not settings.refine:
        table = span.solve(1j * math.tau * np.array(settings.known_hz))
        return rough_start(Modes(table.poles, table.z), settings.spread)
    pole_variance = np.abs(fit.T.diagonal()).reshape(-1, 2)[real]
    # The phasor at the first sample also moves with the pole, over the time to the wave's centre.
    centres, widths = (moment[real, None] for moment in span.moments(fit))
    levers = centres**2 * pole_variance.mean(axis=1, keepdims=True)
    variance = fit.z_variance[real] * fit.R * first**2 / 2 + np.abs(modes.phasors) ** 2 * levers
    blurs = errors.max(axis=1, keepdims=True) * widths
    shares = np.clip((blurs / _MOST_STRAY) ** 2, settings.start_share, 1.0)
    variance = np.minimum(variance / shares, (_MOST_STRAY * np.abs(modes.phasors)) ** 2)
    return Start(*modes, pole_variance / shares, variance)


def _run_prony(
    y: np.ndarray, dt: float, near: np.ndarray, settings: EstimateSettings
) -> tuple[np.ndarray, float]:
    """Return a Prony method's poles, and the numbers that a channel sends for each sample.

    The poles are in the order of those in `near`, with NaN for one that the method missed.
    """
    # A predictor parts modes only if it looks back over more than a beat.
    spacing = np.diff(np.sort(np.r_[0.0, near.imag])).min()
    memory_s = float(np.clip(1.5 * math.tau / (spacing + 1e-9), *_PRONY_MEMORY_S))
    if settings.method == "prony":
        poles, sent = prony(y, dt, len(near), memory_s=memory_s), 1.0
    else:
        rho, tolerance = settings.admm_rho, settings.admm_tolerance
        poles, rounds, order = admm_prony(y, dt, len(near), rho, tolerance, memory_s=memory_s)
        sent = rounds * order / y.shape[1]
    matched, distances = np.full(len(near), np.nan, complex), np.abs(near[:, None] - poles)
    for _ in poles:
        l, j = np.unravel_index(distances.argmin(), distances.shape)
        if distances[l, j] < abs(near[l]) / 4:
            matched[l], distances[l], distances[:, j] = poles[j], np.inf, np.inf
    return matched, sent
