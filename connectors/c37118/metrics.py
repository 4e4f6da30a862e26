"""The gateway's counters are exposed as Prometheus metrics."""

from collections.abc import Iterator
from dataclasses import fields

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from modewatch.connectors.c37118.counters import Counters, DeviceCounters

_GAUGES = ("connected", "buffered_records")


class GatewayMetrics(Collector):
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._overflowed = 0
        self.registry = CollectorRegistry()
        self.registry.register(self)

    def collect(self) -> Iterator[Metric]:
        devices = dict(self._counters.devices)
        for field in fields(DeviceCounters):
            family = _make_family(field.name, ["device"])
            for address, device in devices.items():
                family.add_metric([address], getattr(device, field.name))
            yield family
        for field in fields(Counters):
            if field.name != "devices":
                family = _make_family(field.name, [])
                family.add_metric([], getattr(self._counters, field.name))
                yield family

    def fault(self) -> str:
        """Return why the gateway is unhealthy, or an empty string.

        One device that is down is the business of an alert rule, not of a health check.
        """
        before, self._overflowed = self._overflowed, self._counters.overflowed_frames
        if self._overflowed > before:
            return "frames are being dropped, since Kafka is not taking them"
        devices = list(self._counters.devices.values())
        return "" if any(device.connected for device in devices) else "no device is sending"


def _make_family(name: str, labels: list[str]) -> CounterMetricFamily | GaugeMetricFamily:
    kind = GaugeMetricFamily if name in _GAUGES else CounterMetricFamily
    return kind(
        f"modewatch_gateway_{name}", f"{name.replace('_', ' ').capitalize()}.", labels=labels
    )
