"""A location is a local path, or the URL of a file in storage that a cluster's workers share.

Arrow does the work, so the schemes are its own: gs, s3, hdfs and abfs. A file URL is only another
way to write a local path.
"""

import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from modewatch.schemas.errors import InputError, ServiceError

_URL = re.compile(r"(?i)([a-z][a-z\d]+):(/+)(.*)", re.DOTALL)
_SCHEMES = ("gs", "gcs", "s3", "hdfs", "abfs", "abfss", "file")
_HISTORIAN = re.compile(r"(?i)([\w .-]+=)?sttps?://")
_NOT_IN_WINDOWS_NAMES = re.compile(r'[<>:"\\|?*\x00-\x1f]|[. ]$')


class StoredFile(NamedTuple):
    location: str
    size_bytes: int
    changed_ns: int
    is_folder: bool = False


def locate(given: str | Path) -> str:
    """Return the location that was given as an argument. A Path drops some of a URL's slashes."""
    if isinstance(given, str) and is_historian(given):
        return given
    found = _URL.fullmatch(given if isinstance(given, str) else given.as_posix())
    if not found or (scheme := found[1].lower()) not in _SCHEMES:
        return str(Path(given))
    has_host = scheme != "file" or len(found[2]) not in (1, 3)
    url = f"{scheme}://{'' if has_host else '/'}{PurePosixPath(found[3])}"
    if urlsplit(url).password or urlsplit(url).query:
        raise InputError(
            f"a {scheme} URL takes no password or query; use the environment for those"
        )
    return url


def is_historian(location: str) -> bool:
    """Say whether it is an STTP address, which has no files and is kept as it was typed."""
    return bool(_HISTORIAN.match(location))


def is_url(location: str) -> bool:
    return location.partition("://")[0] in _SCHEMES and "://" in location


def _is_remote(location: str) -> bool:
    return is_url(location) and not location.startswith("file:")


def path_of(location: str) -> Path:
    """Return a local file's path. A remote file's is relative, and has the names in its URL."""
    if not is_url(location):
        return Path(location)
    path = unquote(location.partition("://")[2], errors="surrogateescape")
    if _is_remote(location):
        return Path(*(_make_safe(name) for name in path.split("/") if name))
    host, _, rest = path.partition("/")
    if host.lower() not in ("", "localhost"):
        return Path(path if Path(host).drive else f"//{path}")
    return Path(rest if Path(rest).drive else f"/{rest}")


def _make_safe(name: str) -> str:
    """Escape what would make a name into another folder, a drive or a device.

    A name may be a PMU's, so no more is escaped than this system needs.
    """
    if sys.platform == "win32":
        name = _NOT_IN_WINDOWS_NAMES.sub(lambda found: f"%{ord(found[0]):02X}", name)
        return f"_{name}" if PureWindowsPath(name).is_reserved() else name
    return "%2E%2E" if name == ".." else name.replace("\0", "%00")


def list_folder(url: str) -> list[StoredFile] | StoredFile:
    """Return what a folder holds, in order of name, or else the file that the URL names."""
    from pyarrow import fs

    def describe(location: str, info: Any) -> StoredFile:
        is_folder = info.type == fs.FileType.Directory
        return StoredFile(location, info.size or 0, info.mtime_ns or 0, is_folder)

    with _reach(url) as (system, path):
        if (info := system.get_file_info(path)).type == fs.FileType.NotFound:
            raise InputError(f"{url}: no such file or folder")
        if info.type != fs.FileType.Directory:
            return describe(url, info)
        held = system.get_file_info(fs.FileSelector(path))
        return sorted(describe(f"{url.rstrip('/')}/{quote(i.base_name, '=')}", i) for i in held)


@contextmanager
def fetch(locations: Sequence[str]) -> Iterator[list[Path]]:
    """Give local paths, of copies if remote. An InputError names the URL, and not the copy."""
    if not (urls := dict.fromkeys(filter(_is_remote, locations))):
        yield list(map(path_of, locations))
        return
    with tempfile.TemporaryDirectory(prefix="modewatch-", ignore_cleanup_errors=True) as folder:
        copies = {url: folder / path_of(url) for url in urls}
        for url, copy in copies.items():
            with _reach(url) as (system, path), system.open_input_file(path) as source:
                copy.parent.mkdir(parents=True, exist_ok=True)
                with copy.open("xb") as file:  # nothing is ever written over
                    shutil.copyfileobj(source, file, 2**23)
        try:
            yield [copies.get(location) or path_of(location) for location in locations]
        except InputError as error:
            message = str(error)
            for url, copy in copies.items():
                message = message.replace(str(copy), url)
            error.args = (message,)
            raise


def read_bytes(location: str) -> bytes:
    with _reach(location) as (system, path), system.open_input_file(path) as file:
        return file.read()


def write_bytes(location: str, data: bytes) -> None:
    with _reach(location) as (system, path):
        if system.type_name in ("local", "hdfs"):  # a bucket has no folders
            system.create_dir(path.rpartition("/")[0])
        with system.open_output_stream(path, compression=None) as file:
            file.write(data)


def remove_folder(location: str) -> None:
    with suppress(ServiceError), _reach(location) as (system, path):
        system.delete_dir(path)


@contextmanager
def _reach(location: str) -> Iterator[tuple[Any, str]]:
    from pyarrow import ArrowException, fs

    try:
        if _is_remote(location):
            yield fs.FileSystem.from_uri(location)
        else:
            yield fs.LocalFileSystem(), path_of(location).absolute().as_posix()
    except (OSError, ArrowException) as error:
        raise ServiceError(f"{location}: {' '.join(str(error).split())}") from None
