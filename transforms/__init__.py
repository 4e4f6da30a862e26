"""Each step from samples to alarms has one thin Beam transform."""

import modewatch.transforms.beam_import  # noqa: F401
from modewatch.transforms.exchange import GatherBlocks
from modewatch.transforms.monitor import MonitorOscillations

__all__ = ["GatherBlocks", "MonitorOscillations"]
