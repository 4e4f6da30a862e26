"""Turn signals into swings about zero: angles to frequency, spikes out, then a high-pass.

A spike is judged against the three samples on each side of it, so the output runs DELAY_FRAMES
behind the input and nothing ever looks ahead. The high-pass is linear: it moves no pole, and
`response` gives the gain and phase to undo.
"""

import math

import numpy as np

from modewatch.estimation.kernel_cache import kernel
from modewatch.schemas.packing import require_array
from modewatch.schemas.samples import ABSURD

DELAY_FRAMES = 3
_TAIL = 2 * DELAY_FRAMES
# The columns of a channel's memory, after its last _TAIL inputs. STILL counts the frames since its
# value last changed, and LEVEL is its recent size.
_ANGLE, _STEP, _STEPS_SEEN, _GOOD, _MISSING, _Z1, _Z2, STILL, LEVEL = range(_TAIL, _TAIL + 9)


def new_memory(channels: int) -> np.ndarray:
    memory = np.zeros((channels, LEVEL + 1))
    memory[:, [*range(_TAIL), _ANGLE, _GOOD]] = np.nan
    return memory


def check_memory(memory: np.ndarray, channels: int) -> None:
    """Raise ValueError unless the memory is laid out as the kernel expects."""
    require_array("the conditioning memory", memory, (channels, LEVEL + 1))


def high_pass(cutoff_hz: float, rate_hz: float) -> np.ndarray:
    """Return (b, a1, a2) of the second-order Butterworth b (1 - z⁻¹)² / (1 + a1 z⁻¹ + a2 z⁻²)."""
    k = math.tan(math.pi * cutoff_hz / rate_hz)
    b = 1 / (1 + math.sqrt(2) * k + k * k)
    return np.array([b, 2 * (k * k - 1) * b, (1 - math.sqrt(2) * k + k * k) * b])


def high_pass_gain(frequency_hz: float, cutoff_hz: float) -> float:
    """Return the high-pass's gain, which is nearly the same at any frame rate."""
    return 1 / math.sqrt(1 + (cutoff_hz / frequency_hz) ** 4)


def response(coefficients: np.ndarray, pole_per_frame: complex) -> tuple[complex, complex]:
    """Return conditioning's factors on a mode: in any signal, and in an angle's rate."""
    b, a1, a2 = coefficients.tolist()
    back = math.e**-pole_per_frame
    gain = b * (1 - back) ** 2 / (1 + a1 * back + a2 * back * back)
    return gain, gain * (1 - back) / pole_per_frame


@kernel(error_model="numpy")
def _find_median(values: np.ndarray, count: int) -> float:
    """Sort the first `count` values in place, and return their median."""
    for i in range(1, count):
        j, x = i, values[i]
        while j and values[j - 1] > x:
            values[j] = values[j - 1]
            j -= 1
        values[j] = x
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@kernel(error_model="numpy")
def _is_spike(seven: np.ndarray, typical_step: float, steps: float, scratch: np.ndarray) -> bool:
    count = 0
    for x in seven:
        if x == x:
            scratch[count] = x
            count += 1
    distance = abs(seven[DELAY_FRAMES] - _find_median(scratch, count))
    if distance <= steps * typical_step:
        return False
    # The crests of a sudden, fast swing are far from the median too, but most steps there are long.
    count = 0
    for i in range(_TAIL):
        step = abs(seven[i + 1] - seven[i])
        if step == step:
            scratch[count] = step
            count += 1
    _find_median(scratch, max(count, 1))
    return count < 3 or distance > steps * scratch[(count - 1) // 2]


@kernel(error_model="numpy")
def condition(
    memory: np.ndarray,
    x: np.ndarray,
    is_angle: np.ndarray,
    least_step: np.ndarray,
    coefficients: np.ndarray,
    rate_hz: float,
    spike_steps: float,
) -> np.ndarray:
    """Condition x [M, N], changing `memory` in place. Spikes and missing samples come out NaN.

    x is left holding what went into the high-pass: each sample's step from the last good one.
    """
    M, N = x.shape
    b, a1, a2 = coefficients[0], coefficients[1], coefficients[2]
    y = np.empty((M, N), np.float32)
    line, scratch = np.empty(N + _TAIL), np.empty(_TAIL + 1)
    for m in range(M):
        s = memory[m]
        for k in range(_TAIL):
            line[k] = s[k]
        for k in range(N):
            value = x[m, k] if abs(x[m, k]) < ABSURD else np.nan
            if is_angle[m]:
                turned = (value - s[_ANGLE]) / 360
                s[_ANGLE], value = value, (turned - np.floor(turned + 0.5)) * rate_hz
            line[k + _TAIL] = value
        for k in range(_TAIL):
            s[k] = line[N + k]

        for k in range(N):
            value = line[k + DELAY_FRAMES]
            step = abs(value - s[_GOOD])
            typical = max(s[_STEP], least_step[m])
            present = value == value
            if present and not step <= typical * spike_steps / 2:
                present = not _is_spike(line[k : k + _TAIL + 1], typical, spike_steps, scratch)
            if value == value and step == step:
                # Clipped, so that a spike hardly moves it, yet a noisier signal soon does.
                s[_STEPS_SEEN] = min(s[_STEPS_SEEN] + 1, rate_hz)
                s[_STEP] += (min(step, 3 * typical) - s[_STEP]) / s[_STEPS_SEEN]

            # The high-pass takes increments. A short gap holds the last value; after a long one
            # the signal carries on from wherever it is, with no step.
            increment = 0.0
            s[STILL] = 0.0 if present and step != 0 else s[STILL] + 1
            if present:
                if step == step and s[_MISSING] <= rate_hz:
                    increment = value - s[_GOOD]
                s[LEVEL] += (abs(value) - s[LEVEL]) / (rate_hz if step == step else 1.0)
                s[_GOOD], s[_MISSING] = value, 0.0
            else:
                s[_MISSING] += 1
            out = b * increment + s[_Z1]
            s[_Z1], s[_Z2] = s[_Z2] - b * increment - a1 * out, -a2 * out
            y[m, k], x[m, k] = (out, increment) if present else (np.nan, np.nan)
        if abs(s[_Z1]) < 1e-30:  # or a flat signal would sink into slow denormal numbers
            s[_Z1] = s[_Z2] = 0.0
    return y
