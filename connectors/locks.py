"""A lock on a file keeps other processes out. The system releases it however its holder ends."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from modewatch.schemas.errors import InputError

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


_log = logging.getLogger(__name__)


@contextmanager
def hold_lock(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock for the block, or raise `refusal` as an `InputError` if another holds it.

    The file stays, since removing it would let two processes lock two files of one name.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    with file:
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError):
            raise InputError(refusal) from None
        except OSError as error:  # some network file systems have no locks
            _log.warning(
                "%s cannot be locked, so a second process is not kept out: %s", path, error
            )
        yield
