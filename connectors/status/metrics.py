"""Prometheus metrics are derived from published records. docs/dashboard.md lists them.

Only `unwatched` has names in its labels, and a limit, so the series do not grow with the fleet.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import get_args

from msgspec import Struct
from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from modewatch.connectors.status.health import Monitor, assess_monitor, assess_monitors
from modewatch.connectors.status.latest import Latest
from modewatch.schemas.records import VERDICTS, ModeRecord, PmuState, Severity
from modewatch.schemas.settings import Settings

_COUNTS = {
    "frames": "Frames taken in.",
    "late_frames": "Frames that came after their window had closed.",
    "repeated_frames": "Frames that came twice.",
    "dead_letters": "Sample records that could not be used.",
}
_MOST_UNWATCHED = 100  # for each site
_Labels = tuple[str | None, ...]


class Metrics(Collector):
    """This collector is shown every record, from any thread, and offers `registry` to be served."""

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self.latest = Latest(settings, clock)
        self.registry = CollectorRegistry()
        self.registry.register(self)

    def witness(self, record: Struct) -> None:
        self.latest.take(record)

    def fault(self, site: str) -> str:
        """Return why that site is not watching all that it should, or an empty string."""
        with self.latest.lock:
            self.latest.tidy()
            return assess_monitor(self.latest, site).why_unwatched

    def collect(self) -> list[Metric]:
        with self.latest.lock:
            self.latest.tidy()
            return [
                *self._collect_health(),
                *self._collect_intake(),
                *self._collect_pmus(),
                *self._collect_modes(),
                self._collect_alarms(),
            ]

    def _collect_health(self) -> Iterator[Metric]:
        found = assess_monitors(self.latest)
        yield _make_gauge(
            "fresh",
            "1 while heartbeats, samples and verdicts all arrive, and the monitor keeps up.",
            {(monitor.site,): not monitor.fault for monitor in found},
        )
        yield _make_gauge(
            "verdict",
            "1 for the present verdict, and for unknown whenever something is not being watched.",
            {(m.site, verdict): _has_verdict(m, verdict) for m in found for verdict in VERDICTS},
            "verdict",
        )
        yield _make_gauge(
            "partly_watched",
            "1 while some devices or PMUs are not watched, and the others are.",
            {(monitor.site,): monitor.is_partial for monitor in found},
        )
        yield _make_gauge(
            "unwatched",
            f"1 for each device or PMU that is not watched, up to {_MOST_UNWATCHED}.",
            {
                (monitor.site, part.kind, part.name, part.cause): 1
                for monitor in found
                for part in monitor.unwatched[:_MOST_UNWATCHED]
            },
            "kind",
            "name",
            "cause",
        )
        yield _make_gauge(
            "assessing",
            "1 while a large disturbance is being assessed, and so there is no verdict yet.",
            {(monitor.site,): monitor.assessing for monitor in found},
        )
        yield _make_gauge(
            "intake_faults",
            "Present faults in reading the samples. The heartbeats and the dashboard name them.",
            {(monitor.site,): len(self.latest.intake_faults(monitor.site)) for monitor in found},
        )

    def _collect_intake(self) -> Iterator[Metric]:
        latest, heartbeats = self.latest, self.latest.heartbeats.items()
        for name, meaning in _COUNTS.items():
            counter = CounterMetricFamily(f"modewatch_{name}", meaning, labels=["site"])
            for site, last in heartbeats:
                counter.add_metric([site or ""], getattr(last.beat, name))
            yield counter
        yield _make_gauge(
            "heartbeat_age_seconds",
            "Since the last heartbeat arrived.",
            {(site,): latest.clock() - last.arrived for site, last in heartbeats},
        )
        yield _make_gauge(
            "lag_seconds",
            "How far the last closed window is behind the present.",
            {(site,): last.lag_s for site, last in heartbeats},
        )
        yield _make_gauge(
            "behind_seconds",
            "How long the oldest sample record that is still to be read has waited.",
            {(site,): last.behind_s for site, last in heartbeats},
        )
        yield _make_gauge(
            "backlog_records",
            "Sample records still to be read.",
            {(site,): last.beat.backlog_records for site, last in heartbeats},
        )

    def _collect_pmus(self) -> Iterator[Metric]:
        found = Counter((s.site, s.status) for s in self.latest.assess_pmus().values())
        sites = dict.fromkeys([*self.latest.heartbeats, *(site for site, _ in found)])
        yield _make_gauge(
            "pmus",
            "PMUs by the quality of their data.",
            {(site, state): found[site, state] for site in sites for state in get_args(PmuState)},
            "status",
        )
        silent: dict[_Labels, float] = {(site,): found[site, "silent"] for site in sites}
        yield _make_gauge("silent_pmus", "PMUs that send nothing.", silent)

    def _collect_modes(self) -> Iterator[Metric]:
        """Yield gauges for the least damped mode of each label, leaving out stale estimates."""
        worst: dict[_Labels, ModeRecord] = {}
        for mode in sorted(self.latest.current_modes(), key=lambda m: -m.damping_ratio_pct):
            last = self.latest.statuses.get((mode.site, mode.network))
            if last and not self.latest.is_stale(last.arrived):
                label = self.latest.modes[mode.site, mode.mode_id].label
                worst[mode.site, mode.network, label] = mode
        for name, field, meaning in (
            ("mode_damping_ratio_percent", "damping_ratio_pct", "Negative means growing."),
            ("mode_damping_ratio_std_percent", "damping_ratio_std_pct", "Its standard deviation."),
            ("mode_frequency_hertz", "frequency_hz", "A mode's frequency."),
        ):
            values = {labels: getattr(mode, field) for labels, mode in worst.items()}
            yield _make_gauge(name, meaning, values, "network", "mode")
        amplitudes: dict[_Labels, float] = {}
        for labels, mode in worst.items():
            for entry in sorted(mode.shape, key=lambda entry: entry.amplitude):
                amplitudes[*labels, entry.unit] = entry.amplitude
            if mode.measured:
                amplitudes[*labels, mode.measured.unit] = mode.measured.amplitude
        meaning = "A mode's largest amplitude in signals of that unit, zero to peak."
        yield _make_gauge("mode_amplitude", meaning, amplitudes, "network", "mode", "unit")

    def _collect_alarms(self) -> Metric:
        alarms = self.latest.alarms
        records = [alarm.published for alarm in alarms.open()]
        found: Counter[_Labels] = Counter((record.site, record.severity) for record in records)
        found.update((status.site, status.verdict) for status, _ in alarms.unrecorded())
        sites = dict.fromkeys([*self.latest.heartbeats, *(site for site, _ in found)])
        return _make_gauge(
            "open_alarms",
            "Alarms that have not cleared.",
            {(site, level): found[site, level] for site in sites for level in get_args(Severity)},
            "severity",
        )


def _has_verdict(monitor: Monitor, verdict: str) -> bool:
    """`unknown` can hold beside a severity, or an open alert would hide that data is lost."""
    return bool(monitor.why_unwatched) if verdict == "unknown" else monitor.verdict == verdict


def _make_gauge(name: str, meaning: str, values: dict[_Labels, float], *labels: str) -> Metric:
    gauge = GaugeMetricFamily(f"modewatch_{name}", meaning, labels=["site", *labels])
    for key, value in values.items():
        gauge.add_metric([label or "" for label in key], float(value))
    return gauge
