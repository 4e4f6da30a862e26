"""Errors and warnings advise flags of the command line, which are reworded here for Python."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from modewatch.schemas.errors import InputError


class InputWarning(UserWarning):
    """Something about the data casts doubt on the results."""


def reword(message: str) -> str:
    """Replace each flag in a message with the keyword argument that does the same."""
    message = re.sub(r"--set (\w+)\.(\w+)(?:=([\w/-]+))?", _write_setting, message)
    return message.replace("--rate ", "rate_hz=").replace("--channels ", "channels=")


@contextmanager
def reword_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise


def warn_caller(messages: Iterable[str]) -> None:
    """Issue each as an InputWarning, at the line that called the caller."""
    for message in messages:
        warnings.warn(reword(message), InputWarning, stacklevel=3)


def _write_setting(flag: re.Match[str]) -> str:
    section, key, value = flag.groups("...")
    if value in ("true", "false"):
        value = value.capitalize()
    elif not (value.isdigit() or value in ("N", "...")):
        value = f'"{value}"'
    return f'settings={{"{section}": {{"{key}": {value}}}}}'
