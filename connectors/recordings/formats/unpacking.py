"""This module reads a file's bytes, whether it is gzipped or not."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from modewatch.schemas.errors import InputError

# For what cannot be read as a stream: a million rows of fifty columns, as a workbook's XML.
MAX_UNPACKED_BYTES = 2 * 10**9
_PIECE_BYTES = 2**24


def open_unzipped(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path) if zipped else path.open("rb"))


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a file, and raise any fault in opening or reading it as an `InputError`."""
    try:
        with open_unzipped(path) as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip file is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


@contextmanager
def open_seekable(path: Path) -> Iterator[BinaryIO]:
    """Open a file for seeking, as formats that keep their index at the end need."""
    with open_binary(path) as file:
        yield io.BytesIO(read_whole(path)) if isinstance(file, gzip.GzipFile) else file


def first_bytes(path: Path, count: int = 4096) -> bytes:
    with open_binary(path) as file:
        return file.read(count)


def read_whole(path: Path) -> bytes:
    whole = io.BytesIO()
    with open_binary(path) as file:
        check_unpacked(path, path.stat().st_size)
        while piece := file.read(_PIECE_BYTES):
            check_unpacked(path, whole.tell() + len(piece))
            whole.write(piece)
    return whole.getvalue()


def check_unpacked(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: its content is over the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB for a file"
            " that must be unpacked whole; split it, or export it as CSV or plain Parquet"
        )
