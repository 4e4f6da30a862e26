"""A terminal's name often says which substation it is in."""

import re

_BUS = re.compile(r"\d+[| ](?P<station>\D.*?)\s+[\d.]+")  # 4009|BIG EDDY 230.
_TERMINAL = re.compile(  # Sub:2:Ln:3, ALPHA_L1, Alpha line 2
    r"(?P<station>.+?)[:_/. -]+(?:ln|line|l|gen|g|unit|bus|tr|xfmr|t|bay|feeder)[:_ -]*\w*\d.*",
    re.IGNORECASE,
)


def substation_of(pmu: str) -> str:
    """Return the substation that a terminal's name implies, or else the name itself."""
    match = _BUS.fullmatch(pmu) or _TERMINAL.fullmatch(pmu)
    return match["station"] if match else pmu
