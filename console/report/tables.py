"""A replay's flat tables, events.csv and modes.csv, are written here."""

import csv
from collections.abc import Collection, Iterable
from itertools import count
from pathlib import Path

from msgspec import Struct
from msgspec.structs import astuple

from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.events.event import GridEvent
from modewatch.connectors.recordings.formats.files import is_replay_table
from modewatch.console.event_table import format_stamp, keep_cells, write_heading, write_rows
from modewatch.schemas.records import ModeRecord

EVENT_LIST, MODE_LIST, EVENT_PAGES = "events.csv", "modes.csv", "event-pages"


class FlatMode(Struct, gc=False):
    """This is a mode record, with its largest signal in place of its shape."""

    time: float
    time_utc: str | None
    network: str
    mode_id: str
    name: str | None
    kind: str
    frequency_hz: float
    frequency_std_hz: float
    damping_ratio_pct: float
    damping_ratio_std_pct: float
    damping_factor_per_s: float
    amplitude: float | None  # as measured, or else as fitted
    unit: str | None
    pmu: str | None
    channel: str | None
    alarm_id: str | None
    why_no_alarm: str
    harmonic_of_hz: float | None
    alias_hz: float | None

    @classmethod
    def of(cls, mode: ModeRecord) -> "FlatMode":
        top = mode.measured or next(iter(mode.shape), None)
        return cls(
            time=mode.time,
            time_utc=str(format_stamp(mode.time)) if is_dated(mode.time) else None,
            network=mode.network,
            mode_id=mode.mode_id,
            name=mode.name,
            kind=mode.kind,
            frequency_hz=mode.frequency_hz,
            frequency_std_hz=mode.frequency_std_hz,
            damping_ratio_pct=mode.damping_ratio_pct,
            damping_ratio_std_pct=mode.damping_ratio_std_pct,
            damping_factor_per_s=mode.damping_factor_per_s,
            amplitude=top.amplitude if top else None,
            unit=top.unit if top else None,
            pmu=top.pmu if top else None,
            channel=top.channel if top else None,
            alarm_id=mode.alarm_id,
            why_no_alarm=mode.why_no_alarm,
            harmonic_of_hz=mode.harmonic_of_hz,
            alias_hz=mode.alias_hz,
        )


def choose_name(name: str, out: Path) -> str:
    """Return a name for a table under which it replaces none of the user's own files."""
    numbered = (name if n == 1 else name.replace(".", f"-{n}.") for n in count(1))
    return next(own for own in numbered if not (out / own).exists() or is_replay_table(out / own))


def name_page(number: int) -> str:
    return f"{EVENT_PAGES}/{number}.html"


def write_event_list(events: Iterable[GridEvent], paged: Collection[int] = ()) -> str:
    """`paged` has the numbers of the events that have a page."""
    rows = (
        (event, [event.first.network, event.first.reason, name_page(n) if n in paged else None])
        for n, event in enumerate(events, 1)
    )
    return write_heading("network", "reason", "page") + write_rows(rows)


def write_mode_list(modes: Iterable[ModeRecord], path: Path) -> None:
    """Write a row for each record as it comes, so that memory does not grow with their number."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(FlatMode.__struct_fields__)
        writer.writerows(keep_cells(astuple(FlatMode.of(mode))) for mode in modes)
