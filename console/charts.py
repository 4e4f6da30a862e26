"""This module holds what the report and the dashboard both hand to their chart code."""

from importlib.util import find_spec
from pathlib import Path

from modewatch.schemas.settings.monitor import AlarmSettings

STATIC = Path(__file__).with_name("static")


def zones(levels: AlarmSettings) -> dict[str, float]:
    return {
        "alertPct": levels.alert_pct,
        "alarmPct": levels.alarm_pct,
        "criticalPct": levels.critical_pct,
    }


def plotly_js() -> Path:
    """Find plotly's script without importing plotly, which takes longer than the whole report."""
    spec = find_spec("plotly")
    if not (spec and spec.origin):
        raise ModuleNotFoundError("the charts need the plotly package", name="plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
