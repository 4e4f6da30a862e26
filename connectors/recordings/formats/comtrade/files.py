"""A COMTRADE record's files are checked and mended, so that the `comtrade` package reads them.

The package believes the configuration's count of samples: it fills a short file with zeros, and
ignores the end of a long one. So the samples are counted here, and it is told the true number.
"""

import codecs
import glob
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from modewatch.connectors.recordings.formats.text import (
    choose_encoding,
    decode,
    read_chunks,
    recode,
)
from modewatch.connectors.recordings.formats.unpacking import first_bytes, read_whole
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import Origin, check_width, stem
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import InputSettings

if TYPE_CHECKING:
    from comtrade import Cfg

_COUNTS = r"\s*\d+\s*,\s*(\d+)\s*A\s*,\s*(\d+)\s*D"
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *([a-z]+)[^\r\n]*?--- *\r?\n")
_VALUE_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}


class Configuration(NamedTuple):
    cfg: "Cfg"
    lines: list[str]  # up to the time multiplier
    last_rate_line: int
    time_code: str  # the stamps' offset from UTC, which only the 2013 revision has

    def text(self, samples: int) -> str:
        lines = list(self.lines)
        lines[self.last_rate_line] = f"{self.cfg.sample_rates[-1][0]},{samples}"
        return "\n".join(lines)


def is_comtrade(head: bytes) -> bool:
    text = head.replace(b"\0", b"").decode("latin-1")
    return bool(re.match(rf"(?i)(?:[^\r\n]*[\r\n]+){{1,2}}{_COUNTS}", text))


def configuration_of(path: Path) -> Path | None:
    """Find the CFG file beside a record's data, header or information file."""
    cfg = _find_beside(path, "cfg") if _extension(path) in ("dat", "hdr", "inf") else None
    return cfg if cfg and is_comtrade(first_bytes(cfg)) else None


def refuse_lone_data(path: Path, head: bytes, settings: InputSettings) -> None:
    """Refuse a DAT file that has no configuration, since it means nothing without its scales.

    Such a file is recognised because it numbers its samples from 1.
    """
    numbered = re.match(rb"\x01\0\0\0| *0*1,[-\d ,.]+\r?\n *0*2,", head)
    if numbered and _extension(path) == "dat" and settings.header_rows is None:
        raise InputError(
            f"{path}: this is the data of a COMTRADE record, and there is no {stem(path)}.cfg"
            " beside it; if it is a plain table, use --set input.header_rows=0"
        )


def _extension(path: Path) -> str:
    return path.name.lower().removesuffix(".gz").rpartition(".")[2]


def _find_beside(path: Path, extension: str) -> Path | None:
    endings = "".join(f"[{c}{c.upper()}]" for c in extension)
    for pattern in (
        f"{glob.escape(stem(path))}.{endings}",
        f"{glob.escape(stem(path))}.{endings}.gz",
    ):
        for other in sorted(path.parent.glob(pattern)):
            if other.is_file():
                return other
    return None


def read_parts(path: Path, settings: InputSettings, log: Log) -> tuple[str, Path | bytes | None]:
    """Return the configuration's text, and the data: its file, or its section of a CFF file."""
    whole = read_whole(path)
    if b"\0" in whole[:8] or b"\n" not in whole:  # UTF-16 or bare returns: text throughout
        whole = b"".join(read_chunks(path, settings.encoding, log))
        settings = settings.model_copy(update={"encoding": None})
    data: Path | bytes | None = None
    text, marks = whole, _SECTION.finditer(whole)
    if _SECTION.match(whole):
        mark = next(marks)
        for following in marks:
            if mark[1].upper() == b"CFG":
                text = whole[mark.end() : following.start()]
            mark = following
            if mark[1].upper() == b"DAT":
                data = whole[mark.end() :]
                break
        else:
            raise InputError(f"{path}: this COMTRADE file has no line '--- file type: DAT ... ---'")
    else:
        data = _find_beside(path, "dat")
    encoding = choose_encoding(text, path, settings.encoding, log)
    if encoding != "utf-8":
        text = recode(text, codecs.getincrementaldecoder(encoding)(), encoding, path)
    return decode(text).lstrip("\ufeff").replace("\x1a", ""), data


