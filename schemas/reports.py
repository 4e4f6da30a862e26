"""These records carry what sites tell each other, and what they say of their neighbours."""

from typing import Literal

from msgspec import Struct

Watch = Literal["blind", "settling", "watching"]
LinkState = Literal["good", "late", "silent", "refused", "disagrees"]


class PeerEstimate(Struct, frozen=True):
    """A peer estimate is a mode as one site's own data shows it."""

    frequency_hz: float
    damping_factor_per_s: float
    std_per_s: float
    strength: float
    novelty_db: float
    pmu: str  # where it is strongest
    amplitude: float
    unit: str


class PeerReport(Struct, frozen=True):
    """This holds all that one site, its origin, saw in one window. It is relayed unmixed."""

    origin: str
    age_s: int
    watch: Watch
    modes: tuple[PeerEstimate, ...]


class SiteReport(Struct, frozen=True, kw_only=True):
    """This holds a site's pre-estimate of a window, and the newest reports from further off."""

    version: int = 1
    time: float
    site: str
    testimonies: tuple[PeerReport, ...]


class LinkStatus(Struct, frozen=True, kw_only=True):
    """This says what a site makes of another. It is written when it changes."""

    version: int = 1
    time: float
    site: str
    other: str
    status: LinkState
    detail: str = ""
