"""This module keeps what the monitors last published, in bounded memory.

Records may repeat, and topics may be read in any order. Event time may start anywhere and go back
after a restart, so whether a monitor is alive is judged only by when its records arrive.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from modewatch.connectors.mode_identity import ModeIdentities
from modewatch.connectors.status.alarm_history import AlarmHistory
from modewatch.connectors.status.alarm_tracker import AlarmTracker, NetworkKey
from modewatch.connectors.status.heartbeats import LastHeartbeat, add_heartbeat, format_wait
from modewatch.schemas.records import (
    AlarmRecord,
    Heartbeat,
    ModeRecord,
    NetworkStatus,
    NodeRecord,
    Notice,
    Peak,
    PmuStatus,
    ShapeEntry,
)
from modewatch.schemas.reports import LinkStatus
from modewatch.schemas.settings import Settings
from modewatch.schemas.substations import describe_grid

LONG_AGO = -math.inf  # the arrival of a record that was on its topic before we looked

_MOST_SITES = 200
_MOST_MODES = 200
_MODE_GAP_S = 3  # a filter that starts again misses a window or two


class LastStatus(NamedTuple):
    status: NetworkStatus
    arrived: float


class DevicePlaces(Struct, frozen=True):
    """The devices of `watch` give these latitudes and longitudes, by PMU."""

    coordinates: dict[str, tuple[float, float]]


class Retirement(Struct, frozen=True):
    """Someone has said that a device or PMU need not be watched, until it works again."""

    by: str
    note: str
    time: float  # on the wall clock


@dataclass
class ModeTrend:
    record: ModeRecord
    label: str  # for a metric
    past: deque[ModeRecord] = field(default_factory=deque)  # with each unit's largest signal alone


class Latest:
    """This holds the latest records.

    `take` may be called from any thread. Everything else needs `lock` to be held.
    """

    def __init__(self, settings: Settings, clock: Callable[[], float] = time.monotonic) -> None:
        self.settings, self.clock, self.lock = settings, clock, threading.RLock()
        self.heartbeats: dict[str | None, LastHeartbeat] = {}
        self.statuses: dict[NetworkKey, LastStatus] = {}
        self.modes: dict[tuple[str | None, str], ModeTrend] = {}
        self.identities = ModeIdentities()
        # Each recent alarm's amplitude in each window, by site and id.
        self.amplitudes: dict[tuple[str | None, str], deque[tuple[float, Peak | None]]] = {}
        self.pmus: dict[str, PmuStatus] = {}
        self.nodes: dict[str, NodeRecord] = {}  # by PMU
        self.links: dict[tuple[str, str], LinkStatus] = {}
        self.devices: dict[str, str] = {}  # those of `watch`, each with why it is silent, if it is
        self.coordinates: dict[str, tuple[float, float]] = {}  # by PMU, as devices give them
        self.retired: dict[str, Retirement] = {}  # from the page, by name
        self.alarms = AlarmTracker(self.network_of)
        self.noticed_s: dict[NetworkKey, dict[tuple[str, str], float]] = {}  # by kind and PMU
        self._relieved: dict[NetworkKey, bool] = {}  # another has taken over a PMU of these

    def take(self, record: Struct, arrived: float | None = None) -> None:
        """Take in a record. `arrived` is on `clock`, and is now unless the record may be older."""
        arrived = self.clock() if arrived is None else arrived
        most_pmus = self.settings.live.max_pmus
        with self.lock:
            match record:
                case Heartbeat():
                    stale_s = self.settings.dashboard.stale_s
                    previous = self.heartbeats.get(record.site)
                    combined = add_heartbeat(previous, record, arrived, stale_s)
                    keep_newest(self.heartbeats, record.site, combined, _MOST_SITES)
                case NetworkStatus():
                    last = LastStatus(record, arrived)
                    keep_newest(self.statuses, (record.site, record.network), last, most_pmus)
                    self.alarms.take_status(record)
                    self._time_notices(record)
                    self._extend_amplitudes(record)
                case AlarmRecord():
                    self.alarms.take(record, news=arrived != LONG_AGO)
                case ModeRecord():
                    self._extend_trend(record)
                case PmuStatus():
                    keep_newest(self.pmus, record.pmu, record, most_pmus)
                    if record.status == "good" and arrived != LONG_AGO:
                        self.retired.pop(record.pmu, None)
                case DevicePlaces():
                    self.coordinates = record.coordinates
                case LinkStatus():
                    keep_newest(self.links, (record.site, record.other), record, most_pmus)
                case NodeRecord():
                    for pmu in record.pmus:
                        before = self.network_of(pmu)
                        if before and before != (record.site, record.network):
                            keep_newest(self._relieved, before, True, most_pmus)
                        keep_newest(self.nodes, pmu, record, most_pmus)

    def take_devices(self, causes: dict[str, str]) -> None:
        self.devices = causes
        self.retired = {name: own for name, own in self.retired.items() if causes.get(name) != ""}

    def list_retired(self) -> set[str]:
        return {*self.retired, *self.settings.dashboard.retired}

    def list_terms(self, name: str) -> list[str]:
        """Return the PMUs of which the user's own signal of that name is made, if there is one."""
        grid = describe_grid(self.settings)
        own = [signal for signal in grid.signals if signal.name == name]
        return [pmu for signal in own for pmu in self.pmus if signal in grid.list_signals_from(pmu)]

    def forget_pmu(self, pmu: str) -> None:
        """Forget a PMU that has left the fleet, and soon its network if it was the last there."""
        if network := self.network_of(pmu):
            keep_newest(self._relieved, network, True, self.settings.live.max_pmus)
        self.pmus.pop(pmu, None)
        self.nodes.pop(pmu, None)

    @property
    def newest_s(self) -> float:
        """Return the end of the last window that any network has judged, or 0."""
        return max((last.status.time for last in self.statuses.values()), default=0.0)

    def network_of(self, pmu: str) -> NetworkKey | None:
        node = self.nodes.get(pmu)
        return (node.site, node.network) if node else None

    def is_stale(self, arrived: float) -> bool:
        return self.clock() - arrived > self.settings.dashboard.stale_s

    def tidy(self) -> None:
        """Forget networks whose PMUs have all passed to others, and PMUs that were dropped."""
        if gone := [n for n in self._relieved if n in self.statuses]:
            in_use = {(node.site, node.network) for node in self.nodes.values()}
            for network in gone:
                if network not in in_use and self.is_stale(self.statuses[network].arrived):
                    del self.statuses[network]
                    self.alarms.forget_status(network)
                    if all(site != network[0] for site, _ in self.statuses):
                        self.heartbeats.pop(network[0], None)
        newest = {status.site: status.time for status in self.pmus.values()}
        reach_s = 6 * self.settings.live.status_every_s
        for pmu in [p for p, s in self.pmus.items() if abs(newest[s.site] - s.time) > reach_s]:
            del self.pmus[pmu]
            self.nodes.pop(pmu, None)

    def fault_of(self, site: str | None) -> str:
        """Return why a monitor's verdicts are not current, or an empty string if they are."""
        heartbeat = self.heartbeats.get(site)
        if not heartbeat or self.is_stale(heartbeat.arrived):
            return "the monitor has stopped" if heartbeat else "the monitor has not been heard from"
        if heartbeat.behind_s > self.settings.dashboard.most_lag_s:
            return f"the monitor is {format_wait(heartbeat.behind_s)} behind"
        if heartbeat.beat.feed != "flowing":
            return (
                "samples have stopped arriving"
                if heartbeat.beat.frames
                else "no sample has arrived"
            )
        statuses = [last for (own, _), last in self.statuses.items() if own == site]
        if not statuses or any(self.is_stale(last.arrived) for last in statuses):
            return "samples arrive, but no verdicts"
        return ""

    def intake_faults(self, site: str | None) -> tuple[str, ...]:
        """Return the faults that a monitor reports now, each without its full stop."""
        heartbeat = self.heartbeats.get(site)
        if not heartbeat or self.is_stale(heartbeat.arrived):
            return ()
        return tuple(fault.rstrip(".") or "an unnamed fault" for fault in heartbeat.beat.faults)

    def age_s(self, record: ModeRecord | NodeRecord) -> float:
        """Return how far a record is before its network's last window, in event time."""
        last = self.statuses.get((record.site, record.network))
        return last.status.time - record.time if last else 0

    def is_current(self, record: ModeRecord | NodeRecord) -> bool:
        ambient = isinstance(record, ModeRecord) and record.kind == "ambient"
        reach_s = _MODE_GAP_S + 2 * self.settings.ambient.every_s * ambient
        # It may be ahead of the status, which is on another topic, but not by a whole rerun.
        return -self.settings.dashboard.stale_s <= self.age_s(record) <= reach_s

    def current_modes(self) -> list[ModeRecord]:
        records = (trend.record for trend in self.modes.values())
        return sorted(filter(self.is_current, records), key=lambda mode: mode.frequency_hz)

    def current_amplitude(self, alarm: AlarmHistory) -> Peak | None:
        """Return an alarm's amplitude in the last window, unless that is not the present."""
        published = alarm.published
        last = self.statuses.get((published.site, published.network))
        summaries = last.status.summaries if last and not self.fault_of(published.site) else ()
        return next((own.now for own in summaries if own.alarm_id == published.alarm_id), None)

    def current_notices(self) -> list[tuple[Notice, float]]:
        """Return the notices of the fresh statuses, each with the time since which it has held."""
        return [
            (notice, self.noticed_s.get(network, {}).get((notice.kind, notice.pmu), status.time))
            for network, (status, arrived) in self.statuses.items()
            if not self.is_stale(arrived)
            for notice in status.notices
        ]

    def assess_pmus(self) -> dict[str, PmuStatus]:
        """Return each PMU's status, as a clock fault if it sends data that a notice doubts."""
        pmus = dict(self.pmus)
        for notice, _ in self.current_notices():
            status = pmus.get(notice.pmu)
            if notice.kind == "measurement-fault" and status and status.status != "silent":
                pmus[notice.pmu] = replace(status, status="clock-fault", detail=notice.message)
        return pmus

    def _time_notices(self, status: NetworkStatus) -> None:
        network = status.site, status.network
        before = self.noticed_s.get(network, {})
        keys = ((notice.kind, notice.pmu) for notice in status.notices)
        since_s = {key: min(before.get(key, math.inf), status.time) for key in keys}
        keep_newest(self.noticed_s, network, since_s, self.settings.live.max_pmus)

    def _extend_amplitudes(self, status: NetworkStatus) -> None:
        for summary in status.summaries:
            key = status.site, summary.alarm_id
            past = self.amplitudes.get(key) or deque(maxlen=self.settings.dashboard.trend_s)
            while past and past[-1][0] >= status.time:
                past.pop()
            past.append((status.time, summary.now))
            keep_newest(self.amplitudes, key, past, _MOST_MODES)

    def _extend_trend(self, mode: ModeRecord) -> None:
        key = mode.site, mode.mode_id
        before = self.modes.get(key)
        past = before.past if before else deque()
        while past and past[-1].time >= mode.time:
            past.pop()
        largest: dict[str, ShapeEntry] = {}
        for entry in mode.shape:
            if entry.unit not in largest or entry.amplitude > largest[entry.unit].amplitude:
                largest[entry.unit] = entry
        past.append(replace(mode, shape=tuple(largest.values())))
        trend_s = self.settings.dashboard.trend_s
        while past[0].time < mode.time - trend_s or len(past) > trend_s:
            past.popleft()
        label = before.label if before and mode.kind != "ambient" else self.identities.label(mode)
        keep_newest(self.modes, key, ModeTrend(mode, label, past), _MOST_MODES)


def keep_newest(table: dict[Any, Any], key: object, value: object, most: int) -> None:
    """Store a value in a table that stays in order of arrival, and loses its oldest when full."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
