"""A ladder is a node's signals of one frame rate, at each time scale that has a bank."""

import cmath
import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from modewatch.estimation.node.bank import Bank, new_bank, rearrange_bank, step_bank
from modewatch.estimation.node.layout import Layout
from modewatch.estimation.node.tuning import Tuning
from modewatch.estimation.numerics import conditioning
from modewatch.schemas.estimates import Activity, Estimate, Watched
from modewatch.schemas.packing import require_array

# A frequency counts as watched once the history holds this many of its cycles.
_LEAST_CYCLES = 3


class Rung(Struct, frozen=True, array_like=True):
    """A slow rung is analysed only every few windows, and its estimates coast in between."""

    bank: Bank
    decimator: np.ndarray  # [M, ...]: the memory of its filters; the fastest rung has none
    fresh: int = 0  # samples in the bank's history that it has not analysed
    activity: Activity = "starting"
    modes: tuple[Estimate, ...] = ()

    def __post_init__(self) -> None:
        shape = len(self.bank.R), conditioning.DECIMATOR_WIDTH if self.decimator.size else 0
        require_array("the decimator's memory", self.decimator, shape)


Ladder = tuple[Rung, ...]


def fit_ladder(ladder: Ladder, channels: int, tunings: tuple[Tuning, ...]) -> Ladder:
    """Return a rung for each tuning: those that there are, and new ones for the rest."""
    rungs = list(ladder[: len(tunings)])
    for tuning in tunings[len(rungs) :]:
        width = conditioning.DECIMATOR_WIDTH if rungs else 0
        rungs.append(Rung(new_bank(channels, tuning), np.zeros((channels, width))))
    return tuple(rungs)


def rearrange_ladder(ladder: Ladder, rows: list[int | None], tunings: tuple[Tuning, ...]) -> Ladder:
    """Return a ladder whose channels are those rows of this one, or new."""
    return tuple(
        Rung(
            rearrange_bank(rung.bank, rows, tuning),
            conditioning.take_rows(rung.decimator, rows, new.decimator),
        )
        for rung, new, tuning in zip(
            ladder, fit_ladder((), len(rows), tunings), tunings, strict=False
        )
    )


def step_ladder(
    ladder: Ladder,
    y: np.ndarray,
    increments: np.ndarray,
    end_frame: int,
    turn: int,
    floors: np.ndarray,
    layout: Layout,
    tunings: tuple[Tuning, ...],
) -> Ladder:
    """Take one window of the conditioning's output y [M, N], and of its `increments`.

    `turn` goes up by one for each window, and paces the work that is not done in all of them.
    """
    rungs = []
    for rung, tuning in zip(ladder, tunings, strict=True):
        decimator, bank, stride = rung.decimator, rung.bank, tuning.stride
        if decimator.size:
            decimator, phase = decimator.copy(), (end_frame - increments.shape[1]) % stride
            y = conditioning.decimate(decimator, increments, tuning.sections, stride, phase)
        history = np.concatenate((bank.history, y), axis=1)[:, -tuning.history :]
        bank, fresh = replace(bank, history=history), rung.fresh + y.shape[1]
        steps, waiting = divmod(turn, tuning.windows_a_step)
        if waiting or not fresh:
            coasting = tuple(map(_coast, rung.modes))
            rungs.append(Rung(bank, decimator, fresh, rung.activity, coasting))
            continue
        lag_frames = conditioning.DELAY_FRAMES + 1 + end_frame % stride
        stepped = step_bank(bank, fresh, steps, lag_frames, floors, layout, tuning)
        rungs.append(Rung(stepped[0], decimator, 0, *stepped[1:]))
    return tuple(rungs)


def find_range(ladder: Ladder, tunings: tuple[Tuning, ...], rate_hz: float) -> Watched | None:
    """Return the frequencies of which the rungs with a baseline have seen enough cycles."""
    low_hz, high_hz = math.inf, 0.0
    for rung, tuning in zip(ladder, tunings, strict=True):
        if rung.activity in ("starting", "failed") or not tuning.bands_hz:
            continue
        lows, highs = zip(*tuning.bands_hz, strict=True)
        slowest_hz = _LEAST_CYCLES / (rung.bank.history.shape[1] * tuning.dt)
        if slowest_hz < max(highs):
            low_hz = min(low_hz, max(min(lows), slowest_hz) / tuning.scale)
            high_hz = max(high_hz, max(highs) / tuning.scale)
    return Watched(low_hz, high_hz, rate_hz) if high_hz else None


def _coast(mode: Estimate) -> Estimate:
    """Carry an estimate on by one window."""
    turn = cmath.exp(mode.pole)
    return replace(mode, phasors=mode.phasors * turn, strength=mode.strength * abs(turn))
