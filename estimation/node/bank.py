"""Step a bank, which is a node's signals of one frame rate and their filter, by one window."""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.kernel_cache import kernel
from modewatch.estimation.node import detection
from modewatch.estimation.node.detection import AnalysisWindow, FilterAssessment
from modewatch.estimation.node.layout import Layout
from modewatch.estimation.node.tuning import Tuning
from modewatch.estimation.numerics import conditioning, ekf, spectrum
from modewatch.estimation.numerics.cholesky import inverse
from modewatch.estimation.numerics.fit import recent_gains, residuals
from modewatch.estimation.numerics.uncertainty import error_replicates, mean_power
from modewatch.schemas.estimates import Activity, Estimate
from modewatch.schemas.packing import require_array

# Spectra a few seconds apart hold nearly all that every second's would.
_LEARN_EVERY = 3
# The least noise that is believed, in floors. A flat signal would otherwise have R = 0.
_LEAST_NOISE = 1e-3
# Information, in s², that θ never fades below: a standard deviation of 1 rad/s.
_LEAST_INFORMATION = 1.0
# A mode traced back through more e-folds than this magnifies its own errors, so the span moves on.
_LONGEST_DECAY = 14.0


class Bank(Struct, frozen=True, array_like=True):
    memory: np.ndarray  # [M, ...]: of the conditioning
    history: np.ndarray  # [M, N]: the newest conditioned samples
    background: spectrum.Background
    white: np.ndarray  # [M]: the background's typical level
    R: np.ndarray  # [M]: power of the innovations, which with no filter are the samples
    span: int = 0  # frames since the last disturbance
    filter: ekf.Filter | None = None
    borrowed: np.ndarray | None = None  # the part of θ that was fed back, and is not own evidence

    def __post_init__(self) -> None:
        # Only the node knows how many bins the background must have, so it checks that.
        rows = len(self.memory)
        conditioning.check_memory(self.memory, rows)
        require_array("the history", self.history, (rows, self.history.shape[-1]), np.float32)
        require_array("the white noise level", self.white, (rows,))
        require_array("the innovations' power", self.R, (rows,))
        if self.filter:
            self.filter.check_arrays(rows)
            if self.borrowed is not None:
                require_array("the borrowed part of theta", self.borrowed, self.filter.theta.shape)


def new_bank(channels: int, tuning: Tuning) -> Bank:
    return Bank(
        conditioning.new_memory(channels),
        np.empty((channels, 0), np.float32),
        spectrum.new_background(channels, tuning.size),
        np.zeros(channels),
        np.zeros(channels),
    )


def rearrange_bank(bank: Bank, rows: list[int | None], tuning: Tuning) -> Bank:
    """Return a bank whose channels are those rows of this one, or new. Its filter starts again."""
    fresh = new_bank(len(rows), tuning)
    target = [i for i, row in enumerate(rows) if row is not None]
    source = [row for row in rows if row is not None]
    history = np.full((len(rows), bank.history.shape[1]), np.nan, np.float32)
    for new, old in (
        (fresh.memory, bank.memory),
        (history, bank.history),
        (fresh.background.age_s, bank.background.age_s),
        (fresh.background.usual, bank.background.usual),
        (fresh.background.noise, bank.background.noise),
        (fresh.white, bank.white),
        (fresh.R, bank.R),
    ):
        new[target] = old[source]
    background = replace(fresh.background, frames=bank.background.frames)
    return Bank(fresh.memory, history, background, fresh.white, fresh.R, bank.span)


def step_bank(
    bank: Bank, x: np.ndarray, turn: int, layout: Layout, tuning: Tuning
) -> tuple[Bank, Activity, tuple[Estimate, ...]]:
    """Take one window's signals x [M, N], and leave their increments in its place.

    `turn` goes up by one for each window, and paces the work that is not done in all of them.
    """
    settings = tuning.settings
    memory = bank.memory.copy()
    least_step = layout.floors(memory) / settings.spike_steps
    filtering = tuning.high_pass, tuning.rate_hz, settings.spike_steps
    y = conditioning.condition(memory, x, layout.is_angle, least_step, *filtering)
    history = np.concatenate((bank.history, y), axis=1)[:, -tuning.history :]
    floors = layout.floors(memory)
    least_power = (_LEAST_NOISE * floors) ** 2
    least_R = np.maximum(bank.white, least_power)

    state, R = bank.filter, np.maximum(bank.R, least_R)
    span = min(bank.span + y.shape[1], history.shape[1])
    borrowed = bank.borrowed
    innovation_power = signal_power = _average_squares(y)
    if state:
        stepping = tuning.dt, tuning.fading, _LEAST_INFORMATION
        before, (state, innovation_power) = state, ekf.advance(state, y, R, *stepping)
        if borrowed is not None:  # it fades as new samples take the place of the old
            borrowed = inverse(state.J) @ before.J @ borrowed / tuning.fading ** y.shape[1]
    if state and not _is_sound(state, tuning):
        return Bank(memory, history, bank.background, bank.white, R, span), "failed", ()
    if _follow(R, innovation_power, signal_power, floors, settings.jump_ratio, settings.memory_s):
        state, span = None, 0
    if state and (sigma := state.theta[1::2].max()) * span * tuning.dt > _LONGEST_DECAY:
        span = max(round(_LONGEST_DECAY / sigma / tuning.dt), tuning.shortest_span)

    view, judged = None, bank.background.frames > 0
    if judged and span >= tuning.shortest_span:
        scene = AnalysisWindow(history[:, -span:].copy(), floors, least_R, bank.background, tuning)
        view = scene.view(state) if state else None
        # Most searches beside a running filter find nothing, and little is lost by a second's wait.
        if revision := detection.plan_reinitialisation(scene, view, searching=turn % 2 == 0):
            span, view, borrowed = revision.span, None, None
            if revision.fit:
                view, R = scene.since(span).view(revision.fit.filter), revision.fit.R

    # Learn only from spans with no disturbance in them: each longer one until they are long enough.
    background, white = bank.background, bank.white
    filling = background.frames < min(span, tuning.size) and span >= tuning.shortest_span
    if filling or (span >= tuning.size and turn % _LEARN_EVERY == 0):
        elapsed_s = (span - background.frames) * tuning.dt if filling else float(_LEARN_EVERY)
        timing = elapsed_s, settings.background_s, settings.young_s
        ordinary = _remove_events(view) if view else history[:, -span:].astype(np.float64)
        background = spectrum.update_background(
            background, ordinary, tuning.size, least_power, *timing
        )
        white = background.white_level()

    if view:
        bank = Bank(memory, history, background, white, R, span, view.filter, borrowed)
        return bank, "tracking", _make_estimates(view, R, borrowed, layout)
    bank = Bank(memory, history, background, white, R, span)
    if not judged:
        return bank, "starting", ()
    return bank, "quiet" if span >= tuning.shortest_span else "settling", ()


