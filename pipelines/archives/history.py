"""A replay's records are put into a history here, and the history of a folder is opened."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import TypeVar

import msgspec

from modewatch.connectors.events.event import gather_events
from modewatch.connectors.events.log import LOG_FILE, EventLog
from modewatch.connectors.history.layout import HISTORY_FILE, open_database
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.writer import HistoryWriter
from modewatch.connectors.status.alarm_history import TimedSummary
from modewatch.pipelines.archives.output import (
    ALARMS,
    BANDS,
    LONGEST_RUN_S,
    MODES,
    STATUSES,
    StatusRun,
    read_lines,
)
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import AlarmRecord, BandRecord, ModeRecord
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)
T = TypeVar("T")

_READINGS_AT_ONCE = 100_000


def write_history(folder: Path, out: Path, settings: Settings) -> list[str]:
    """Make the history of the records in a replay's folder. Return what of it may go to `out`.

    That is nothing if `out` is a state folder, whose own history must not be replaced.
    """
    for path in folder.glob(f"{HISTORY_FILE}*"):  # with the journal of an interrupted replay
        path.unlink()
    with closing(HistoryWriter(folder / HISTORY_FILE, settings)) as writer:
        _fill_from_files(writer, folder)
    if (out / LOG_FILE).exists():
        _log.warning("%s is a monitor's state folder, so this replay's history is not kept", out)
        return []
    return [HISTORY_FILE]


def open_history(folder: Path) -> HistoryReader:
    """Open the history of a replay's output or of a state folder.

    One from before there was a history gets it in memory, from its records or its event log.
    """
    if folder.is_file() and folder.suffix == Path(HISTORY_FILE).suffix:
        return HistoryReader(open_database(folder))
    if (folder / HISTORY_FILE).is_file():
        return HistoryReader(open_database(folder / HISTORY_FILE))
    writer = HistoryWriter(None, Settings())
    if (folder / LOG_FILE).is_file():
        with closing(EventLog(folder / LOG_FILE)) as log:
            writer.copy_events(log)
    elif (folder / MODES).is_file():
        _fill_from_files(writer, folder)
    else:
        fault = f"it has no {HISTORY_FILE}" if folder.is_dir() else "there is no such folder"
        raise InputError(
            f"{folder}: {fault}; give the --out of a replay, or the --state of `watch` or"
            " `dashboard`"
        )
    return HistoryReader(writer.database)


def fill_history(
    writer: HistoryWriter,
    records: Iterable[ModeRecord | BandRecord],
    runs: Iterable[StatusRun],
    alarms: Iterable[AlarmRecord],
) -> None:
    """The mode and band records, and the runs, must each be in order of time."""
    summaries = {}
    for run in runs:
        writer.take_run(run.status, run.troubled, run.windows)
        for summary in run.status.summaries:
            summaries[run.status.network, summary.alarm_id] = TimedSummary(run.time, summary)
        if writer.waiting >= _READINGS_AT_ONCE:
            writer.save(unsettled_s=LONGEST_RUN_S)
    time_s = None
    for record in records:
        if writer.waiting >= _READINGS_AT_ONCE and record.time != time_s:
            writer.save()
        writer.take(record)
        time_s = record.time
    writer.save()
    writer.save_events(map(EventBrief.of, gather_events(alarms, summaries)))


def _fill_from_files(writer: HistoryWriter, folder: Path) -> None:
    """Published output has no statuses, so its time reads as not watched."""

    def read(name: str, kind: type[T]) -> Iterator[T]:
        try:
            yield from read_lines(folder / name, kind) if (folder / name).exists() else ()
        except (OSError, msgspec.DecodeError) as error:
            raise InputError(f"{folder / name}: cannot be read: {error}") from None

    records: Iterable[ModeRecord | BandRecord] = chain(
        read(MODES, ModeRecord), read(BANDS, BandRecord)
    )
    fill_history(writer, records, read(STATUSES, StatusRun), read(ALARMS, AlarmRecord))
