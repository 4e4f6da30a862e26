"""Points keep their addresses for good, since an EMS is configured with them by hand.

The list only grows, and a point's addresses follow from its place in it. A point is served only
once its place has been saved.
"""

import csv
import io
import logging
import os
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from modewatch.connectors.files import open_replacement
from modewatch.connectors.locks import hold_lock
from modewatch.connectors.scada.points import MEASUREMENTS, Point
from modewatch.connectors.table_writer import keep_as_text
from modewatch.schemas.errors import InputError

_log = logging.getLogger(__name__)

POINTS_FILE = "points.json"
_VERSION = 1
_MOST_POINTS = 5000
_MOST_BYTES = 16 << 20
_COLUMNS = (
    *("scope", "name", "quantity", "unit", "in_use"),
    *("dnp3_type", "dnp3_index", "dnp3_class", "iec104_type", "iec104_address", "meaning"),
)


class NumberedPoint(NamedTuple):
    point: Point
    address: int  # in IEC 60870-5-104, from 1
    dnp3_index: int  # from 0, among the binary inputs or among the analog ones


class _Versioned(msgspec.Struct):
    version: int


class _Saved(_Versioned):
    checksum: int  # so that an edit cannot pass for the list that the EMS has
    points: list[Point]


def number_points(
    folder: Path, wanted: Sequence[Point], served: Sequence[NumberedPoint] = ()
) -> list[NumberedPoint]:
    """Return every point that the folder has ever had, after adding those that are wanted.

    The points that are being `served` must keep their places.
    """
    path, known = folder / POINTS_FILE, [each.point for each in served]
    with hold_lock(folder / "points.lock", f"{path} is being written by another process"):
        saved = _read(path)
        if saved[: len(known)] != known[: len(saved)]:
            raise InputError(f"{path} no longer has the addresses that are being served")
        points = list(dict.fromkeys([*known, *saved, *wanted]))
        if len(points) > _MOST_POINTS:
            raise InputError(f"{path}: {len(points):,} points are over the limit, {_MOST_POINTS:,}")
        if points != saved:
            _write(path, points)
    if not (saved or known):
        _log.warning("%s is a new point list. Configure the EMS from this one.", path)
    counts: Counter[bool] = Counter()
    numbered = []
    for address, point in enumerate(points, start=1):
        numbered.append(NumberedPoint(point, address, counts[point.is_binary]))
        counts[point.is_binary] += 1
    return numbered


def format_points(numbered: Sequence[NumberedPoint], wanted: Sequence[Point]) -> str:
    """Return the list as CSV."""
    text, in_use = io.StringIO(), set(wanted)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for point, address, dnp3_index in numbered:
        writer.writerow(
            [
                point.scope,
                keep_as_text(point.name),
                point.quantity,
                MEASUREMENTS.get(point.quantity, ""),
                "yes" if point in in_use else "no",
                "binary input g1v2 g2v2" if point.is_binary else "analog input g30v5 g32v7",
                dnp3_index,
                point.event_class,
                "M_SP_NA_1 M_SP_TB_1" if point.is_binary else "M_ME_NC_1 M_ME_TF_1",
                address,
                point.meaning,
            ]
        )
    return text.getvalue()


def _read(path: Path) -> list[Point]:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
        if (version := msgspec.json.decode(data, type=_Versioned).version) != _VERSION:
            raise InputError(f"{path} is of version {version}, which this release cannot read")
        saved = msgspec.json.decode(data, type=_Saved)
        if saved.checksum == _compute_checksum(saved.points):
            return saved.points
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass
    raise InputError(
        f"{path} is damaged or was edited. Restore it from a backup,"
        " or remove it and configure the EMS again, since the addresses may then change"
    )


def _write(path: Path, points: list[Point]) -> None:
    saved = _Saved(_VERSION, _compute_checksum(points), points)
    with open_replacement(path) as file:
        file.write(msgspec.json.encode(saved))
        file.flush()
        os.fsync(file.fileno())


def _compute_checksum(points: list[Point]) -> int:
    return zlib.crc32(msgspec.json.encode(points))
