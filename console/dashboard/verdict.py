"""The banner is the one line that is read across the room, and each monitor has a part in it."""

from typing import NamedTuple

from modewatch.connectors.status.health import Monitor, list_names
from modewatch.connectors.status.latest import Latest
from modewatch.console.dashboard.alarms import AlarmGroup
from modewatch.console.wording import format_count, format_percent, format_range
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import Verdict, rank

_TITLES = {"alert": "Alert", "alarm": "Alarm", "critical": "Critical alarm"}


class Banner(NamedTuple):
    level: Verdict
    title: str
    detail: str


def explain_blindness(found: list[Monitor], broker_fault: str) -> str:
    """Return why some of the grid is not being watched, or an empty string if all of it is."""
    if broker_fault and all(monitor.fault for monitor in found):
        return broker_fault.partition(": ")[0]
    if not (blind := [monitor for monitor in found if monitor.blindness]):
        return "" if found else "no monitor has been heard from"
    reason = blind[0].blindness
    alike = [monitor.site or "" for monitor in blind if monitor.blindness == reason]
    return reason if len(alike) == len(found) else f"at {list_names(alike)}, {reason}"


def compose_banner(
    latest: Latest, found: list[Monitor], events: list[AlarmGroup], broker_fault: str
) -> Banner:
    """Compose the banner.

    Healthy needs every monitor to be watching. An alarm needs only one to be fresh.
    """
    blind = explain_blindness(found, broker_fault)
    fresh = {monitor.site for monitor in found if not monitor.fault}
    opened = [group for group in events if group.open]
    live = [group for group in opened if any(e.told.site in fresh for e in group.open)]
    watching = _describe_range(latest, fresh)
    ranged = f" Watching {watching}." if watching else ""
    caveats = f" {_capitalise(blind)}.{ranged}" if blind else ranged
    if live:
        told = max((group.lead.told for group in live), key=lambda told: rank(told.severity))
        detail = format_frequency(told.frequency_hz)
        if told.reason != "band-energy":
            now = latest.modes.get((told.site, told.mode_id))
            newest = now.record if now and now.record.time > told.time else told
            detail += f", damping {format_percent(newest.damping_ratio_pct)}"
        detail += f", strongest at {told.pmus[0]}" if told.pmus else ""
        detail += f", and {len(opened) - 1} more" if opened[1:] else ""
        return Banner(told.severity, _TITLES[told.severity], f"{detail}.{caveats}")

    listing = [status.verdict for status, _ in latest.alarms.unrecorded() if status.site in fresh]
    if listing := [verdict for verdict in listing if verdict in _TITLES]:
        worst = max(listing, key=rank)
        return Banner(
            worst, _TITLES[worst], f"An alarm is open; its record has not been found.{caveats}"
        )

    pmus, watched = sum(m.pmus for m in found), sum(m.watched for m in found)
    coverage = f"{watched:,} of {format_count(pmus, 'PMU')}"
    if not (blind or opened):
        coverage += f", {watching}" if watching else ""
        count = len(latest.current_notices())
        noticed = f" {format_count(count, 'notice')} to read." if count else ""
        return Banner("healthy", "Healthy", f"No alarm. Watching {coverage}.{noticed}")
    detail = blind or f"no verdict: the monitor can judge {coverage}"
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
    """Capitalise the first word, unless it is a name such as `pmu.samples`."""
    plain = words.partition(" ")[0].isalpha()
    return words[0].upper() + words[1:] if plain else words