def _remove_events(view: FilterAssessment) -> np.ndarray:
    """Return the samples less their unusual modes.

    An event must not become what is usual, nor hide a smaller one behind its skirts.
    """
    unusual = view.standing.novelty_db >= view.scene.tuning.settings.unlearnt_db
    return residuals(view.scene.y, view.filter.a * unusual.repeat(2)[:, None], view.phi)


def _is_sound(state: ekf.Filter, tuning: Tuning) -> bool:
    """Say whether the filter's numbers are in range, which NaN is not."""
    theta = state.theta.tolist()
    in_range = all(abs(x) < math.pi * tuning.rate_hz for x in theta)
    bounded = all(abs(sigma) * tuning.settings.history_s < 300 for sigma in theta[1::2])
    return in_range and bounded and math.isfinite(state.a.sum())


def _make_estimates(
    view: FilterAssessment, R: np.ndarray, borrowed: np.ndarray | None, layout: Layout
) -> tuple[Estimate, ...]:
    """Return the filter's modes that are worth reporting, with the conditioning undone."""
    scene, state, phi, e, standing = view
    tuning = scene.tuning
    span_s = scene.y.shape[1] * tuning.dt
    replicates, white_variance = error_replicates(e, phi, state.a, state.J, R, tuning.fading)
    recent = recent_gains(e, phi, state.a, R, state.theta, tuning.dt)
    estimates = []
    own = state if borrowed is None else replace(state, theta=state.theta - borrowed)
    for l, pole in enumerate(own.poles):
        hz = pole.imag / math.tau
        if not (
            standing.now[l]
            and any(low <= hz <= high for low, high in tuning.bands_hz)
            and 100 * abs(pole.real) < tuning.settings.max_damping_pct * abs(pole)
            and hz * span_s >= 1.5
        ):
            continue
        lead = complex(recent[l]) * math.e ** (pole * tuning.dt * (conditioning.DELAY_FRAMES + 1))
        gain, angle_gain = conditioning.response(tuning.high_pass, pole * tuning.dt)
        factors = lead / gain, lead / angle_gain
        estimates.append(
            Estimate(
                omega=pole.imag,
                sigma=-pole.real,
                weight=1 / max(float(white_variance[l]), mean_power(replicates[l])),
                replicates=replicates[l],
                strength=float(standing.now[l] * abs(recent[l] / gain)),
                novelty_db=float(standing.novelty_db[l]),
                phasors=_scale_phasors(
                    state.a, l, *factors, layout.is_angle, scene.y, tuning.shortest_span
                ),
            )
        )
    return tuple(estimates)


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


@kernel(error_model="numpy")
def _average_squares(y: np.ndarray) -> np.ndarray:
    """Return the mean square of each row's present samples, or NaN if it has none."""
    out = np.empty(len(y))
    for m in range(len(y)):
        total = count = 0.0
        for value in y[m]:
            if value == value:
                total += float(value) ** 2
                count += 1
        out[m] = total / count
    return out


@kernel(error_model="numpy")
def _follow(
    R: np.ndarray,
    innovation_power: np.ndarray,
    signal_power: np.ndarray,
    floors: np.ndarray,
    jump_ratio: float,
    memory_s: float,
) -> bool:
    """Move R towards the innovations, in place, and say whether they jumped.

    A jump must matter beside the floor and beside the swing itself, on a third of the channels:
    one noisy channel only loses weight.
    """
    present = jumped = 0
    for m in range(len(R)):
        power = innovation_power[m]
        if power == power:
            present += 1
            if power > max(jump_ratio * R[m], floors[m] ** 2 / 2, signal_power[m] / 20):
                jumped += 1
                R[m] = power
            else:
                R[m] += (power - R[m]) / memory_s
    if not jumped or 3 * jumped < present:
        return False
    for m in range(len(R)):  # the filter is dropped, so the innovations will be the samples
        if signal_power[m] > R[m]:
            R[m] = signal_power[m]
    return True
