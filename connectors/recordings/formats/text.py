"""A text file is read as UTF-8 lines, whatever its compression, encoding and line ends."""

import codecs
import re
from collections.abc import Generator
from pathlib import Path

from modewatch.connectors.recordings.formats.unpacking import first_bytes, open_binary
from modewatch.connectors.recordings.log import Log
from modewatch.schemas.errors import InputError

# Large enough for Arrow's threads to share, small beside the samples that it yields.
CHUNK_BYTES = 16 * 2**20
MAX_LINE_BYTES = 4 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_chunks(path: Path, encoding: str | None, log: Log) -> Generator[bytes, None, None]:
    """Yield runs of whole lines, which end in LF or CRLF. The file's last line may lack its end."""
    encoding = choose_encoding(first_bytes(path, 2**18), path, encoding, log)
    decoder = codecs.getincrementaldecoder(encoding)()
    rest, first, bare_returns = b"", True, False
    with open_binary(path) as file:
        while data := file.read(CHUNK_BYTES):
            if encoding != "utf-8":
                data = recode(data, decoder, encoding, path)
            if first:
                data = data.removeprefix(codecs.BOM_UTF8)
                first, bare_returns = False, b"\n" not in data[:MAX_LINE_BYTES].rstrip()
            if bare_returns:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = data.rfind(b"\n") + 1
            if end:
                yield b"".join([rest, memoryview(data)[:end]])
                rest = b""
            rest += data[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"{path}: a line is over the limit of {MAX_LINE_BYTES >> 20} MB")
    if rest:
        yield rest


def decode(line: bytes) -> str:
    """Decode UTF-8, and read any stray bytes as Windows-1252.

    A file that opens as plain ASCII may turn out to be in a legacy code page after all.
    """
    try:
        return line.decode()
    except UnicodeDecodeError:
        stray = line.decode(errors="surrogateescape")
        return re.sub(
            "[\udc80-\udcff]",
            lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
            stray,
        )


def recode(data: bytes, decoder: codecs.IncrementalDecoder, encoding: str, path: Path) -> bytes:
    try:
        return decoder.decode(data).encode()
    except UnicodeError:
        raise InputError(
            f"{path}: not {encoding} text; name its encoding, as in --set input.encoding=cp1251"
        ) from None


def choose_encoding(start: bytes, path: Path, stated: str | None, log: Log) -> str:
    """Choose the encoding to recode a text from, given its first bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if stated:
        return stated
    for encoding, high, low in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if start[high::2].count(0) > len(start) / 3 and start[low::2].count(0) < len(start) / 50:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Latin alphabets have an accent here and there; Cyrillic has whole words of such bytes.
        runs = [len(run) for run in re.findall(rb"[\xc0-\xff]+", start)]
        cyrillic = 2 * sum(run for run in runs if run > 2) > sum(runs) > 0
        page = 1251 if cyrillic and b"\x98" not in start else 1252
        log.tally(
            f"Text that is not UTF-8 was read as Windows-{page} ({{where}}); if names look wrong,"
            " use --set input.encoding=NAME.",
            path.name,
        )
        if page == 1251:
            return "cp1251"
    return "utf-8"  # `decode` falls back byte by byte, and numbers are ASCII either way
