"""The event store turns alarm records into events, takes operators' actions, and keeps the log.

Recent events live in memory and are written behind, so that a log that cannot be written hides no
alarm. What could not be written is tried again.
"""

import hashlib
import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from modewatch.connectors.database import StorageError
from modewatch.connectors.events.alertmanager import Alerts
from modewatch.connectors.events.event import Action, ActionKind, GridEvent
from modewatch.connectors.events.facts import Facts, SettingsChange, infer_alerts
from modewatch.connectors.events.log import EventLog, EventRow, sort_events
from modewatch.connectors.events.posts import CoverageChange, PostQueue
from modewatch.connectors.events.query import EventQuery
from modewatch.connectors.status.alarm_history import AlarmHistory
from modewatch.connectors.status.health import Coverage
from modewatch.connectors.status.latest import LONG_AGO, Latest
from modewatch.connectors.status.unwatched import Unwatched
from modewatch.schemas.records import AlarmRecord, NetworkStatus, rank
from modewatch.schemas.settings import Settings

MOST_RECENT = 1000  # events in memory, and so on the page
LAPSED = "The monitor no longer lists this alarm, and did not clear it."
_MOST_CHANGES = 1000
_EARLIER_SITE_S = 60  # past records are read site by site, so an event may find an earlier start


class EventStore:
    """`take`, `act`, `save` and `search` may be called from any thread.

    Everything else needs `latest.lock` to be held, which `save` and `search` must not be.
    """

    def __init__(
        self,
        latest: Latest,
        log: EventLog,
        posting: bool = False,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.latest, self.wall_clock, self._log = latest, wall_clock, log
        facts, waiting, own = log.read_facts(), log.read_posts(), latest.settings.webhook
        self.posts = PostQueue(waiting, posting)
        self.posts.set_aside, latest.retired = facts.set_aside, dict(facts.retired)
        self.posted, self.changes = (facts.coverage, facts.unwatched), facts.changes
        self.alerts = None if facts.alerts is None else Alerts(facts.alerts)
        if posting and own.format == "alertmanager" and not self.alerts:
            posts = [json for _, json in waiting]
            self.alerts = Alerts(infer_alerts(log.list_open(), facts.coverage, posts))
        self._monitor = own.monitor or _name_monitor(log, latest.settings)
        self.fault = ""  # why the log cannot be written
        self._events: dict[str, GridEvent] = {}  # by the id of each one's first alarm
        self._unsaved: dict[str, GridEvent] = {}
        self._lapsing: dict[str, float] = {}  # since when no status has listed an open event
        self._saving = threading.Lock()
        self._saved_posts, self._saved_facts = {number for number, _ in waiting}, facts
        for event in [*log.search(EventQuery(limit=MOST_RECENT))[::-1], *log.list_open()]:
            self._events[event.alarm_id] = event
        for event in self._events.values():
            for alarm in event.alarms:
                if event.is_open or alarm.cleared:
                    latest.alarms.restore(alarm)

    @property
    def events(self) -> list[GridEvent]:
        return list(self._events.values())

    def take(self, record: Struct, arrived: float | None = None) -> None:
        """Take in any record, as `Latest.take` does."""
        with self.latest.lock:
            if isinstance(record, AlarmRecord):
                self._take_alarm(record, news=arrived != LONG_AGO)
                return
            self.latest.take(record, arrived)
            if isinstance(record, NetworkStatus) and record.summaries:
                self._follow_summaries(record)

    def act(
        self, alarm_id: str, kind: ActionKind, by: str, note: str, until: float | None = None
    ) -> GridEvent | None:
        """Note an operator's action on the event that has that alarm, if there is one.

        A shelf is shared by the events of one oscillation, and is lifted or replaced for them all.
        """
        with self.latest.lock:
            if event := self._find(alarm_id):
                action = Action(
                    kind, by, note, self.wall_clock(), event.priority, until, event.alarm_id
                )
                sharing = [] if kind == "acknowledged" else self._list_sharing(event)
                for each in event, *sharing:
                    self._add_action(each, action)
                event.excused |= kind == "shelved" and not event.is_open
            return event

    def note_change(self, change: SettingsChange) -> None:
        self.changes = [*self.changes, change][-_MOST_CHANGES:]

    def list_shelves(self) -> dict[Action, GridEvent]:
        """Return each shelf that stands, with the newest event that is on it."""
        now = self.wall_clock()
        return {shelf: event for event in self.events if (shelf := event.find_shelving(now))}

    def post_coverage(
        self, coverage: Coverage, reason: str, unwatched: tuple[Unwatched, ...] = ()
    ) -> None:
        """Post that some of the grid is not watched or, with no reason, that all of it is again."""
        self.posted = coverage, frozenset(part.name for part in unwatched)
        how = "only partly" if coverage == "partial" else "not fully"
        warning = f"The grid is {how} watched: {reason}."
        self.posts.add(
            CoverageChange(
                time=self.wall_clock(),
                state="blind" if reason else "watching",
                reason=reason,
                message=warning if reason else "The grid is being watched again.",
                monitor=self._monitor,
                coverage=coverage,
                unwatched=unwatched,
            )
        )

    def review(self) -> None:
        """Open and end events as the networks' statuses say, since they have the last word."""
        tracker = self.latest.alarms
        for status, alarm_id in tracker.unrecorded():
            self._restore(self._find(alarm_id), status.site, alarm_id)
        still_open = {id(alarm) for alarm in tracker.open()}
        for event in self._events.values():
            if event.is_open:
                self._follow_shelf(event)
            if opened := [alarm for alarm in event.alarms if id(alarm) in still_open]:
                self._lapsing.pop(event.alarm_id, None)
                if not event.is_open and any(map(self._is_watched, opened)):
                    self._reopen(event)
                    self.posts.add(opened[0].published)
                if event.is_open:
                    self._choose_lead(event, opened)
            elif event.is_open and self._has_ended(event):
                self._end(event)
                for alarm in event.alarms:
                    last = replace(alarm.published, peak=alarm.peak)
                    lapse = replace(last, state="cleared", reason="lapsed", message=LAPSED)
                    self.posts.add(alarm.cleared or lapse)

    def save(self) -> bool:
        """Write what has changed, and say whether the log now has it all."""
        with self._saving:
            with self.latest.lock:
                events, self._unsaved = self._unsaved, {}
                rows = [EventRow.of(event) for event in events.values()]
                waiting, facts = self.posts.list_waiting(), self._gather_facts()
            numbers = {post.number for post in waiting}
            posts = [(p.number, p.json) for p in waiting if p.number not in self._saved_posts]
            try:
                if rows or numbers != self._saved_posts or facts != self._saved_facts:
                    self._log.write(rows, posts, self._saved_posts - numbers, facts)
                self._saved_posts, self._saved_facts, self.fault, events = numbers, facts, "", {}
            except StorageError as error:
                self.fault = str(error)
            with self.latest.lock:
                self._unsaved |= events
                spare = len(self._events) - MOST_RECENT
                for key, event in list(self._events.items()) if spare > 0 else ():
                    if spare > 0 and not (event.is_open or key in self._unsaved):
                        del self._events[key]
                        spare -= 1
            return not self.fault

    def search(self, query: EventQuery) -> list[GridEvent]:
        """Search the log, together with the events that it has yet to take."""
        self.save()
        now = self.wall_clock()
        found = {event.alarm_id: event for event in self._log.search(query, now)}
        with self.latest.lock:
            for key, event in self._unsaved.items():
                if (found.pop(key, None) or query.after is None) and query.matches(event, now):
                    found[key] = event
            return sort_events(found.values())[: query.limit]

    def _gather_facts(self) -> Facts:
        return Facts(
            coverage=self.posted[0],
            unwatched=self.posted[1],
            retired=dict(self.latest.retired),
            set_aside=self.posts.set_aside,
            alerts=self.alerts.firing if self.alerts else None,
            changes=self.changes,
        )

    def _take_alarm(self, record: AlarmRecord, news: bool) -> None:
        event = self._find(record.alarm_id)
        self._restore(event, record.site, record.alarm_id)
        alarm, is_new = self.latest.alarms.take(record, news)
        # What happened before there was a log is neither posted nor annunciated.
        is_past = not news and self._log.is_new
        if not event:
            event = self._find_companion(record) or self._begin(alarm, is_past)
        if not any(alarm is member for member in event.alarms):
            event.alarms.append(alarm)
        event.refresh()
        if is_new:
            terms = (term for name in record.pmus for term in self.latest.list_terms(name))
            event.terms = sorted({*event.terms, *terms})
            if not event.is_open and record.state != "cleared":
                self._reopen(event)
            if not is_past:
                self.posts.add(record)
            self._unsaved[event.alarm_id] = event
        if event.is_open and record.state == "cleared" and all(a.cleared for a in event.alarms):
            self._end(event)

    def _find(self, alarm_id: str) -> GridEvent | None:
        for event in reversed(self._events.values()):
            if any(alarm.published.alarm_id == alarm_id for alarm in event.alarms):
                return event
        with suppress(StorageError):
            if logged := self._log.find(alarm_id):
                return self._events.setdefault(logged.alarm_id, logged)
        return None

    def _restore(self, event: GridEvent | None, site: str | None, alarm_id: str) -> None:
        for alarm in event.alarms if event else ():
            if (alarm.published.site, alarm.published.alarm_id) == (site, alarm_id):
                self.latest.alarms.restore(alarm)

    def _find_companion(self, record: AlarmRecord) -> GridEvent | None:
        """Return the event in which other sites have the same oscillation."""

        def fits(event: GridEvent) -> bool:
            others = [a.published for a in event.alarms if a.published.site != record.site]
            if not any(self._is_near(other.frequency_hz, record.frequency_hz) for other in others):
                return False
            ours = any(a.published.site == record.site and not a.cleared for a in event.alarms)
            end_s = math.inf if event.end_s is None else event.end_s
            return not ours and event.start_s - _EARLIER_SITE_S <= record.time <= end_s

        found = filter(fits, self._events.values())
        return min(found, key=lambda event: abs(event.start_s - record.time), default=None)

    def _begin(self, alarm: AlarmHistory, excused: bool) -> GridEvent:
        """Begin an event. An oscillation that comes back while it is shelved stays on the shelf."""
        event, now = GridEvent.begin(alarm), self.wall_clock()
        event.excused = excused
        for other in self._events.values():
            if (shelf := other.find_shelving(now)) and self._is_alike(other, event):
                event.actions = [shelf]
        self._events[event.alarm_id] = event
        return event

    def _list_sharing(self, event: GridEvent) -> list[GridEvent]:
        """Return the other events that are on its shelf, or on any that it would be put on."""
        now = self.wall_clock()
        shelved = [other for other in self.events if other.find_shelving(now)]
        shelves = {*event.actions, *(o.shelf for o in shelved if self._is_alike(o, event))}
        return [other for other in shelved if other.shelf in shelves and other is not event]

    def _follow_shelf(self, event: GridEvent) -> None:
        """An open event calls again when its shelf runs out, whoever had acknowledged it."""
        until = event.shelf and event.shelf.until
        if until and event.actions[-1].time < until <= self.wall_clock():
            action = Action("raised again", "", "its shelf ran out", until, event.priority)
            self._add_action(event, action)
            event.excused = False

    def _is_alike(self, a: GridEvent, b: GridEvent) -> bool:
        networks = [{alarm.published.network for alarm in event.alarms} for event in (a, b)]
        return bool(networks[0] & networks[1]) and self._is_near(a.frequency_hz, b.frequency_hz)

    def _is_near(self, a_hz: float, b_hz: float) -> bool:
        return abs(a_hz - b_hz) <= self.latest.settings.tracking.reach_hz(max(a_hz, b_hz), math.inf)

    def _follow_summaries(self, status: NetworkStatus) -> None:
        listed = {summary.alarm_id for summary in status.summaries}
        for event in self._events.values():
            is_listed = any(alarm.published.alarm_id in listed for alarm in event.alarms)
            if is_listed and event.refresh():
                self._unsaved[event.alarm_id] = event

    def _choose_lead(self, event: GridEvent, among: list[AlarmHistory]) -> None:
        """A site ranks only its own lines as sources, and another site may lie beyond them.

        So of the worst, the one that has the source leads, or else where it was largest.
        """

        def precedence(alarm: AlarmHistory) -> tuple[int, bool, int]:
            published = alarm.published
            trend = self.latest.modes.get((published.site, published.mode_id))
            largest_s = sum(mode.origin == published.site for mode in trend.past) if trend else 0
            has_source = any(source.side == "at" for source in published.sources[:1])
            return rank(published.severity) * event.is_open, has_source, largest_s

        if (lead := max(among, key=precedence)) is not event.lead:
            event.alarms = [lead, *(other for other in event.alarms if other is not lead)]
            event.refresh()
            self._unsaved[event.alarm_id] = event

    def _is_watched(self, alarm: AlarmHistory) -> bool:
        last = self.latest.statuses.get((alarm.published.site, alarm.published.network))
        return bool(last and not self.latest.is_stale(last.arrived))

    def _has_ended(self, event: GridEvent) -> bool:
        """A clearing may be read after the status that follows it, so it is waited for.

        None will come from a network whose place others have taken, and found healthy.
        """
        statuses = self.latest.statuses
        uncleared = [alarm.published for alarm in event.alarms if not alarm.cleared]
        is_replaced = not any((last.site, last.network) in statuses for last in uncleared)
        is_healthy = {last.status.verdict for last in statuses.values()} == {"healthy"}
        if not uncleared or (is_replaced and is_healthy):
            return True
        return self.latest.is_stale(self._lapsing.setdefault(event.alarm_id, self.latest.clock()))

    def _end(self, event: GridEvent) -> None:
        event.end_s = max(alarm.last.time for alarm in event.alarms)
        self._choose_lead(event, event.alarms)
        event.excused |= bool(event.find_shelving(self.wall_clock()))
        self._lapsing.pop(event.alarm_id, None)
        self._unsaved[event.alarm_id] = event

    def _reopen(self, event: GridEvent) -> None:
        event.end_s, event.excused = None, False
        if event.acknowledgement:
            self._add_action(
                event, Action("raised again", "", "", self.wall_clock(), event.priority)
            )
        self._unsaved[event.alarm_id] = event

    def _add_action(self, event: GridEvent, action: Action) -> None:
        event.actions = [*event.actions, action]
        self._unsaved[event.alarm_id] = event


def _name_monitor(log: EventLog, settings: Settings) -> str:
    """Make a name that outlasts a restart, and that no other monitor on this host has."""
    own = log.path.absolute() if log.path else (settings.kafka.bootstrap, settings.topics.alarms)
    digest = hashlib.blake2b(ascii(str(own)).encode(), digest_size=3).hexdigest()
    return f"{socket.gethostname()}-{digest}"
