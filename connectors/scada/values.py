"""Each point's value and quality are worked out here, from the state that the page shows.

"No alarm" is good only where the grid is watched. An open alarm keeps its value whatever happens to
the data, and whatever an operator does about it.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.events.store import EventStore
from modewatch.connectors.scada.points import (
    HEARTBEAT_WRAP,
    Point,
    PointQuantity,
    PointValue,
    list_points,
)
from modewatch.connectors.status.health import Monitor, assess_coverage, assess_monitors
from modewatch.connectors.status.latest import Latest
from modewatch.schemas.limits import find_known_mode
from modewatch.schemas.records import PRIORITIES, ModeRecord, Peak, ShapeEntry, rank
from modewatch.schemas.samples import ABSURD
from modewatch.schemas.substations import describe_grid

_AREA_SHARE = 0.3  # of an oscillation's largest amplitude, from which an area takes part in it
_AMPLITUDES: dict[str, tuple[PointQuantity, float]] = {
    "MW": ("amplitude_mw", 1),
    "Hz": ("amplitude_mhz", 1000),
}
_Values = dict[PointQuantity, PointValue]


class _Estimate(NamedTuple):
    frequency_hz: float
    damping_ratio_pct: float
    shape: tuple[ShapeEntry, ...]
    measured: Peak | None

    @classmethod
    def of(cls, mode: ModeRecord) -> "_Estimate":
        return cls(mode.frequency_hz, mode.damping_ratio_pct, mode.shape, mode.measured)


class _OpenEvent(NamedTuple):
    event: GridEvent
    is_live: bool  # some of its PMUs are still watched
    estimate: _Estimate | None  # if it is being measured
    components: list[ModeRecord]


class PointAssessor:
    """`assess` needs `latest.lock` to be held."""

    def __init__(self, store: EventStore) -> None:
        self._store, self._latest = store, store.latest
        self._grid = describe_grid(store.latest.settings)
        self._started = store.latest.clock()
        self._areas: dict[str, set[str]] = {}  # an event stays in an area until it ends

    def assess(self) -> dict[Point, PointValue]:
        """Return the points' values, leaving out the measurements that have no estimate."""
        latest, monitors = self._latest, assess_monitors(self._latest)
        self._grid = describe_grid(latest.settings)
        fresh = {monitor.site for monitor in monitors if not monitor.fault}
        modes = [mode for mode in latest.current_modes() if mode.site in fresh]
        events = sorted((e for e in self._store.events if e.is_open), key=_rank_event, reverse=True)
        opened = [_assess_event(latest, event, monitors, modes) for event in events]
        self._areas = {own.event.alarm_id: self._find_areas(own) for own in opened}
        # An alarm whose record has not been found may be of any mode, and in any area.
        are_placed = not latest.alarms.unrecorded()
        is_full = assess_coverage(monitors) == "full"
        watched_areas = self._find_watched_areas(monitors, is_full) if are_placed else set()

        values: dict[Point, PointValue] = {}
        for scope, name in dict.fromkeys(point[:2] for point in list_points(latest.settings)):
            if scope == "grid":
                own = self._assess_grid(opened, monitors, is_full)
            elif scope == "mode":
                own = self._assess_mode(name, opened, modes, is_full and are_placed)
            else:
                own = self._assess_area(name, opened, name in watched_areas)
            values |= {Point(scope, name, quantity): value for quantity, value in own.items()}
        return values

    def _assess_grid(
        self, opened: list[_OpenEvent], monitors: list[Monitor], is_full: bool
    ) -> _Values:
        latest = self._latest
        priorities = [own.event.present_priority for own in opened]
        priorities += ["medium" for _ in latest.alarms.unrecorded()]  # as on the page
        level = max((PRIORITIES.index(priority) + 1 for priority in priorities), default=0)
        is_good = is_full or any(own.is_live for own in opened)
        is_assessing = any(monitor.assessing for monitor in monitors)
        return {
            "heartbeat": PointValue(int(latest.clock() - self._started) % HEARTBEAT_WRAP, True),
            "watched": PointValue(is_full, True),
            "assessing": PointValue(is_assessing, is_full or is_assessing),
            "alarm": PointValue(level > 0, is_good),
            "priority": PointValue(level, is_good),
        }

    def _assess_mode(
        self, name: str, opened: list[_OpenEvent], modes: list[ModeRecord], is_watched: bool
    ) -> _Values:
        def is_named(hz: float) -> bool:
            known = find_known_mode(hz, self._latest.settings)
            return bool(known and known.name == name)

        def find_weakest(among: list[ModeRecord]) -> _Estimate | None:
            named = (mode for mode in among if is_named(mode.frequency_hz))
            return min(map(_Estimate.of, named), key=lambda e: e.damping_ratio_pct, default=None)

        alarmed = []
        for own in opened:
            if is_named(own.event.frequency_hz) or is_named(own.event.last.frequency_hz):
                alarmed.append(own)
            elif component := find_weakest(own.components):
                alarmed.append(own._replace(estimate=component))
        estimate = alarmed[0].estimate if alarmed else find_weakest(modes)
        return _assess_alarm(alarmed, is_watched) | _measure(estimate, lambda _: True)

    def _assess_area(self, name: str, opened: list[_OpenEvent], is_watched: bool) -> _Values:
        alarmed = [own for own in opened if name in self._areas[own.event.alarm_id]]
        if not is_watched:  # the alarm may now be seen only from elsewhere
            alarmed = [own._replace(is_live=self._is_measured_in(name, own)) for own in alarmed]
        estimate = alarmed[0].estimate if alarmed and alarmed[0].is_live else None
        measurements = _measure(estimate, lambda pmu: self._find_area(pmu) == name)
        return _assess_alarm(alarmed, is_watched) | measurements

    def _is_measured_in(self, area: str, own: _OpenEvent) -> bool:
        if not (own.is_live and own.estimate):
            return False
        signals = filter(None, (own.estimate.measured, *own.estimate.shape))
        return any(self._find_area(signal.pmu) == area for signal in signals)

    def _find_area(self, pmu: str) -> str:
        return self._grid.area_of(self._grid.substation_of(pmu))

    def _find_areas(self, own: _OpenEvent) -> set[str]:
        pmus = set(own.event.terms)
        for alarm in own.event.alarms:
            pmus.update(pmu for record in alarm.records for pmu in record.pmus)
            pmus.update(source.pmu for source in alarm.published.sources[:1] if source.side == "at")
        for mode in own.components:
            pmus.update(_list_taking_part(mode.shape))
        return self._areas.get(own.event.alarm_id, set()) | set(map(self._find_area, pmus))

    def _find_watched_areas(self, monitors: list[Monitor], is_full: bool) -> set[str]:
        """Return the areas that have a PMU that is watched, and miss none.

        While anything is lacking, that may be a PMU of the sheet that has never been heard.
        """
        latest, terminals = self._latest, self._grid.terminals
        if not any(row.area for row in terminals):
            return set()
        sound = {monitor.site for monitor in monitors if not (monitor.fault or monitor.gaps)}
        missed = {part.name for monitor in monitors for part in monitor.unwatched}
        working = {pmu for pmu, status in latest.pmus.items() if status.status == "good"}
        retired = latest.list_retired() - working
        watched = {pmu for pmu, node in latest.nodes.items() if node.site in sound}
        watched -= missed | retired
        expected = set() if is_full else {*latest.nodes, *missed, *(row.pmu for row in terminals)}
        lacking = expected - watched - retired
        return set(map(self._find_area, watched)) - set(map(self._find_area, lacking))