def parse_configuration(text: str, path: Path, settings: InputSettings, log: Log) -> Configuration:
    from comtrade import Cfg

    lines = re.split(r"\r\n|\r|\n", text.strip())
    counts = re.match(_COUNTS, "".join(lines[1:2]), re.IGNORECASE)
    if not counts:
        raise InputError(f"{path}: line 2: expected COMTRADE's counts of channels, as in 8,4A,4D")
    analogs, digitals = map(int, counts.groups())
    check_width(Origin(path), analogs + digitals)
    for i, line in enumerate(lines[2 : 2 + analogs], 2):  # ranges and ratios may be left blank
        cells = line.split(",")
        lines[i] = ",".join(cells[:8] + [cell.strip() or "1" for cell in cells[8:]])
    dates = [i for i, line in enumerate(lines) if re.match(r"\s*\d+/\d+/\d+\s*,", line)]
    for i in dates:
        lines[i] = _mend_stamp(lines[i], lines[0].count(",") < 2, path, settings, log)
    end = dates[0] + 4 if dates else len(lines)
    cfg, stream = Cfg(ignore_warnings=True), io.StringIO("\n".join(lines[:end]) + "\n")
    try:
        cfg.read(stream)
        if cfg.nrates < 1 or not all(0 <= rate < np.inf for rate, _ in cfg.sample_rates):
            raise InputError(f"{path}: the COMTRADE configuration has no valid sample rate")
    except (ValueError, TypeError, OverflowError):
        number = stream.getvalue()[: stream.tell()].count("\n")
        raise InputError(
            f"{path}: line {number}: the COMTRADE configuration is damaged or cut short at"
            f" {lines[number - 1][:60]!r}"
        ) from None
    if cfg.ft.upper() not in ("ASCII", *_VALUE_BYTES):
        raise InputError(f"{path}: the type of data is {cfg.ft[:20]!r}, which COMTRADE lacks")
    time_code = "".join(lines[end : end + 1]).partition(",")[0].strip()
    return Configuration(cfg, lines[:end], 3 + analogs + digitals + cfg.nrates, time_code)


def _mend_stamp(line: str, of_1991: bool, path: Path, settings: InputSettings, log: Log) -> str:
    """Rewrite a date and time in the order that the record's revision prescribes.

    The day has come first since 1999, though some devices still put the month there.
    """
    day_text, _, time_text = (part.strip() for part in line.partition(","))
    first, second, year = map(int, day_text.split("/"))
    order = settings.date_order or ("month-first" if of_1991 else "day-first")
    day, month = (second, first) if order == "month-first" else (first, second)
    if month > 12 and not settings.date_order:
        day, month = month, day
        log.tally("The day and month are not in COMTRADE's order ({where}).", path.name)
    year += 0 if year > 99 or not day else 2000 if year < 70 else 1900
    fields = (month, day, year) if of_1991 else (day, month, year)
    return "/".join(map(str, fields)) + f",{time_text}{'.0' * ('.' not in time_text)}"


def ascii_samples(
    chunks: list[bytes], cfg: "Cfg", origin: Origin, skip_bad: bool, log: Log
) -> list[str]:
    """Return the lines that hold a whole sample. A blank value is a missing one."""
    analogs = slice(2, 2 + cfg.analog_count)
    width = analogs.stop + cfg.status_count
    lines = decode(b"".join(chunks)).rstrip("\x1a\0\r\n ").replace(" ", "").split("\n")
    samples = []
    for number, line in enumerate(lines, 1):
        cells = line.strip().split(",")
        if not any(cells):
            continue
        try:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(f"{len(cells)} values where the configuration has {width}")
            cells[analogs] = [cell or "nan" for cell in cells[analogs]]
            _ = [*map(float, [cells[1] or "0", *cells[analogs]])]
            _ = [*map(int, [cells[0], *cells[analogs.stop : width]])]
            samples.append(",".join(cells[:width]))
        except ValueError as error:
            if number == len(lines) > 1:
                log.warn(f"Dropped line {number} of {origin.name}, which is cut short.")
            else:
                log.reject(origin, number, str(error)[:80], skip_bad)
    return samples


def binary_samples(data: bytes, cfg: "Cfg", origin: Origin, log: Log) -> int:
    """Count the whole samples in binary data."""
    size = 8 + cfg.analog_count * _VALUE_BYTES[cfg.ft.upper()] + 2 * -(-cfg.status_count // 16)
    count, spare = divmod(len(data), size)
    numbers = np.ndarray(count, "<u4", data, strides=size)
    astray = np.diff(numbers) != 1
    if count > 2 and astray.mean() > 0.1:
        raise InputError(
            f"{origin}: sample {np.argmax(astray) + 2} is out of step with the configuration's"
            f" {size} bytes a sample; the data is damaged, or belongs to another record"
        )
    if spare and count >= cfg.sample_rates[-1][1]:
        log.warn(f"{origin.name} is {spare} bytes too long; they were ignored.")
    return count
