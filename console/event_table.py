"""Events are listed as CSV in the same columns, whether they come from the log or from a replay."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import asdict

from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.table_writer import keep_as_text
from modewatch.estimation.alarms.messages import describe_origin


class FlatEvent(Struct, kw_only=True):
    """This is an event with no nested field. Released columns keep their places."""

    alarm_id: str
    start: float
    end: float | None
    duration_s: int | None
    frequency_hz: float
    severity: str
    priority: str
    peak_amplitude: float | None
    peak_unit: str | None
    peak_pmu: str | None
    peak_channel: str | None
    cause: str
    source: str | None
    source_side: str | None
    onset: float | None  # any further columns go before this
    likely_source: str
    location_level: str | None
    location: str | None
    bus: int | None
    location_note: str | None
    cleared_as: str | None
    damping_ratio_pct: float | None

    @classmethod
    def of(cls, event: GridEvent) -> "FlatEvent":
        """A place is named only if the location has a level: otherwise it is a mere lead."""
        peak, last, location = event.peak, event.last, event.last.location
        source = next(iter(last.sources), None)
        places = location.candidates if location and location.level != "unknown" else ()
        return cls(
            alarm_id=event.alarm_id,
            start=event.start_s,
            end=event.end_s,
            duration_s=None if event.end_s is None else round(event.end_s - event.start_s),
            frequency_hz=round(event.frequency_hz, 4),
            severity=event.severity,
            priority=event.priority,
            peak_amplitude=float(f"{peak.amplitude:.4g}") if peak else None,
            peak_unit=peak.unit if peak else None,
            peak_pmu=peak.pmu if peak else None,
            peak_channel=peak.channel if peak else None,
            cause=last.cause,
            source=source.pmu if source else None,
            source_side=source.side if source else None,
            onset=event.onset_s,
            likely_source=describe_origin(last),
            location_level=location.level if location else None,
            location=places[0].name if places else None,
            bus=places[0].bus if places else None,
            location_note=location.note if location else None,
            cleared_as=last.reason if last.state == "cleared" else None,
            damping_ratio_pct=None if event.kind == "band" else round(event.damping_ratio_pct, 3),
        )


_COLUMNS = FlatEvent.__struct_fields__
_FURTHER = _COLUMNS.index("onset")


def write_heading(*further: str) -> str:
    """The mark at the start tells Excel of UTF-8."""
    return "\ufeff" + ",".join([*_COLUMNS[:_FURTHER], *further, *_COLUMNS[_FURTHER:]]) + "\r\n"


def write_rows(rows: Iterable[tuple[GridEvent, Sequence[object]]]) -> str:
    """Each row is an event, with the cells of any further columns."""
    writer = csv.writer(text := io.StringIO())
    for event, further in rows:
        row = asdict(FlatEvent.of(event))
        row |= {name: format_stamp(row[name]) for name in ("start", "end", "onset")}
        cells = list(row.values())
        writer.writerow(keep_cells([*cells[:_FURTHER], *further, *cells[_FURTHER:]]))
    return text.getvalue()


def keep_cells(cells: Iterable[object]) -> list[object]:
    """Keep a spreadsheet from running any of a row's texts as a formula."""
    return [keep_as_text(cell) if isinstance(cell, str) else cell for cell in cells]


def format_stamp(time_s: float | None) -> str | float | None:
    if time_s is None or not is_dated(time_s):
        return time_s
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
