"""The banner is the one line that is read from a distance, and each monitor has a part in it."""

from typing import NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.events.store import EventStore
from modewatch.connectors.status.health import Monitor, assess_coverage
from modewatch.connectors.status.latest import Latest
from modewatch.connectors.status.unwatched import list_names
from modewatch.console.dashboard.alarms import describe_present
from modewatch.console.dashboard.modes import ShownMode
from modewatch.console.wording import format_count, format_range, name_alarm
from modewatch.estimation.alarms.messages import format_frequency
from modewatch.schemas.records import Verdict, rank


class Banner(NamedTuple):
    level: Verdict
    tone: str  # a priority, or unknown, partial, assessing, shelved, ended or healthy
    title: str
    detail: str


def explain_unwatched(found: list[Monitor], broker_fault: str) -> str:
    """Return why some of the grid is not being watched, or an empty string if all of it is."""
    if broker_fault and all(monitor.fault for monitor in found):
        return broker_fault.partition(": ")[0]
    if not (lacking := [monitor for monitor in found if monitor.why_unwatched]):
        return "" if found else "no monitor has been heard from"
    reason = lacking[0].why_unwatched
    alike = [monitor.site or "" for monitor in lacking if monitor.why_unwatched == reason]
    return reason if len(alike) == len(found) else f"at {list_names(alike)}, {reason}"


def compose_banner(
    store: EventStore,
    found: list[Monitor],
    events: list[GridEvent],
    modes: list[ShownMode],
    broker_fault: str,
) -> Banner:
    """Compose the banner from the ranked events.

    Healthy needs every monitor to be watching, and nothing to be open or unanswered. An alarm needs
    only one monitor to be fresh.
    """
    latest, now = store.latest, store.wall_clock()
    unwatched = explain_unwatched(found, broker_fault)
    fresh = {monitor.site for monitor in found if not monitor.fault}
    opened = [event for event in events if event.is_open]
    live = [event for event in opened if any(a.published.site in fresh for a in event.alarms)]
    watching = _describe_range(latest, fresh)
    caveat = f" {_capitalise(unwatched)}." if unwatched else ""
    if calling := [event for event in live if not event.find_shelving(now)]:
        first, level = calling[0], max((event.lead.published.severity for event in live), key=rank)
        more = f", and {len(opened) - 1} more" if opened[1:] else ""
        detail = f"{describe_present(latest, first, modes)}{more}.{caveat}"
        priority = first.present_priority
        return Banner(level, priority, name_alarm(priority), detail)

    listing = [status.verdict for status, _ in latest.alarms.unrecorded() if status.site in fresh]
    if listing := [verdict for verdict in listing if verdict not in ("healthy", "unknown")]:
        detail = f"An alarm is open; its record has not been found.{caveat}"
        return Banner(max(listing, key=rank), "medium", "Alarm", detail)

    pmus, watched = sum(m.pmus for m in found), sum(m.watched for m in found)
    coverage = f"{watched:,} of {format_count(pmus, 'PMU')}"
    if assess_coverage(found) == "none" or len(live) < len(opened):
        detail = unwatched or f"no verdict: the monitor can judge {coverage}"
        if opened:
            frequency = format_frequency(opened[0].frequency_hz)
            detail += f". The alarm at {frequency} has not cleared"
        return Banner("unknown", "unknown", "No data", f"{_capitalise(detail)}.")

    coverage = f"Watching {coverage}" + f", {watching}" * bool(watching)
    ended = [event for event in events if event.find_handling(now) == "ended"]
    levels: list[Verdict] = ["unknown", *(event.lead.published.severity for event in live)]
    if any(monitor.assessing for monitor in found):
        detail = f"It is too soon to tell whether it will die away. {coverage}.{caveat}"
        return Banner(max(levels, key=rank), "assessing", "Assessing a disturbance", detail)
    if unwatched:
        shelved = f" {format_count(len(live), 'shelved alarm')} still open." if live else ""
        waiting = f" {format_count(len(ended), 'ended alarm')} to acknowledge." if ended else ""
        detail = f"{coverage}.{shelved}{waiting}{caveat}"
        return Banner(max(levels, key=rank), "partial", "Partly watched", detail)
    if live:
        level = max((event.lead.published.severity for event in live), key=rank)
        waiting = f" {format_count(len(ended), 'other')} to acknowledge." if ended else ""
        detail = f"{describe_present(latest, live[0], modes)}.{waiting}"
        return Banner(level, "shelved", "Shelved alarm", detail)
    if ended:
        which = f"{len(ended):,} alarms have" if ended[1:] else "An alarm has"
        detail = f"{which} ended, and nobody has acknowledged that. {coverage}."
        return Banner("healthy", "ended", "Alarm ended", detail)
    count = len(latest.current_notices())
    noticed = f" {format_count(count, 'notice')} to read." if count else ""
    return Banner("healthy", "healthy", "Healthy", f"No alarm. {coverage}.{noticed}")


def _describe_range(latest: Latest, fresh: set[str | None]) -> str:
    """Return the range that the fresh networks all watch, of those that state one."""
    statuses = (last.status for last in latest.statuses.values() if last.status.site in fresh)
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
