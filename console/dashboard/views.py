"""The page asks for two views. The summary is small and asked for often; the detail is neither."""

from collections import Counter
from typing import Any

from modewatch.connectors.status.health import Monitor, assess_monitors
from modewatch.connectors.status.heartbeats import format_wait
from modewatch.connectors.status.latest import Latest
from modewatch.console.charts import zones
from modewatch.console.dashboard.alarms import describe_alarms, group_alarms
from modewatch.console.dashboard.graph import describe_graph
from modewatch.console.dashboard.modes import choose, describe_chosen, describe_mode, gather_modes
from modewatch.console.dashboard.verdict import compose_banner
from modewatch.console.wording import NOTICE_TITLES, format_moment

_MOST_NOTICES = 50
_NOTABLE_WAIT_S = 3  # a healthy Flink job reads only once a second


def summary(latest: Latest, broker_fault: str = "") -> dict[str, Any]:
    found, alarms = assess_monitors(latest), group_alarms(latest)
    troubled = Counter(s.status for s in latest.assess_pmus().values() if s.status != "good")
    times_s = [last.status.time for last in latest.words.values()]
    faults = [
        {"site": monitor.site if found[1:] else None, "message": f"{fault}."}
        for monitor in found
        for fault in latest.intake_faults(monitor.site)
    ]
    beating = [last for last in latest.pulses.values() if not latest.is_stale(last.arrived)]
    behind_s = max((last.behind_s for last in beating), default=0)
    return {
        "title": latest.settings.dashboard.title,
        "headline": compose_banner(latest, found, alarms, broker_fault)._asdict(),
        "alarms": describe_alarms(latest, alarms),
        "faults": faults[:_MOST_NOTICES],
        "notices": [
            {
                "title": NOTICE_TITLES[notice.kind],
                "when": f"since {format_moment(since_s)}",
                "message": notice.message,
            }
            for notice, since_s in latest.current_notices()[:_MOST_NOTICES]
        ],
        "sites": [_describe_site(latest, monitor) for monitor in found if found[1:]],
        "troubled": ", ".join(f"{count:,} {status}" for status, count in sorted(troubled.items())),
        "time": format_moment(max(times_s)) if times_s else "",
        "behind": format_wait(behind_s) if behind_s >= _NOTABLE_WAIT_S else "",
    }


def detail(latest: Latest, wanted: str | None = None) -> dict[str, Any]:
    alarms = group_alarms(latest)
    modes = gather_modes(latest, alarms)
    chosen = choose(modes, wanted, alarms)
    by_frequency = sorted(modes, key=lambda mode: (not mode.current, mode.record.frequency_hz))
    return {
        "levels": zones(latest.settings.alarms),
        "modes": [describe_mode(latest, mode) for mode in by_frequency],
        "held": bool(chosen and wanted in chosen.ids),
        "chosen": chosen and describe_chosen(latest, chosen),
        "graph": describe_graph(latest, chosen),
    }


def _describe_site(latest: Latest, monitor: Monitor) -> dict[str, Any]:
    complaints = [
        f"{link.other}: {link.status}"
        for link in latest.links.values()
        if link.site == monitor.site and link.status in ("silent", "refused", "disagrees")
    ]
    note = "no data" if monitor.fault else ", ".join(complaints[:2])
    return {"name": monitor.site or "pipeline", "level": monitor.verdict, "note": note}
