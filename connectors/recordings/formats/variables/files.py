"""The variables of a MATLAB or NumPy file are loaded here, under dotted names.

Nothing is ever unpickled, and sizes are checked before anything is unpacked.
"""

import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from modewatch.connectors.recordings.formats.unpacking import (
    MAX_UNPACKED_BYTES,
    check_unpacked,
    open_seekable,
)
from modewatch.connectors.recordings.formats.variables.hdf5 import load_hdf5
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import MAX_COLUMNS
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

Variables = dict[str, np.ndarray]  # of numbers or of text

_DEEPEST = 8
_COMPRESSED = 15  # miCOMPRESSED, in the MAT-File Format
_BEST_DEFLATION = 1032
_PIECE_BYTES = 2**14


def recognise_format(path: Path, head: bytes) -> str:
    """Return "HDF5", "MATLAB", "NumPy" or nothing. MATLAB's version 4 has no signature."""
    if b"\x89HDF\r\n" in (head[:6], head[512:518]):
        return "HDF5"
    if re.match(rb"(?s)\x93NUMPY|PK\x03\x04.{26}[^\0]{1,200}?\.npy", head):
        return "NumPy"
    is_old = path.suffix.lower() == ".mat" and b"\0" in head[:4]
    is_new = re.match(rb"MATLAB \d", head) or head[124:128] in (b"\0\x01IM", b"\x01\0MI")
    return "MATLAB" if is_old or is_new else ""


def load_variables(path: Path, form: str, settings: InputSettings, log: Log) -> Variables:
    variables: Variables = {}
    with open_seekable(path) as file:
        try:
            if form == "HDF5":
                tree = load_hdf5(path, file, settings, log)
            else:
                tree = (
                    _load_matlab(path, file) if form == "MATLAB" else _load_numpy(path, file, log)
                )
        except InputError:
            raise
        except Exception as error:  # these libraries raise nearly any kind for a damaged file
            cause = " ".join(str(error).split())[:100] or type(error).__name__
            raise InputError(f"{path}: the {form} file is damaged or cut short: {cause}") from None
    for name, array in _flatten("", tree, 0):
        variables[name] = array
        if len(variables) > MAX_COLUMNS:
            raise InputError(f"{path}: over the limit of {MAX_COLUMNS:,} variables")
    return variables


def _load_matlab(path: Path, file: BinaryIO) -> dict[str, Any]:
    from scipy.io import loadmat

    _check_matlab_size(path, file)
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(file, simplify_cells=True)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _check_matlab_size(path: Path, file: BinaryIO) -> None:
    """Add up what the compressed variables unpack to, first as they state it and then in fact."""
    size = file.seek(0, 2)
    check_unpacked(path, size)
    file.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    spans, stated, at = [], 0, 128
    while order and at + 8 <= size:
        file.seek(at)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        if kind == _COMPRESSED:
            spans.append((at + 8, length))
            tag = zlib.decompressobj().decompress(file.read(min(length, _PIECE_BYTES)), 8)
            stated += struct.unpack(f"{order}4xI", tag)[0]
            check_unpacked(path, stated)
        at += 8 + length
    unpacked = 0
    for start, length in spans if size * _BEST_DEFLATION > MAX_UNPACKED_BYTES else ():
        file.seek(start)
        stream = zlib.decompressobj()
        for left in range(length, 0, -_PIECE_BYTES):
            unpacked += len(stream.decompress(file.read(min(left, _PIECE_BYTES))))
            check_unpacked(path, unpacked)


def _load_numpy(path: Path, file: BinaryIO, log: Log) -> dict[str, Any]:
    if not zipfile.is_zipfile(file):
        check_unpacked(path, file.seek(0, 2))
        file.seek(0)
        return _read_array("data", file, path, log)
    tree: dict[str, Any] = {}
    with zipfile.ZipFile(file) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    tree |= _read_array(name.removesuffix(".npy"), member, path, log)
    return tree


def _read_array(name: str, file: Any, path: Path, log: Log) -> dict[str, np.ndarray]:
    try:
        return {name: np.lib.format.read_array(file, allow_pickle=False)}
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
    log.warn(
        f"Skipped {name!r} in {path.name}: it holds Python objects, which are never loaded, since"
        " that could run code. Save it as an array of numbers or of str."
    )
    return {}


def _flatten(name: str, value: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays within structures, cells and records."""
    parts: dict[Any, Any] = {}
    if isinstance(value, dict):
        parts = value
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = list(value.ravel() if isinstance(value, np.ndarray) else value)
        if all(isinstance(item, str | bytes) or getattr(item, "size", 1) == 0 for item in items):
            yield name, np.array([_decode(item) for item in items], str)
        else:
            parts = dict(enumerate(items, 1))
    elif isinstance(value, np.ndarray | np.generic | str | bytes | int | float):
        array = np.squeeze(value)
        if array.dtype.names:
            parts = {field: array[field] for field in array.dtype.names}
        elif array.dtype.kind in "SU":
            yield name, np.array([_decode(text) for text in array.ravel().tolist()], str)
        elif array.dtype.kind in "Mm":
            start = np.zeros((), array.dtype)
            yield name, (array - start) / np.timedelta64(1, "s")
        elif array.dtype.kind in "fiubc":
            yield name, array
    for key, part in parts.items() if depth < _DEEPEST else ():
        yield from _flatten(f"{name}.{key}".lstrip("."), part, depth + 1)


def _decode(text: Any) -> str:
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return " ".join(text.split()) if isinstance(text, str) else ""
