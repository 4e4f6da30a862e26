"""Records become readings here, which wait in memory until they are saved."""

import cmath
import math
import shutil
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from modewatch.connectors.database import StorageError
from modewatch.connectors.events.log import EventLog
from modewatch.connectors.events.query import EventQuery
from modewatch.connectors.history import layout
from modewatch.connectors.history.layout import BANDS, MINUTE_S, TROUBLES, SeriesLayout
from modewatch.connectors.history.rows import EventBrief
from modewatch.connectors.history.sums import add_readings, thin
from modewatch.connectors.mode_identity import (
    ModeIdentities,
    ModeIdentity,
    find_rotation,
    is_instructive,
    scale_shape,
)
from modewatch.connectors.status.health import is_unsure
from modewatch.schemas.records import BandRecord, ModeRecord, NetworkStatus, PmuStatus
from modewatch.schemas.samples import ABSURD
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.history import HistorySettings

Reading = tuple[float | None, ...]  # as `add_readings` takes it

# While nothing can be saved, each series keeps its newest so many: half an hour of 160 PMUs.
_MOST_WAITING = 150_000
_A_DAY = HistorySettings(minute_days=1, quarter_hour_days=1, hour_days=1)
_UNSEPARATED = 3 + layout.MODES.sums.index("unseparated")


