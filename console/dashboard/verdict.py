"""The banner is the one line that is read across the room, and each monitor has a part in it."""

from typing import NamedTuple

from modewatch.connectors.status.latest import Latest
from modewatch.console.dashboard.alarms import AlarmGroup
from modewatch.console.wording import format_count, format_percent, format_range
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import Verdict, rank

_TITLES = {"alert": "Alert", "alarm": "Alarm", "critical": "Critical alarm"}


class Monitor(NamedTuple):
    site: str | None
    fault: str  # why it says nothing of the present
    verdict: Verdict
    pmus: int
    watched: int


class Banner(NamedTuple):
    level: Verdict
    title: str
    detail: str


def assess_monitors(latest: Latest) -> list[Monitor]:
    """Assess the monitors heard from, and the sites that the settings put on our broker."""
    settings = latest.settings
    sites = {*latest.pulses, *(site for site, _ in latest.words)}
    whole_fleet = any(site is None or site != network for site, network in latest.words)
    if not whole_fleet:
        ours = None, settings.kafka.bootstrap
        sites |= {site.name for site in settings.sites if site.kafka.get("bootstrap") in ours}
    found, order = [], {site.name: nth for nth, site in enumerate(settings.sites)}
    for site in sorted(sites, key=lambda site: (order.get(site or "", -1), site or "")):
        statuses = [last.status for (own, _), last in latest.words.items() if own == site]
        fault = latest.fault_of(site)
        verdicts: list[Verdict] = ["unknown"] if fault else [s.verdict for s in statuses]
        watched = 0 if fault else sum(status.pmus_watched for status in statuses)
        pmus = sum(status.pmus for status in statuses)
        found.append(Monitor(site, fault, max(verdicts, key=rank), pmus, watched))
    return found


def explain_blindness(found: list[Monitor], broker_fault: str) -> str:
    """Return why some of the grid has no fresh records, or an empty string if all of it has."""
    faulty = [monitor for monitor in found if monitor.fault]
    if len(faulty) == len(found) and broker_fault:
        return broker_fault.partition(": ")[0]
    if not faulty:
        return "" if found else "no monitor has been heard from"
    alike = [monitor.site or "" for monitor in faulty if monitor.fault == faulty[0].fault]
    if len(alike) == len(found):
        return faulty[0].fault
    return f"at {_list_names(alike)}, {faulty[0].fault}"


def compose_banner(
    latest: Latest, found: list[Monitor], events: list[AlarmGroup], broker_fault: str
) -> Banner:
    """Compose the banner.

    Healthy needs a fresh status from every monitor, an alarm from only one.
    """
    blind = explain_blindness(found, broker_fault)
    fresh = {monitor.site for monitor in found if not monitor.fault}
    opened = [group for group in events if group.open]
    live = [group for group in opened if any(e.told.site in fresh for e in group.open)]
    watching = _describe_range(latest, fresh)
    ranged = f" Watching {watching}." if watching else ""
    if live:
        told = max((group.lead.told for group in live), key=lambda told: rank(told.severity))
        detail = format_frequency(told.frequency_hz)
        if told.reason != "band-energy":
            now = latest.modes.get((told.site, told.mode_id))
            newest = now.record if now and now.record.time > told.time else told
            detail += f", damping {format_percent(newest.damping_ratio_pct)}"
        detail += f", strongest at {told.pmus[0]}" if told.pmus else ""
        detail += f", and {len(opened) - 1} more" if opened[1:] else ""
        detail += f". {_capitalise(blind)}" if blind else ""
        return Banner(told.severity, _TITLES[told.severity], f"{detail}.{ranged}")

    listing = [status.verdict for status, _ in latest.alarms.unrecorded() if status.site in fresh]
    if listing := [verdict for verdict in listing if verdict in _TITLES]:
        worst = max(listing, key=rank)
        return Banner(
            worst, _TITLES[worst], f"An alarm is open; its record has not been found.{ranged}"
        )

    pmus, watched = sum(m.pmus for m in found), sum(m.watched for m in found)
    coverage = f"{watched:,} of {format_count(pmus, 'PMU')}"
    statuses = [last.status for last in latest.words.values()]
    unsure = sorted(status.network for status in statuses if status.verdict == "unknown")
    if not (blind or unsure or opened):
        coverage += f", {watching}" if watching else ""
        count = len(latest.current_notices())
        noticed = f" {format_count(count, 'notice')} to read." if count else ""
        return Banner("healthy", "Healthy", f"No alarm. Watching {coverage}.{noticed}")
    where = f" for {_list_names(unsure)}" if len(unsure) < len(statuses) else ""
    detail = blind or f"no verdict{where}: the monitor can judge {coverage}"
    if opened:
        frequency = format_frequency(opened[0].lead.told.frequency_hz)
        detail += f". The alarm at {frequency} has not cleared"
    return Banner("unknown", "No data", f"{_capitalise(detail)}.")


def _describe_range(latest: Latest, fresh: set[str | None]) -> str:
    """Return the range that the fresh networks all watch, of those that state one."""
    statuses = (last.status for last in latest.words.values() if last.status.site in fresh)
    ranges = [(s.min_hz, s.max_hz) for s in statuses if s.min_hz and s.max_hz]
    if not ranges:
        return ""
    low_hz, high_hz = max(low for low, _ in ranges), min(high for _, high in ranges)
    if low_hz >= high_hz:
        return "a different range in each network"
    known = "only the known modes " if latest.settings.detection.only_known_modes else ""
    return f"{known}from {format_range(low_hz, high_hz)}"


def _capitalise(words: str) -> str:
    return words[0].upper() + words[1:]


def _list_names(names: list[str]) -> str:
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} others"
