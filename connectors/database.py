"""The event log and the history are each one SQLite file, with its kind and version in its header.

They keep a rollback journal, and not a write-ahead log, so that they can be read on a full disk.
"""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from modewatch.schemas.errors import InputError


class StorageError(InputError):
    """A database cannot be read or written."""


class DatabaseFormat(NamedTuple):
    name: str  # as messages give it
    mark: bytes  # four bytes, by which SQLite's header tells whose file it is
    version: int
    tables: str  # the statements that make a new one


class Database:
    """Any thread may use the database. With no path, it lasts only as long as the process."""

    def __init__(self, path: Path | None, kind: DatabaseFormat, wait_s: float = 1.0) -> None:
        self._place, self._kind = str(path or f"the {kind.name}"), kind
        self._lock, mark = threading.RLock(), int.from_bytes(kind.mark)
        try:
            self._base = sqlite3.connect(path or ":memory:", wait_s, check_same_thread=False)
        except sqlite3.Error as error:
            raise StorageError(f"{self._place}: {error}") from None
        try:
            self.is_new = self._prepare(mark)
        except StorageError:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._base.close()

    @contextmanager
    def use(self) -> Iterator[sqlite3.Connection]:
        """All that the block writes is kept, or none of it."""
        try:
            with self._lock, self._base:
                yield self._base
        except sqlite3.OperationalError as error:
            raise StorageError(f"{self._place}: {error}") from None
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise StorageError(
                f"{self._place}: the {self._kind.name} is damaged ({error}); move it away to start"
                " a new one"
            ) from None

    def _prepare(self, mark: int) -> bool:
        """Make the tables if the file is empty, and say whether it was."""
        kind = self._kind
        with self.use() as base:
            if is_new := not base.execute("SELECT 1 FROM sqlite_master").fetchone():
                header = f"PRAGMA application_id = {mark}; PRAGMA user_version = {kind.version};"
                base.executescript(f"BEGIN; {kind.tables} {header} COMMIT;")
            (program,) = base.execute("PRAGMA application_id").fetchone()
            (version,) = base.execute("PRAGMA user_version").fetchone()
        if program != mark:
            article = "an" if kind.name[0] in "aeiou" else "a"
            raise StorageError(
                f"{self._place}: this is not {article} {kind.name} of modewatch; move it away"
            )
        if version != kind.version:
            raise StorageError(
                f"{self._place}: its version is {version}; this reads up to {kind.version}"
            )
        return is_new
