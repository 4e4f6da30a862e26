"""The opening of a series is its first values, from which its unit and meaning are guessed."""

import numpy as np

# Guesses from values look only at a series' start, so that its length never changes them.
_OPENING_SAMPLES = 15
# What a series does, such as wrap or turn, takes longer to show.
COURSE_SAMPLES = 20_000


def take_opening(values: np.ndarray) -> np.ndarray:
    """Return the first few values that are neither missing nor zero."""
    for part in values[:256], values:
        found = part[np.isfinite(part) & (part != 0)][:_OPENING_SAMPLES]
        if len(found) == _OPENING_SAMPLES:
            break
    return found


def measure_opening(values: np.ndarray) -> float:
    """Return the median size of the first values, or NaN if there are none."""
    found = take_opening(values)
    return float(np.median(np.abs(found))) if len(found) else np.nan


def take_course(values: np.ndarray) -> np.ndarray:
    """Return a copy of the first ten minutes or so, with NaN for what is surely a sentinel."""
    course = values[:COURSE_SAMPLES].copy()
    known = np.isfinite(course)
    if known.any():
        low, high = np.quantile(course[known], [0.1, 0.9])
        reach = 10 * (high - low) + abs(low) + abs(high) + 360
        course[~known | (np.abs(course) > reach)] = np.nan
    return course
