"""The banner is the one line that is read across the room, and each monitor has a part in it."""

from typing import NamedTuple

from modewatch.connectors.status.latest import Latest
from modewatch.console.dashboard.alarms import AlarmGroup
from modewatch.console.wording import format_count, format_percent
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
    if live:
        told = live[0].lead.told
        detail = f"{told.frequency_hz:.2f} Hz"
        if told.reason != "band-energy":
            now = latest.modes.get((told.site, told.mode_id))
            newest = now.record if now and now.record.time > told.time else told
            detail += f", damping {format_percent(newest.damping_ratio_pct)}"
        detail += f", strongest at {told.pmus[0]}" if told.pmus else ""
        detail += f", and {len(opened) - 1} more" if opened[1:] else ""
        detail += f". {_capitalise(blind)}" if blind else ""
        return Banner(told.severity, _TITLES[told.severity], f"{detail}.")

    listing = [status.verdict for status, _ in latest.alarms.unrecorded() if status.site in fresh]
    if listing := [verdict for verdict in listing if verdict in _TITLES]:
        worst = max(listing, key=rank)
        return Banner(worst, _TITLES[worst], "An alarm is open; its record has not been found.")

    pmus, watched = sum(m.pmus for m in found), sum(m.watched for m in found)
    coverage = f"{watched:,} of {format_count(pmus, 'PMU')}"
    statuses = [last.status for last in latest.words.values()]
    unsure = sorted(status.network for status in statuses if status.verdict == "unknown")
    if not (blind or unsure or opened):
        return Banner("healthy", "Healthy", f"No alarm. Watching {coverage}.")
    where = f" for {_list_names(unsure)}" if len(unsure) < len(statuses) else ""
    detail = blind or f"no verdict{where}: the monitor can judge {coverage}"
    if opened:
        detail += f". The alarm at {opened[0].lead.told.frequency_hz:.2f} Hz has not cleared"
    return Banner("unknown", "No data", f"{_capitalise(detail)}.")


def _capitalise(words: str) -> str:
    return words[0].upper() + words[1:]


def _list_names(names: list[str]) -> str:
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} others"
