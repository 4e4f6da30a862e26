"""This package makes the best estimate of the modes in one span, by any of five methods."""

from modewatch.estimation.span.analysis import SpanEstimate, estimate_span
from modewatch.estimation.span.filters import FilterRun, cekf, dekf, dekf_r
from modewatch.estimation.span.starts import Modes, Start, random_start, rough_start
from modewatch.estimation.span.topology import Network, connect

__all__ = [
    "FilterRun",
    "Modes",
    "Network",
    "SpanEstimate",
    "Start",
    "cekf",
    "connect",
    "dekf",
    "dekf_r",
    "estimate_span",
    "random_start",
    "rough_start",
]
