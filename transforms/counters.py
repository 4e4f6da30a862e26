"""The records that a job publishes feed Beam metrics, in the namespace "modewatch"."""

import time

from apache_beam.metrics import Metrics

from modewatch.schemas.records import AlarmRecord, Heartbeat, ModeRecord, NetworkStatus

_NAMESPACE = "modewatch"
# The intake counts these from the monitor's first start, across restarts, so here they are gauges.
_TOTALS = ("frames", "late_frames", "repeated_frames", "dead_letters", "backlog_records")


def count(record: object) -> None:
    """Update the metrics from one record. Beam's gauges hold whole numbers, and have no labels."""
    Metrics.counter(_NAMESPACE, f"published_{type(record).__name__}").inc()
    gauges: dict[str, float] = {}
    match record:
        case Heartbeat():
            gauges = {name: getattr(record, name) for name in _TOTALS}
        case NetworkStatus(network=network):
            gauges = {
                f"lag_ms/{network}": 1000 * (time.time() - record.time),
                f"silent_pmus/{network}": record.pmus - record.pmus_watched,
                f"open_alarms/{network}": len(record.open_alarms),
            }
        case ModeRecord(network=network):
            mode = record.name or f"{record.frequency_hz:.1f}Hz"
            gauges = {f"damping_basis_points/{network}/{mode}": 100 * record.damping_ratio_pct}
        case AlarmRecord(state=state):
            Metrics.counter(_NAMESPACE, f"alarms_{state}").inc()
    for name, value in gauges.items():
        Metrics.gauge(_NAMESPACE, name).set(round(value))
