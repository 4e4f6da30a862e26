"""A verdict is about the frequencies that were watched, which are put into words here."""

from collections import defaultdict
from collections.abc import Sequence

from modewatch.console.report.contents import ReportContents
from modewatch.console.wording import format_range
from modewatch.schemas.records import NetworkStatus


def find_range_reached(statuses: Sequence[NetworkStatus]) -> tuple[float, float] | None:
    """Return the range that every network reached, of those that watched anything."""
    ranges = defaultdict(list)
    for status in statuses:
        if status.min_hz and status.max_hz:
            ranges[status.network].append((status.min_hz, status.max_hz))
    if not ranges:
        return None
    low_hz = max(min(low for low, _ in own) for own in ranges.values())
    return low_hz, min(max(high for _, high in own) for own in ranges.values())


def describe_range(findings: ReportContents) -> str:
    """Say in a clause what was watched, and why it is less than the settings ask, if it is."""
    if not (reached := find_range_reached(findings.statuses)):
        return ""
    settings = findings.settings
    (low_hz, high_hz), asked = reached, settings.detection
    if low_hz >= high_hz:
        return "no frequency was watched in every network"
    if asked.only_known_modes:
        return f"only the known modes were watched, within {format_range(*reached)}"
    words = f"the range watched was {format_range(*reached)}"
    if low_hz > 1.01 * asked.min_hz:
        words += f" (too little unbroken data to reach {asked.min_hz:g} Hz)"
    if high_hz < 0.99 * asked.max_rate_share * max(b.rate_hz for b in findings.recording.blocks):
        words += " (some PMUs send too few frames to show more)"
    elif high_hz < settings.ambient.max_hz:
        words += " (the frame rate is too low to show faster swings)"
    return words
