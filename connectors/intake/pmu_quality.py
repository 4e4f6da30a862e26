"""The intake judges each PMU's data in a closed window, and says when that judgement changes."""

import numpy as np
from msgspec import Struct

from modewatch.schemas.records import PmuState, PmuStatus
from modewatch.schemas.samples import GAPPY_BELOW, Block


class PmuLog(Struct, array_like=True, gc=False):
    """The log holds what is remembered of one PMU."""

    late_frames: int = 0
    repeated_frames: int = 0
    fault: str = ""  # what was wrong with its clock since the last window closed
    silent_s: int = 0
    still_s: int = 0
    last_frame: bytes = b""
    told: PmuState | None = None

    def judge(self, blocks: list[Block], frozen_s: float) -> PmuState:
        """Return the PMU's state, given its blocks of the next window."""
        values = blocks[-1].values if blocks else np.empty((0, 1))
        present = int((values == values).any(axis=0).sum())
        self.silent_s = 0 if present or self.fault else self.silent_s + 1
        if present:
            highest, lowest = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
            still = highest.tobytes() == lowest.tobytes() == self.last_frame
            self.still_s, self.last_frame = self.still_s + 1 if still else 0, highest.tobytes()
        if self.fault:
            return "clock-fault"
        if not present:
            return "silent"
        if self.still_s and self.still_s + 1 >= frozen_s:
            return "frozen"
        return "good" if present >= GAPPY_BELOW * values.shape[1] else "gappy"

    def tell(self, pmu: str, window: int, state: PmuState, configured: bool) -> PmuStatus:
        self.told = state
        return PmuStatus(
            time=float(window + 1),
            pmu=pmu,
            status=state,
            configured=configured,
            late_frames=self.late_frames,
            repeated_frames=self.repeated_frames,
            detail=self.fault or ("" if configured else "not in the settings"),
        )
