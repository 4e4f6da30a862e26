"""A monitor is judged here, once, so that the page, /healthz and the metrics always agree.

What was not watched never reads as healthy.
"""

from typing import Literal, NamedTuple

from modewatch.connectors.status.latest import Latest
from modewatch.connectors.status.unwatched import (
    Unwatched,
    find_devices,
    find_pmus,
    group_by_cause,
    list_names,
)
from modewatch.schemas.records import NetworkStatus, Verdict, rank

Coverage = Literal["full", "partial", "none"]  # "none" if it is not known what is still watched
_MOST_REASONS = 3


class Monitor(NamedTuple):
    site: str | None
    fault: str  # why it says nothing of the present
    verdict: Verdict
    pmus: int
    watched: int
    gaps: tuple[str, ...] = ()  # why it may miss something, though what it does say holds
    assessing: bool = False  # a disturbance, during which the grid is still watched
    unwatched: tuple[Unwatched, ...] = ()  # less those that are retired
    is_partial: bool = False  # only some devices or PMUs are lacking, and the rest are watched

    @property
    def why_unwatched(self) -> str:
        """Return why the lack of an alarm proves nothing, or an empty string."""
        reasons = list(filter(None, (self.fault, *self.gaps, *group_by_cause(self.unwatched))))
        if (more := len(reasons) - _MOST_REASONS) > 0:
            reasons[_MOST_REASONS:] = [f"and {more} more"]
        return "; ".join(reasons)


def assess_coverage(found: list[Monitor]) -> Coverage:
    lacking = [monitor for monitor in found if monitor.why_unwatched]
    if not found or not all(monitor.is_partial for monitor in lacking):
        return "none"
    return "partial" if lacking else "full"


def assess_monitors(latest: Latest) -> list[Monitor]:
    """Assess the monitors heard from, and the sites that the settings put on our broker."""
    settings = latest.settings
    sites = {*latest.heartbeats, *(site for site, _ in latest.statuses)}
    whole_fleet = any(site is None or site != network for site, network in latest.statuses)
    if not whole_fleet:
        ours = None, settings.kafka.bootstrap
        sites |= {site.name for site in settings.sites if site.kafka.get("bootstrap") in ours}
    order = {site.name: nth for nth, site in enumerate(settings.sites)}
    in_order = sorted(sites, key=lambda site: (order.get(site or "", -1), site or ""))
    return [assess_monitor(latest, site) for site in in_order]


def assess_monitor(latest: Latest, site: str | None) -> Monitor:
    statuses = [last.status for (own, _), last in latest.statuses.items() if own == site]
    pmus, faults = sum(status.pmus for status in statuses), latest.intake_faults(site)
    fault, retired = latest.fault_of(site), latest.list_retired()
    watched = 0 if fault else sum(status.pmus_watched for status in statuses)
    named = [] if fault else find_pmus(latest, site, pmus - watched)
    unwatched = tuple(part for part in (*find_devices(latest), *named) if part.name not in retired)
    if fault:
        return Monitor(site, fault, "unknown", pmus, 0, faults, unwatched=unwatched)
    gaps, judged = faults, f"the monitor can judge {watched:,} of {pmus:,} PMU{'s' * (pmus != 1)}"
    is_unexplained = watched + len(named) < pmus
    if unsure := sorted(status.network for status in statuses if is_unsure(status)):
        where = f" for {list_names(unsure)}" if len(unsure) < len(statuses) else ""
        gaps += (f"no verdict{where}: {judged}",)
    elif is_unexplained:
        gaps += (judged,)
    verdicts: list[Verdict] = ["unknown"] if gaps or unwatched else []
    verdict = max([*verdicts, *(status.verdict for status in statuses)], key=rank)
    assessing = any(status.assessing for status in statuses)
    is_partial = bool(watched and not faults and (unwatched or is_unexplained))
    return Monitor(site, "", verdict, pmus, watched, gaps, assessing, unwatched, is_partial)


def is_unsure(status: NetworkStatus) -> bool:
    """An open alarm takes the place of `unknown`, and lost data does not clear it."""
    lacks_data = bool(status.open_alarms) and 2 * status.pmus_watched <= status.pmus
    return lacks_data or (status.verdict == "unknown" and not status.assessing)
