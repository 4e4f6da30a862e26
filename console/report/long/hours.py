"""A long recording is laid out in days and hours here, on the clock in which it is shown."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from modewatch.console.report.basis import ReportBasis
from modewatch.console.report.statuses import SLOT_S, UNKNOWN, UNRECORDED_PRIORITY
from modewatch.console.wording import Clock, format_count, format_duration, name_alarm
from modewatch.schemas.records import PRIORITIES, Priority

LEVEL_NAMES = {"healthy": "No alarm", "unknown": "Not all judged"}
LEVEL_NAMES |= {priority: name_alarm(priority) for priority in PRIORITIES}


class Hour(NamedTuple):
    day: int  # a date's ordinal, or a count from 1 where there are no dates
    hour: int


@dataclass
class CalendarHour:
    seconds: int = 0  # its length
    before_s: int = 0  # these two lie outside the recording
    after_s: int = 0
    unjudged_s: int = 0  # of the rest
    start_up_s: int = 0  # of those that were not judged
    assessing_s: int = 0  # these count as judged
    has_alarm: bool = False
    priorities: set[Priority] = field(default_factory=set)  # of the alarms that were open in it
    events: list[int] = field(default_factory=list)  # the numbers of those that began in it

    @property
    def outside_s(self) -> int:
        return self.before_s + self.after_s

    @property
    def level(self) -> str:
        """Return its highest priority, or else what the headline would say of it."""
        if self.has_alarm:
            return max(self.priorities, key=PRIORITIES.index, default=UNRECORDED_PRIORITY)
        is_judged = self.unjudged_s == self.start_up_s < self.seconds - self.outside_s
        return "healthy" if is_judged else "unknown"

    def describe(self) -> str:
        spans_s = {
            "of start-up": self.start_up_s,
            "not judged": self.unjudged_s - self.start_up_s,
            "assessing a disturbance": self.assessing_s,
            "outside the recording": self.outside_s,
        }
        clauses = [f"{format_count(len(self.events), 'event')} began"] if self.events else []
        clauses += [f"{format_duration(s)} {what}" for what, s in spans_s.items() if s]
        return "; ".join([LEVEL_NAMES[self.level], *clauses])


class CalendarDay(NamedTuple):
    name: str
    days_missed: int  # just before it, in which nothing was recorded
    hours: list[CalendarHour]


def find_hour(time_s: float, clock: Clock) -> Hour:
    if not clock.dated:
        day, hour = divmod(int(time_s // 3600), 24)
        return Hour(day + 1, hour)
    moment = clock.localise(time_s)
    return Hour(moment.toordinal(), moment.hour)


def name_day(day: int, clock: Clock) -> str:
    return f"{date.fromordinal(day):%a %Y-%m-%d}" if clock.dated else f"Day {day}"


def lay_out_calendar(basis: ReportBasis) -> list[CalendarDay]:
    """Give a row to each day with any verdict. An hour that the clocks repeat is one cell."""
    tally, clock = basis.tally, basis.clock
    cells: dict[Hour, CalendarHour] = defaultdict(CalendarHour)
    hours = {slot: find_hour(slot * SLOT_S, clock) for slot in _list_slots_near(tally.slots)}
    for slot, hour in hours.items():
        cell, own = cells[hour], range(slot * SLOT_S, (slot + 1) * SLOT_S)
        cell.seconds += SLOT_S
        cell.before_s += len(range(own.start, min(own.stop, clock.start_s)))
        cell.after_s += len(range(max(own.start, clock.end_s), own.stop))
        cell.unjudged_s += tally.count_unjudged_s(_overlap(own, basis.recording.windows))
        cell.start_up_s += tally.count_unjudged_s(_overlap(own, basis.start_up))
    for slot in tally.slots:
        cells[hours[slot]].assessing_s += tally.count_assessing_s(slot)
        cells[hours[slot]].has_alarm |= tally.find_worst(slot) > UNKNOWN
    for number, event in enumerate(basis.events, 1):
        cells[find_hour(event.start_s - 1, clock)].events.append(number)
        for windows, priority in basis.list_priorities(event):
            for slot in hours.keys() & range(windows.start // SLOT_S, windows[-1] // SLOT_S + 1):
                cells[hours[slot]].priorities.add(priority)
    days = sorted({hours[slot].day for slot in tally.slots})
    return [
        CalendarDay(
            name_day(day, clock), day - before - 1, [cells[Hour(day, h)] for h in range(24)]
        )
        for before, day in zip([days[0] - 1, *days], days, strict=False)
    ]


def _list_slots_near(slots: Iterable[int]) -> list[int]:
    """Return enough slots to fill the days of these, in any time zone."""
    per_day = 86_400 // SLOT_S
    days = {slot // per_day + step for slot in slots for step in range(-2, 3)}
    return [slot for day in days for slot in range(day * per_day, (day + 1) * per_day)]


def _overlap(one: range, other: range) -> range:
    start = max(one.start, other.start)
    return range(start, max(min(one.stop, other.stop), start))
