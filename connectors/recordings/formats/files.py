"""A recording's files are found here, and each is handed to its reader."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from modewatch.connectors.recordings.formats.comtrade.files import configuration_of
from modewatch.connectors.recordings.formats.comtrade.waveforms import WaveformError
from modewatch.connectors.recordings.formats.memory_tables import MemoryTable, read_table
from modewatch.connectors.recordings.formats.readers import read_file
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import NoTableError, Origin, Series, stem
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

MAX_FILES = 10_000
MAX_FILE_BYTES = 50 * 10**9

# In a folder, these lie beside a recording and are no part of it.
_COMPANIONS = {".md", ".pdf", ".png", ".jpg", ".html", ".toml", ".json", ".jsonl", ".ini", ".docx"}
_DATASET_MARKS = ("_SUCCESS", "_metadata", "_common_metadata")  # left by writers of Parquet


def read_series(
    paths: list[Path], settings: InputSettings, log: Log, tables: Sequence[MemoryTable] = ()
) -> list[Series]:
    """Return the series of all files, then of all tables in memory."""
    if not (paths or tables):
        raise InputError("no file or folder was given")
    series: list[Series] = []
    waveforms: list[WaveformError] = []
    room = settings.max_values
    for path in _list_files(paths, log):
        try:
            found = read_file(path, settings, room, log)
        except WaveformError as error:
            waveforms.append(error)
            log.tally("Skipped records of waveforms, which are not phasors: {where}.", path.name)
            continue
        except NoTableError:
            if path in paths:
                raise
            log.tally("Skipped files that hold no table of numbers: {where}.", path.name)
            continue
        room -= sum(len(one.values) for one in found)
        series += found
    for table in tables:
        found = read_table(table, settings, room, log)
        room -= sum(len(one.values) for one in found)
        series += found
    if waveforms and not series:
        raise waveforms[0]
    if not series:
        raise InputError(f"{', '.join(map(str, paths))}: no table of measurements found")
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


def _list_files(paths: list[Path], log: Log) -> list[Path]:
    files: dict[Path, Path] = {}
    try:
        for path in paths:
            for file in _folder_files(path, log) if path.is_dir() else [path]:
                if file.stat().st_size > MAX_FILE_BYTES:
                    raise InputError(f"{file}: over the limit of {MAX_FILE_BYTES / 1e9:g} GB")
                if not file.is_file():
                    raise InputError(f"{file}: not a regular file; save the data to one first")
                record = configuration_of(file) or file
                files.setdefault(record.resolve(), record)
            if len(files) > MAX_FILES:
                raise InputError(f"{path}: over the limit of {MAX_FILES:,} files")
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    return list(files.values())


def _folder_files(folder: Path, log: Log) -> list[Path]:
    files: list[Path] = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$", *_DATASET_MARKS)):
            continue
        if path.is_dir() and "=" in path.name and not path.is_symlink():  # a partition
            files += _folder_files(path, log)
        elif path.is_dir() or path.suffix.lower() in _COMPANIONS:
            log.tally("Skipped subfolders and documents: {where}.", path.name)
        else:
            files.append(path)
    return files