class HistoryWriter:
    """Any thread may give it records, while one other saves them. Repeated records count once."""

    def __init__(self, path: Path | None, settings: Settings, is_live: bool = False) -> None:
        self.settings, self.database = settings, layout.open_database(path)
        self._path, self._is_live = path, is_live
        self._lock = threading.Lock()
        self._waiting: dict[SeriesLayout, list[Reading]] = {series: [] for series in layout.SERIES}
        self._pmus: dict[str, PmuStatus] = {}
        self._estimates: dict[tuple[str | None, int], ModeRecord] = {}  # by site and mode
        with self.database.use() as base:
            names = base.execute("SELECT signal, pmu, channel, unit FROM names")
            self._signals = {tuple(name): number for number, *name in names}
            self._saved_signals = len(self._signals)
            self._saved_modes = {own.number: own for own in read_identities(base)}
        self.identities = ModeIdentities(self._saved_modes.values())

    @property
    def waiting(self) -> int:
        return sum(map(len, self._waiting.values()))

    def close(self) -> None:
        self.database.close()

    def take(self, record: Struct, has_gaps: bool = False) -> None:
        """`has_gaps` says that something is not watched, of which a status may know nothing."""
        with self._lock:
            match record:
                case ModeRecord() if is_instructive(record):
                    self._take_mode(record)
                case BandRecord():
                    self._take_levels(record)
                case NetworkStatus():
                    end = round(record.time)
                    self._take_status(record, range(end - 1, end), has_gaps)
                case PmuStatus():
                    self._take_pmu_status(record)

    def take_run(self, status: NetworkStatus, troubled: Mapping[str, str], windows: range) -> None:
        """Take the status that a network had in all those windows, and its PMUs' troubles."""
        with self._lock:
            self._take_status(status, windows)
            for pmu, trouble in troubled.items():
                self._take_trouble(pmu, "gappy" if trouble == "sparse" else trouble, windows)

    def save(self, unsettled_s: float = 0.0) -> None:
        """Save all that waits, or raise StorageError and keep it for the next time.

        The last `unsettled_s` of the statuses are held back, since other networks' may follow.
        """
        with self._lock:
            taken, self._waiting = self._waiting, {series: [] for series in layout.SERIES}
            names = [(number, *name) for name, number in self._signals.items()]
            if unsettled_s and (statuses := taken[layout.COVERAGE]):
                is_held = np.abs(np.array(statuses)[:, 0] - statuses[-1][0]) < unsettled_s
                self._waiting[layout.COVERAGE] = [statuses[k] for k in np.flatnonzero(is_held)]
                taken[layout.COVERAGE] = [statuses[k] for k in np.flatnonzero(~is_held)]
        modes = [m for m in self.identities.list_all() if self._saved_modes.get(m.number) is not m]
        # A live history that is in memory must stay small.
        kept = _A_DAY if self._is_live and not self._path else self.settings.history
        try:
            self._require_room()
            with self.database.use() as base:
                _replace_rows(base, "names", names[self._saved_signals :])
                _replace_rows(base, "identities", list(map(_list_cells, modes)))
                for series, readings in taken.items():
                    if readings:
                        add_readings(base, series, np.array(readings, float))
                thin(base, kept)
        except BaseException:
            self._put_back(taken)
            raise
        self._saved_signals = len(names)
        self._saved_modes |= {identity.number: identity for identity in modes}

    def save_events(self, events: Iterable[EventBrief]) -> None:
        with self.database.use() as base:
            _replace_rows(base, "events", list(map(astuple, events)))

    def copy_events(self, log: EventLog) -> None:
        """Copy what an event log has gained since the history last had it, or all at first."""
        with self.database.use() as base:
            (since_s,) = base.execute(
                "SELECT min(start) FROM events"
                " WHERE end IS NULL OR start = (SELECT max(start) FROM events)"
            ).fetchone()
        query, briefs = EventQuery(), list[EventBrief]()
        query = query if since_s is None else query._replace(since_s=since_s)
        while events := log.search(query):
            briefs += map(EventBrief.of, events)
            query = query._replace(after=events[-1].alarm_id)
        self.save_events(briefs)

    def _require_room(self) -> None:
        """The event log and the state matter more, so the last of the disk is left to them."""
        least_mb = self.settings.recorder.least_free_mb if self._is_live else 0
        with suppress(OSError):
            if self._path and shutil.disk_usage(self._path.parent).free < 1e6 * least_mb:
                raise StorageError(f"{self._path}: the disk has less than {least_mb:g} MB free")

    def _put_back(self, taken: dict[SeriesLayout, list[Reading]]) -> None:
        with self._lock:
            self._waiting = {s: (taken[s] + self._waiting[s])[-_MOST_WAITING:] for s in taken}
            # No second may read as watched after its modes' estimates have been dropped.
            full = [own for own in self._waiting.values() if len(own) == _MOST_WAITING]
            first_s = max((own[0][0] or 0 for own in full), default=-math.inf)
            statuses = self._waiting[layout.COVERAGE]
            statuses[:] = [reading for reading in statuses if (reading[0] or 0) >= first_s]

    def _add(self, series: SeriesLayout, time_s: float, *rest: float | None) -> None:
        if abs(time_s) < ABSURD:
            self._waiting[series].append((time_s, *rest))

    def _number_signal(self, *name: str) -> int:
        return self._signals.setdefault(name, len(self._signals) + 1)

    def _take_mode(self, record: ModeRecord) -> None:
        """Two estimates of one mode at once mean that two modes are too close to separate.

        The less damped is then kept, so that the history never hides a weak mode.
        """
        values = (
            *(record.damping_ratio_pct, record.damping_ratio_std_pct),
            *(record.frequency_hz, record.frequency_std_hz),
        )
        mode, meter = self.identities.learn(record), self.settings.ambient
        other = self._estimates.get((record.site, mode.number))
        is_second = bool(other and other.time == record.time and other.mode_id != record.mode_id)
        self._estimates[record.site, mode.number] = record
        if other and is_second:
            self._mark_unseparated(other, mode)
        scaled = scale_shape(record)
        entries = [entry for entry in record.shape if (entry.pmu, entry.channel) in scaled]
        amplitude = max((own.amplitude for own in entries if own.unit == mode.unit), default=None)
        rest = amplitude, meter.span_s, is_second
        self._add(layout.MODES, record.time, mode.number, meter.every_s, *values, *rest)
        rotation = find_rotation(scaled, mode.shape)
        for entry in entries:
            phasor = rotation * cmath.rect(entry.amplitude, math.radians(entry.phase_deg))
            keys = mode.number, self._number_signal(entry.pmu, entry.channel, entry.unit)
            self._add(layout.SHAPES, record.time, *keys, meter.every_s, phasor.real, phasor.imag)

    def _mark_unseparated(self, record: ModeRecord, mode: ModeIdentity) -> None:
        readings = self._waiting[layout.MODES]
        for k in reversed(range(len(readings))):
            if readings[k][:2] == (record.time, mode.number):
                readings[k] = (*readings[k][:_UNSEPARATED], True)
                return

    def _take_levels(self, record: BandRecord) -> None:
        """Records of version 1 have no means, and do not say which signals had no data."""
        every_s = self.settings.bands.every_s
        for level in record.levels:
            is_sound = all(abs(value or 0) < ABSURD for value in (level.mean, *level.rms))
            has_data = level.mean is not None or record.version < 2
            if is_sound and has_data and len(level.rms) == len(BANDS):
                signal = self._number_signal(record.pmu, level.channel, level.unit)
                squares = [rms and rms * rms for rms in level.rms]
                self._add(layout.SIGNALS, record.time, signal, every_s, level.mean, *squares)

    def _take_status(self, status: NetworkStatus, windows: range, has_gaps: bool = False) -> None:
        is_watched = not is_unsure(status)
        is_whole = is_watched and status.pmus_watched == status.pmus and not has_gaps
        for window in windows:
            self._add(layout.COVERAGE, window + 1, 1, is_watched, is_whole)

    def _take_pmu_status(self, status: PmuStatus) -> None:
        """A status holds until the next, unless the monitor was away in between."""
        before, self._pmus[status.pmu] = self._pmus.get(status.pmu), status
        if before and 0 < status.time - before.time <= self.settings.live.status_every_s:
            windows = range(round(before.time) - 1, round(status.time) - 1)
            self._take_trouble(status.pmu, before.status.replace("-", "_"), windows)

    def _take_trouble(self, pmu: str, state: str, windows: range) -> None:
        if state not in TROUBLES:
            return
        name, flags = self._number_signal(pmu, "", ""), [state == own for own in TROUBLES]
        for minute_s in range(windows.start // MINUTE_S * MINUTE_S, windows.stop, MINUTE_S):
            start_s, end_s = max(minute_s, windows.start), min(minute_s + MINUTE_S, windows.stop)
            self._add(layout.QUALITY, end_s, name, end_s - start_s, *flags)


def read_identities(base: Connection) -> list[ModeIdentity]:
    identities = []
    for number, name, unit, hz, text, *rest in base.execute("SELECT * FROM identities"):
        entries = msgspec.json.decode(text, type=list[tuple[str, str, float, float]])
        shape = {(pmu, channel): complex(x, y) for pmu, channel, x, y in entries}
        identities.append(ModeIdentity(number, name, unit, hz, shape, *rest))
    return identities


def _list_cells(identity: ModeIdentity) -> tuple[object, ...]:
    number, name, unit, hz, shape, *rest = astuple(identity)
    entries = [(*key, value.real, value.imag) for key, value in shape.items()]
    return number, name, unit, hz, msgspec.json.encode(entries).decode(), *rest


def _replace_rows(base: Connection, table: str, rows: Sequence[tuple[object, ...]]) -> None:
    if rows:
        base.executemany(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)