def _rank_event(event: GridEvent) -> tuple[int, int]:
    return PRIORITIES.index(event.present_priority), rank(event.lead.published.severity)


def _assess_event(
    latest: Latest, event: GridEvent, monitors: list[Monitor], modes: list[ModeRecord]
) -> _OpenEvent:
    records = [alarm.published for alarm in event.alarms]
    watching = {monitor.site for monitor in monitors if monitor.watched}
    missed = {part.name for monitor in monitors for part in monitor.unwatched}
    missed |= latest.list_retired()
    is_live = any(r.site in watching and not missed.issuperset(r.pmus) for r in records)
    alarm_ids, mode_ids = {r.alarm_id for r in records}, {r.mode_id for r in records}
    components = [m for m in modes if m.alarm_id in alarm_ids or m.mode_id in mode_ids]

    hz, measured = records[0].frequency_hz, latest.current_amplitude(event.lead)
    reach_hz = latest.settings.tracking.reach_hz(hz, math.inf)
    near = (m for m in components if m.mode_id in mode_ids or abs(m.frequency_hz - hz) <= reach_hz)
    estimate = None
    if mode := min(near, key=lambda m: (-m.time, abs(m.frequency_hz - hz)), default=None):
        estimate = _Estimate.of(mode)._replace(measured=measured or mode.measured)
    elif measured:  # an alarm that was raised by amplitude may have no mode
        estimate = _Estimate(*event.lead.find_main_part(), (), measured)
    return _OpenEvent(event, is_live, estimate, components)


def _list_taking_part(shape: Iterable[ShapeEntry]) -> Iterator[str]:
    largest: dict[str, float] = {}
    for entry in sorted(shape, key=lambda entry: -entry.amplitude):
        if entry.amplitude >= _AREA_SHARE * largest.setdefault(entry.unit, entry.amplitude):
            yield entry.pmu


def _assess_alarm(alarmed: list[_OpenEvent], is_watched: bool) -> _Values:
    is_good = any(own.is_live for own in alarmed) if alarmed else is_watched
    return {"alarm": PointValue(bool(alarmed), is_good)}


def _measure(estimate: _Estimate | None, includes: Callable[[str], bool]) -> _Values:
    """Return an estimate's figures, with the amplitudes of the PMUs that are included."""
    if not estimate:
        return {}
    figures: dict[PointQuantity, float] = {
        "frequency_hz": estimate.frequency_hz,
        "damping_ratio_pct": estimate.damping_ratio_pct,
    }
    # The last of each unit stays: the measured one, or else the largest of the fit.
    signals: list[ShapeEntry | Peak | None] = [*sorted(estimate.shape, key=lambda e: e.amplitude)]
    for signal in [*signals, estimate.measured]:
        if signal and signal.unit in _AMPLITUDES and includes(signal.pmu):
            quantity, scale = _AMPLITUDES[signal.unit]
            figures[quantity] = scale * signal.amplitude
    return {key: PointValue(value, True) for key, value in figures.items() if abs(value) < ABSURD}
