"""The table holds what masters are told, and turns its changes into events for each of them.

Only the outstations' thread uses it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import count
from typing import NamedTuple

from modewatch.connectors.scada.numbering import NumberedPoint
from modewatch.connectors.scada.points import Point, PointValue, make_unknown
from modewatch.schemas.settings.scada import ScadaSettings


class PointEvent(NamedTuple):
    serial: int
    numbered: NumberedPoint
    value: PointValue
    time: float  # on the wall clock


class EventQueue:
    """Events wait here until a master confirms them.

    Each point's newest is never dropped, so the last that a master hears of it is the present.
    Old measurements go before old states, and only one heartbeat waits.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._events: dict[int, PointEvent] = {}
        self._newest: dict[NumberedPoint, int] = {}
        self._superseded: tuple[dict[int, None], ...] = {}, {}  # of measurements, and of states
        self.has_overflowed = False

    def __iter__(self) -> Iterator[PointEvent]:
        return iter(self._events.values())

    def __copy__(self) -> "EventQueue":
        twin = EventQueue(self._most)
        for event in self:
            twin.add(event)
        twin.has_overflowed = self.has_overflowed
        return twin

    def add(self, event: PointEvent) -> None:
        point, before = event.numbered.point, self._newest.get(event.numbered)
        if before is not None and before in self._events:
            if point.quantity == "heartbeat":
                del self._events[before]
            else:
                self._superseded[not point.is_measurement][before] = None
        self._events[event.serial], self._newest[event.numbered] = event, event.serial
        if len(self._events) > self._most and (spare := next(filter(None, self._superseded), None)):
            self._remove(next(iter(spare)))
            self.has_overflowed = True

    def confirm(self, events: Iterable[PointEvent]) -> None:
        for event in events:
            self._remove(event.serial)
        self.has_overflowed &= len(self._events) >= self._most

    def _remove(self, serial: int) -> None:
        self._events.pop(serial, None)
        for serials in self._superseded:
            serials.pop(serial, None)


class PointTable:
    def __init__(self, settings: ScadaSettings, protocols: Iterable[str]) -> None:
        self._settings, self._serials = settings, count()
        self.values: dict[NumberedPoint, PointValue] = {}
        self._reported: dict[NumberedPoint, PointValue] = {}
        self._waiting = {  # for the masters that are away
            (protocol, master): EventQueue(settings.max_events)
            for protocol in protocols
            for master in settings.masters
        }
        self._connected: dict[tuple[str, str], list[EventQueue]] = {k: [] for k in self._waiting}

    def update(
        self, points: Sequence[NumberedPoint], values: Mapping[Point, PointValue], time: float
    ) -> None:
        """Take new values. A point that has none is still served, with bad quality."""
        queues = [*self._waiting.values(), *self._list_connected()]
        for numbered in points:
            value = values.get(numbered.point) or make_unknown(numbered.point)
            self.values[numbered] = value
            if self._is_news(numbered, value):
                self._reported[numbered] = value
                event = PointEvent(next(self._serials), numbered, value, time)
                for queue in queues:
                    queue.add(event)

    def invalidate(self, time: float) -> None:
        """Give every point bad quality. Alarms keep their values, and nothing is watched."""
        held = {
            numbered.point: PointValue(value.value, False)
            for numbered, value in self.values.items()
            if numbered.point.quantity in ("heartbeat", "alarm", "priority")
        }
        self.update(list(self.values), held, time)

    @contextmanager
    def open_queue(self, protocol: str, master: str) -> Iterator[EventQueue]:
        """Yield a connection's events, from the first that its master has not confirmed.

        A master may come back before its last connection is known to be dead.
        """
        key = protocol, master
        others = self._connected[key]
        queue = self._waiting.pop(key, None) or copy(others[-1])
        others.append(queue)
        try:
            yield queue
        finally:
            others.remove(queue)
            if not others:
                self._waiting[key] = queue

    def is_delivered(self) -> bool:
        """Say whether the masters that are connected have confirmed every change of a state."""
        events = (event for queue in self._list_connected() for event in queue)
        return not any(event.numbered.point.event_class == 1 for event in events)

    def _list_connected(self) -> list[EventQueue]:
        return [queue for queues in self._connected.values() for queue in queues]

    def _is_news(self, numbered: NumberedPoint, new: PointValue) -> bool:
        old, settings = self._reported.get(numbered), self._settings
        if not old or old.is_good != new.is_good:
            return True
        match numbered.point.quantity:
            case "frequency_hz":
                deadband = settings.deadband_hz
            case "damping_ratio_pct":
                deadband = settings.deadband_pct
            case "amplitude_mw" | "amplitude_mhz":
                deadband = settings.deadband_share * abs(old.value)
            case _:
                deadband = 0
        return abs(new.value - old.value) > deadband
