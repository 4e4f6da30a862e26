"""A recording's files are found here, and each is handed to its reader."""

import os
import re
from codecs import BOM_UTF8
from collections.abc import Sequence
from pathlib import Path

from modewatch.connectors.recordings.formats.comtrade.files import configuration_of
from modewatch.connectors.recordings.formats.faults import (
    FileFault,
    account_for_faults,
    describe_fault,
    explain_emptiness,
)
from modewatch.connectors.recordings.formats.memory_tables import MemoryTable, read_table
from modewatch.connectors.recordings.formats.readers import read_file
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import Origin, Series, stem
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

MAX_FILES = 10_000
MAX_FILE_BYTES = 50 * 10**9

# In a folder, these lie beside a recording and are no part of it.
_COMPANIONS = {".md", ".pdf", ".png", ".jpg", ".html", ".toml", ".json", ".jsonl", ".ini", ".docx"}
_COMPANIONS |= {".svg", ".sqlite", ".sqlite-journal", ".sqlite-wal", ".sqlite-shm"}
_DATASET_MARKS = ("_SUCCESS", "_metadata", "_common_metadata")  # left by writers of Parquet
_TABLE_NAME = re.compile(r"(events|modes)(-\d+)?\.csv")
_TABLE_HEADINGS = (b"alarm_id,start,end,duration_s,", b"time,time_utc,network,mode_id,")


def read_series(
    paths: list[Path], settings: InputSettings, log: Log, tables: Sequence[MemoryTable] = ()
) -> list[Series]:
    """Return the series of all files, then of all tables in memory."""
    if not (paths or tables):
        raise InputError("no file or folder was given")
    series: list[Series] = []
    faults: dict[str, FileFault] = {}
    room, files = settings.max_values, list_files(paths, log, MAX_FILES)
    for path in files:
        try:
            found = read_file(path, settings, room, log)
        except InputError as error:
            faults[str(path)] = fault = describe_fault(error, path in paths)
            if len(files) + len(tables) == 1 and fault.kind in ("damaged", "waveforms"):
                raise
            continue
        room -= sum(len(one.values) for one in found)
        series += found
    for table in tables:
        found = read_table(table, settings, room, log)
        room -= sum(len(one.values) for one in found)
        series += found
    if not series:
        raise explain_emptiness(list(map(str, paths)), faults.values())
    sound = {one.clock.origin.file for one in series}
    account_for_faults(faults, sound, set(map(str, paths)), settings, log)
    clocks = {one.clock.dated: one.clock for one in series}
    if len(clocks) > 1:
        undated = clocks[False].origin
        is_sheet = undated.part and undated.kind == "file"
        raise InputError(
            f"{clocks[True].origin} has dates and {undated} has none, so they share no"
            " clock; read them separately"
            + (", or choose with --set input.sheets=NAME" if is_sheet else "")
        )
    return series


def recording_name(paths: list[Path]) -> str:
    if len(paths) == 1:
        return paths[0].resolve().name if paths[0].is_dir() else stem(paths[0])
    return shared_name([Origin(path) for path in paths])


def shared_name(origins: Sequence[Origin]) -> str:
    """Return the whole words that the files' names begin with, else the name of their folder."""
    words = [re.findall(r"[\W_]*[^\W_]+", origin.stem) for origin in origins]
    return "".join(os.path.commonprefix(words)) or origins[0].container  # noqa: RUF071


def list_files(paths: Sequence[Path], log: Log, most: int) -> list[Path]:
    files: dict[Path, Path] = {}
    try:
        given = [path for path in paths if not is_replay_table(path)]  # as *.csv brings them in
        if paths and not given:
            raise InputError(f"{paths[0]}: this is the output of a replay, and not a recording")
        for path in given:
            for file in _folder_files(path, log) if path.is_dir() else [path]:
                if file.stat().st_size > MAX_FILE_BYTES:
                    raise InputError(f"{file}: over the limit of {MAX_FILE_BYTES / 1e9:g} GB")
                if not file.is_file():
                    raise InputError(f"{file}: not a regular file; save the data to one first")
                record = configuration_of(file) or file
                files.setdefault(record.resolve(), record)
            if len(files) > most:
                raise InputError(f"{path}: over the limit of {most:,} files")
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    return list(files.values())


def belongs_to_recording(name: str, is_folder: bool, log: Log) -> bool:
    """Say whether to read something that lies in a recording's folder."""
    if name.startswith((".", "~$", *_DATASET_MARKS)):
        return False
    wanted = "=" in name if is_folder else Path(name).suffix.lower() not in _COMPANIONS
    if not wanted:
        log.tally("Skipped subfolders and documents: {where}.", name)
    return wanted


def _folder_files(folder: Path, log: Log) -> list[Path]:
    files: list[Path] = []
    for path in sorted(folder.iterdir()):
        if is_replay_table(path) or not belongs_to_recording(path.name, path.is_dir(), log):
            continue
        if not path.is_dir():
            files.append(path)
        elif not path.is_symlink():  # a partition
            files += _folder_files(path, log)
    return files


def is_replay_table(path: Path) -> bool:
    """Say whether a file is one of the tables of a replay, which may have written it here."""
    if not (_TABLE_NAME.fullmatch(path.name) and path.is_file()):
        return False
    with path.open("rb") as file:
        return file.read(64).removeprefix(BOM_UTF8).startswith(_TABLE_HEADINGS)
