"""A PMU's frame rate is measured from its stamps.

The newer schema of metadata has no rate, and the older one has whatever somebody typed.
"""

from itertools import pairwise
from statistics import fmean

from modewatch.connectors.sttp.packets import TICKS_PER_S
from modewatch.schemas.avro.sample_record import MAX_RATE_HZ, MIN_RATE_HZ

_USUAL_HZ = (0.5, 1, 2, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
_USUAL_WITHIN = 0.03  # stamps may be rounded to a millisecond
_SAME_FRAME_S = 0.002  # half of a frame at the highest rate
_FIRST_STAMPS, _FIRST_S = 16, 4  # either is enough for the first measure
_LATER_STAMPS = 32


class RateMeter:
    """The rate is None until it is measured. It changes when two measures in a row agree."""

    def __init__(self) -> None:
        self.rate_hz: float | None = None
        self._measured_hz: float | None = None
        self._stamps: set[int] = set()

    def add(self, ticks: int) -> None:
        (stamps := self._stamps).add(ticks)
        if self.rate_hz:
            is_due = len(stamps) >= _LATER_STAMPS
        else:
            is_slow = len(stamps) > 2 and max(stamps) - min(stamps) >= _FIRST_S * TICKS_PER_S
            is_due = is_slow or len(stamps) >= _FIRST_STAMPS
        if is_due:
            self.measure()

    def measure(self) -> None:
        """Measure now, however few stamps have come since the last time."""
        measured_hz = _measure_rate(self._stamps)
        if measured_hz and (not self.rate_hz or measured_hz == self._measured_hz):
            self.rate_hz = measured_hz
        self._measured_hz = measured_hz
        self._stamps.clear()


def _measure_rate(stamps: set[int]) -> float | None:
    """Return the rate of frames with these stamps, of which many may be missing."""
    steps_s = ((later - earlier) / TICKS_PER_S for earlier, later in pairwise(sorted(stamps)))
    if not (apart_s := sorted(step_s for step_s in steps_s if step_s > _SAME_FRAME_S)):
        return None
    short_s = apart_s[len(apart_s) // 4]
    rate_hz = 1 / fmean(step_s for step_s in apart_s if 0.6 < step_s / short_s < 1.4)
    usual_hz = min(_USUAL_HZ, key=lambda usual_hz: abs(rate_hz / usual_hz - 1))
    rate_hz = usual_hz if abs(rate_hz / usual_hz - 1) < _USUAL_WITHIN else round(rate_hz)
    return float(rate_hz) if MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ else None
