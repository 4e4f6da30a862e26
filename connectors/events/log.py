"""The event log is one SQLite file, which also holds the posts that the webhook has yet to take."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec

from modewatch.connectors.database import Database, DatabaseFormat
from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.events.facts import Facts
from modewatch.connectors.events.query import EventQuery, list_words

VERSION = 1
LOG_FILE = "events.sqlite"  # under --state
# A search reads all of `events`, so the bulk is in a table apart.
_TABLES = """
CREATE TABLE events (alarm_id TEXT PRIMARY KEY, start REAL, open INTEGER, words TEXT);
CREATE INDEX newest ON events (start, alarm_id, words);
CREATE INDEX still_open ON events (alarm_id) WHERE open;
CREATE TABLE details (alarm_id TEXT PRIMARY KEY, json TEXT);
CREATE TABLE alarms (alarm_id TEXT PRIMARY KEY, event TEXT) WITHOUT ROWID;
CREATE TABLE posts (number INTEGER PRIMARY KEY, json TEXT);
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
"""
_SEARCH_STEP = 1000  # events that are read at a time, while nothing can be written
_IN_DETAILS = "(SELECT {} FROM details WHERE details.alarm_id = events.alarm_id)".format
_UNANSWERED = _IN_DETAILS(
    "(open OR NOT json_extract(json, '$.excused')) AND NOT ("
    " json_extract(json, '$.actions[#-1].kind') IS 'acknowledged'"
    " AND json_extract(json, '$.actions[#-1].priority') IS json_extract(json, '$.priority'))"
)
# Every event in such a state passes its test, so that few others need be decoded.
_STATE_TESTS = {
    "open": "open",
    "acknowledged": _IN_DETAILS("""instr(json, '"kind":"acknowledged"')"""),
    "shelved": _IN_DETAILS("""instr(json, '"kind":"shelved"')"""),
    "unacknowledged": _UNANSWERED,
    "ended": _UNANSWERED,
}
_decode = msgspec.json.Decoder(GridEvent).decode


class EventRow(NamedTuple):
    """A row is an event as it stood at one moment."""

    alarm_id: str
    start_s: float
    is_open: bool
    words: str  # what a search looks through
    json: str
    alarm_ids: list[str]

    @classmethod
    def of(cls, event: GridEvent) -> "EventRow":
        ids = [alarm.published.alarm_id for alarm in event.alarms]
        json = msgspec.json.encode(event).decode()
        return cls(event.alarm_id, event.start_s, event.is_open, list_words(event), json, ids)


class EventLog:
    """Any thread may call the log. With no path, it lasts only as long as the process."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self._database = Database(path, DatabaseFormat("event log", b"mwEL", VERSION, _TABLES))
        self.is_new = self._database.is_new

    def close(self) -> None:
        self._database.close()

    def write(
        self,
        rows: Iterable[EventRow],
        posts: Iterable[tuple[int, str]] = (),
        done: Iterable[int] = (),
        facts: Facts | None = None,
    ) -> None:
        """Write all of these or none, and forget the posts whose numbers are `done`."""
        with self._database.use() as base:
            for row in rows:
                base.execute("REPLACE INTO events VALUES (?, ?, ?, ?)", row[:4])
                base.execute("REPLACE INTO details VALUES (?, ?)", (row.alarm_id, row.json))
                members = ((alarm_id, row.alarm_id) for alarm_id in row.alarm_ids)
                base.executemany("REPLACE INTO alarms VALUES (?, ?)", members)
            base.executemany("REPLACE INTO posts VALUES (?, ?)", posts)
            base.executemany("DELETE FROM posts WHERE number = ?", ([number] for number in done))
            if facts:
                base.execute("REPLACE INTO facts VALUES ('all', ?)", [msgspec.json.encode(facts)])

    def find(self, alarm_id: str) -> GridEvent | None:
        """Return the event that has this among its alarms."""
        found = self._select("SELECT event FROM alarms WHERE alarm_id = ?", alarm_id)
        return found[0] if found else None

    def list_open(self) -> list[GridEvent]:
        return self._select("SELECT alarm_id FROM events WHERE open")

    def search(self, query: EventQuery, now: float = 0.0) -> list[GridEvent]:
        """Return the events that match at the wall-clock time `now`, newest first."""
        found: list[GridEvent] = []
        step = query._replace(limit=min(query.limit, _SEARCH_STEP))
        while len(found) < query.limit and (events := self._narrow(step)):
            found += (event for event in events if query.matches(event, now))
            step = step._replace(limit=_SEARCH_STEP, after=events[-1].alarm_id)
        return found[: query.limit]

    def read_posts(self) -> list[tuple[int, str]]:
        with self._database.use() as base:
            return base.execute("SELECT number, json FROM posts ORDER BY number").fetchall()

    def read_facts(self) -> Facts:
        with self._database.use() as base:
            values = dict(base.execute("SELECT name, value FROM facts"))
            if "all" in values:
                return msgspec.json.decode(values["all"], type=Facts)
        return Facts(coverage="none" if values.get("blind") else "full")  # from earlier releases

    def _narrow(self, query: EventQuery) -> list[GridEvent]:
        """Return the next events that may match, as far as the index can tell."""
        words = [*query.words, f" hz {query.priority} "] if query.priority else query.words
        tests = [
            "start >= ? AND start < ?",
            "CAST(words AS REAL) BETWEEN ? - 0.001 AND ? + 0.001",  # the rounded frequency
            *["instr(words, ?)"] * len(words),
            *(_STATE_TESTS[state] for state in query.states if state in _STATE_TESTS),
        ]
        values: list[object] = [query.since_s, query.until_s, query.min_hz, query.max_hz]
        values += (word.casefold() for word in words)
        if query.after is not None:
            tests += ["(start, alarm_id) < (SELECT start, alarm_id FROM events WHERE alarm_id = ?)"]
            values += [query.after]
        return self._select(
            f"SELECT alarm_id FROM events WHERE {' AND '.join(tests)}"
            " ORDER BY start DESC, alarm_id DESC LIMIT ?",
            *(*values, query.limit),
        )

    def _select(self, choice: str, *values: object) -> list[GridEvent]:
        """Return the events whose ids a statement selects, newest first."""
        with self._database.use() as base:
            rows = base.execute(f"SELECT json FROM details WHERE alarm_id IN ({choice})", values)
            return sort_events(_decode(json) for (json,) in rows)


def sort_events(events: Iterable[GridEvent]) -> list[GridEvent]:
    """Return the events with the newest first."""
    return sorted(events, key=lambda event: (event.start_s, event.alarm_id), reverse=True)
