"""Settings of a network of sites, each of which runs `modewatch node`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from modewatch.schemas.settings.section import Section

MOST_SHARED_PMUS = 64
# It becomes part of the names of topics and files.
SiteName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$")]


class Site(Section):
    """One process, with the PMUs that it owns."""

    name: SiteName
    pmus: tuple[str, ...] = Field((), description="Only the site's own file needs to list them.")
    kafka: dict[str, Any] = Field(
        {}, description="Where it differs from [kafka]: its broker, and our login there."
    )


class Link(Section):
    """Two sites that are neighbours."""

    between: tuple[SiteName, SiteName]
    share: Literal["modes", "measurements"] = Field(
        "modes", description="With modes alone, no sample leaves a site."
    )


class ExchangeSettings(Section):
    """How sites work together."""

    deadline_s: float = Field(
        0.4,
        ge=0,
        le=3600,
        description="Wall-clock time that a window waits for a neighbour's report.",
    )
    stale_s: int = Field(
        15, ge=1, description="Findings this old are dropped. They age by a second at each hop."
    )
    feedback: bool = Field(True, description="Move the filters to the agreed estimate.")
    relayed: int = Field(
        3,
        ge=3,
        description="Of each mode, the findings of so many other sites are passed on. It takes "
        "two to raise an alarm, and one may be wrong.",
    )
    shared_pmus: int = Field(
        8,
        ge=1,
        le=MOST_SHARED_PMUS,
        description="A link that shares measurements carries a site's first so many PMUs.",
    )
    tolerance_pct: float = Field(
        0.5, ge=0, description="Findings disagree beyond this plus three standard deviations."
    )
