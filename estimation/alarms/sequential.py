"""The on-delay is a sequential test, counted in cycles: a cumulative sum (Page, 1954).

Each cycle adds evidence that a poorly damped swing is there, less a fixed allowance, and the sum
never falls below 0. The evidence has the form of a log-likelihood ratio between a steady sinusoid
and a well-damped mode that noise is stirring. That would lose part of its amplitude in each cycle,
and the noise that makes up for it would show in the filter's residual. So evidence grows with the
clarity, and with the square of the margin under the damping level.

A swing that is small beside the ambient noise is never clear. But if that noise has not risen, the
swing's excess over the baseline is evidence by itself, since ambient power has an exponential
distribution. The better of the two counts.

The constants were fitted on simulated grids, for the shortest delays with no false alarm.
"""

import math

from modewatch.estimation.alarms.swing import FIRST_CYCLES
from modewatch.schemas.estimates import Estimate, NetworkMode
from modewatch.schemas.settings.monitor import AlarmSettings

_CLARITY_GAIN = 5.0
_ALLOWANCE = 0.4
# Ambient noise has every hour to look clean by chance. So a swing counts in full only at the
# second of these excesses over the baseline, and at or near the baseline for the least share.
_EXCESS_DB = 0.0, 30.0
_LEAST_SHARE = 0.38
# Ambient power is this many times its mean often enough, and stays so for this many cycles.
_CHANCE_POWER, _CHANCE_CYCLES = 8.0, 8.0
_MOST_FROM_EXCESS = 2.5
# The filter's memory is in seconds, so faster swings give no more independent cycles than these.
_MOST_CYCLES_A_WINDOW = 6.0
_ABSENT = -1.0


def weigh_cycle(estimate: Estimate, margin: float = 1.0, new: bool = True) -> float:
    """Return one cycle's evidence, for damping that is under its level by a `margin` of 0 to 1.

    A swing that is not `new` has an excess over the baseline that something else explains.
    """
    low_db, high_db = _EXCESS_DB
    share = min(max(new * (estimate.novelty_db - low_db) / (high_db - low_db), _LEAST_SHARE), 1)
    clarity = 10 ** (estimate.clarity_db / 10)
    return share * math.log1p(_CLARITY_GAIN * clarity * margin**2) - _ALLOWANCE


def _weigh_excess(estimate: Estimate, margin: float) -> float:
    """Return one cycle's evidence from the excess alone, less any that risen noise explains."""
    if estimate.noise_rise_db is None:
        return -_ALLOWANCE
    power = 10 ** ((estimate.novelty_db - 2 * max(estimate.noise_rise_db, 0)) / 10)
    gain = min(max(power - _CHANCE_POWER, 0) / _CHANCE_CYCLES, _MOST_FROM_EXCESS)
    return gain * margin**2 - _ALLOWANCE


def weigh_window(
    mode: NetworkMode | None, hz: float, progress: float, settings: AlarmSettings, new: bool = True
) -> float:
    """Return the share of the on-delay that passes in one window, of which `progress` has."""
    cycles = min(hz, _MOST_CYCLES_A_WINDOW)
    if not mode:
        return _ABSENT * cycles / settings.evidence
    # Growth proves no more than steadiness does: noise makes a mode grow for a while too.
    level_pct = settings.alert_pct
    margin = min(max(level_pct - mode.upper_pct, 0) / max(abs(level_pct), 0.1), 1)
    gain = weigh_cycle(mode.estimate, margin, new) / settings.evidence
    # A first estimate already rests on several cycles, of which its fit has used up one.
    at_once = gain * min(max(mode.estimate.cycles - 1, 0), FIRST_CYCLES)
    gain = max(gain, _weigh_excess(mode.estimate, margin * new) / settings.evidence)
    return max(gain * cycles, at_once - progress)
