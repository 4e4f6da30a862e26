"""This package makes PMU data with known modes: describe a `Scenario`, then `simulate` it."""

from modewatch.estimation.simulation.dynamics import TrueMode, true_modes
from modewatch.estimation.simulation.measurement import simulate
from modewatch.estimation.simulation.scenario import (
    TYPICAL_AMBIENT,
    AmbientMode,
    BadClock,
    Drive,
    Event,
    Furnace,
    LoadStep,
    Outage,
    Scenario,
    Slide,
)

__all__ = [
    "TYPICAL_AMBIENT",
    "AmbientMode",
    "BadClock",
    "Drive",
    "Event",
    "Furnace",
    "LoadStep",
    "Outage",
    "Scenario",
    "Slide",
    "TrueMode",
    "simulate",
    "true_modes",
]
