"""Secrets are read at the moment of use, from where the settings say they are."""

import os
from pathlib import Path
from typing import Literal

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.section import Section


def read_secret(settings: Section, name: str, section: str = "kafka") -> str | None:
    """Read a secret from the environment variable or the file that the settings name.

    Errors do not repeat the setting's value, which may be a secret put there by mistake.
    """
    if variable := getattr(settings, f"{name}_env"):
        if secret := os.environ.get(variable):
            return secret
        raise InputError(
            f"{section}.{name}_env names an environment variable that is unset or empty"
        )
    if path := getattr(settings, f"{name}_file"):
        try:
            secret = Path(path).expanduser().read_text(encoding="utf-8-sig").rstrip("\r\n")
        except OSError as error:
            raise InputError(f"{section}.{name}_file: {error.strerror}") from None
        except UnicodeDecodeError:
            raise InputError(f"{section}.{name}_file: not UTF-8 text") from None
        if secret:
            return secret
        raise InputError(f"{section}.{name}_file: the file is empty")
    return None


def pem_path(
    settings: Section,
    name: Literal["ca_file", "certificate_file", "key_file"],
    section: str = "kafka",
) -> str | None:
    if not getattr(settings, name):
        return None
    path = Path(getattr(settings, name)).expanduser()
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{section}.{name}: {path}: {error.strerror}") from None
    return str(path)
