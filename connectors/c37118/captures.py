"""This module reads C37.118 from a file: a pcap or pcapng capture, or bare consecutive frames."""

import math
import zlib
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from modewatch.connectors.c37118.config3 import StreamKey
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.decoder import Decoder
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.other_protocols import HTTP, TELLING_BYTES, TLS, name_protocol
from modewatch.connectors.c37118.stream import list_names
from modewatch.connectors.c37118.wire import FrameType, Splitter, starts_with_frame
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames, PmuConfiguration

MAX_SAMPLE_BYTES = 4_000_000_000  # of decoded values
_MAX_HELD_BYTES = 200_000_000  # of data frames before their configuration
_MAX_NOTES = 50
_MAX_HEADS = 200  # of conversations that hold no frames so far
UNREADABLE = "skipped a stream that looks like"
_STRAY_S = 30 * 86_400  # from the middle of the capture
_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_PCAPNG = b"\n\r\r\n"


def is_capture(head: bytes) -> bool:
    """Judge a file by its first bytes.

    Given some thousands of them, this also recognises a raw stream that starts in mid-frame,
    and one in another protocol, so that it can be refused by name.
    """
    if head[:4] in _PCAP or (head[:4] == _PCAPNG and head[8:12] in (b"\x1a+<M", b"M<+\x1a")):
        return True
    opens = len(head) >= 4 and head[0] == 0xAA and head[1] >> 4 <= 5 and head[1] & 0xF in (1, 2, 3)
    if opens and (starts_with_frame(head) or int.from_bytes(head[2:4]) > len(head)):
        return True
    if b"\0" in head and name_protocol(head):  # text may start with any signature
        return True
    splitter = Splitter(DeviceCounters())
    return len(splitter.feed(head[:65_536]) + splitter.finish()) >= 3


def read_capture(path: Path, open_binary: Callable[[], BinaryIO]) -> tuple[list[Frames], list[str]]:
    """Return each PMU's runs of consecutive frames, in order and without repeats, and notes.

    A run ends at a gap, or where `clock_ok` or the configuration changes, and may be of any length.
    """
    try:
        capture = _Capture().read(open_binary)
        if late := capture.decoder.renamed:  # so that one PMU does not have two names
            capture = _Capture(late).read(open_binary)
        runs = capture.runs()
    except (OSError, EOFError, zlib.error, InputError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return runs, [f"{Path(path).name}: {note}." for note in capture.notes]


class _PmuFrames:
    def __init__(self) -> None:
        self.indexes, self.clock_ok, self.data = array("q"), bytearray(), bytearray()


class _Capture:
    def __init__(self, with_cfg_2: Iterable[StreamKey] = ()) -> None:
        self.notes: dict[str, None] = {}
        self._counters = DeviceCounters()
        names = Names()
        self.decoder = Decoder(
            self._counters,
            lambda c, origin: names.of(c, "", origin, "", self._note),
            self._note,
            _MAX_HELD_BYTES,
        )
        self.decoder.patience_s |= dict.fromkeys(with_cfg_2, math.inf)
        self._heads: dict[object, bytes] = {}  # the first bytes of each conversation with no frames
        self._pmu_frames: dict[PmuConfiguration, _PmuFrames] = defaultdict(_PmuFrames)
        self._kinds: Counter[int] = Counter()
        self._sample_bytes = 0

    def read(self, open_binary: Callable[[], BinaryIO]) -> "_Capture":
        with open_binary() as file:
            magic = file.read(4)
        with open_binary() as file:
            if magic in _PCAP or magic == _PCAPNG:
                self._read_packets(file, magic == _PCAPNG)
            else:
                self._read_frames(file)
        self._keep(self.decoder.accept_offers())
        self.decoder.finish()
        for protocol in filter(None, map(name_protocol, self._heads.values())):
            if not (self._pmu_frames and protocol in (TLS, HTTP)):  # as in most captures
                self._note(f"{UNREADABLE} {protocol}, which cannot be read")
        return self

    def _read_frames(self, file: BinaryIO) -> None:
        splitter = Splitter(self._counters)
        while data := file.read(1 << 20):
            self._take(splitter.feed(data))
            self._keep_head(None, data, self._kinds[FrameType.DATA])
        self._take(splitter.finish())

    def _read_packets(self, file: BinaryIO, ng: bool) -> None:
        from modewatch.connectors.c37118.packets import Conversation, Packets

        packets = Packets(file, ng)
        conversations: dict[Conversation, tuple[Splitter, DeviceCounters, str]] = {}
        for conversation, data in packets:
            if conversation not in conversations:
                own = DeviceCounters()
                conversations[conversation] = Splitter(own), own, packets.sender(conversation)
            splitter, own, sender = conversations[conversation]
            feed = splitter.feed if conversation.tcp else splitter.feed_datagram
            own.frames_in += self._take(feed(data) if data else splitter.finish(), sender)
            self._keep_head(conversation, data, own.frames_in)
        for splitter, own, sender in conversations.values():
            own.frames_in += self._take(splitter.finish(), sender)
            if own.frames_in:  # or it is some other protocol
                self._counters.bad_bytes += own.bad_bytes
        for fault, count in packets.faults.items():
            self._note(f"skipped {fault}: {count:,}")

    def _keep_head(self, conversation: object, data: bytes, frames: int) -> None:
        if frames:
            self._heads.pop(conversation, None)
        elif conversation in self._heads or len(self._heads) < _MAX_HEADS:
            head = self._heads.get(conversation, b"")
            self._heads[conversation] = head + data[: TELLING_BYTES - len(head)]

    def _take(self, frames: list[bytes], sender: str = "") -> int:
        for frame in frames:
            self._kinds[frame[1] >> 4] += 1
        self._keep(self.decoder.take(frames, sender))
        return len(frames)

    def _keep(self, readings: list[Frames]) -> None:
        for reading in readings:
            kept = self._pmu_frames[reading.source]
            kept.indexes.append(reading.first_frame)
            kept.clock_ok.append(reading.clock_ok)
            kept.data += reading.data
            self._sample_bytes += len(reading.data)
        if self._sample_bytes > MAX_SAMPLE_BYTES:
            raise InputError(
                f"it holds over {MAX_SAMPLE_BYTES / 1e9:g} GB of samples; cut it with editcap"
            )

    def _note(self, text: str) -> None:
        if len(self.notes) < _MAX_NOTES:
            self.notes[text] = None

    def runs(self) -> list[Frames]:
        if not self._pmu_frames:
            raise InputError(self._explain_emptiness())
        counters = self._counters
        for count, what in (
            (counters.bad_bytes, "skipped bytes that are in no whole frame with a good checksum"),
            (counters.dropped_frames, "skipped data frames that no configuration fits"),
            (counters.leap_frames, "skipped frames of an added leap second"),
            (counters.bad_data, "blanked PMU frames whose STAT says absent or wrong"),
            (counters.bad_clock, "PMU frames whose clock is in doubt"),
        ):
            if count:
                self._note(f"{what}: {count:,}")
        maps = [chosen for stream in self.decoder.streams for chosen in stream.maps]
        if unused := list(dict.fromkeys(name for chosen in maps for name in chosen.left_out)):
            self._note(f"the positive sequence is used, so left out {list_names(unused)}")
        times_s = [np.asarray(t.indexes) / source.rate_hz for source, t in self._pmu_frames.items()]
        middle_s = np.quantile(np.concatenate(times_s), 0.5, method="higher")
        return [run for source in list(self._pmu_frames) for run in self._cut(source, middle_s)]

    def _cut(self, source: PmuConfiguration, middle_s: float) -> Iterator[Frames]:
        kept = self._pmu_frames.pop(source)
        indexes, rows = np.unique(kept.indexes, return_index=True)
        if repeats := len(kept.indexes) - len(rows):
            self._note(f"skipped frames of {source.pmu!r} with the time of another: {repeats:,}")
        near = np.abs(indexes / source.rate_hz - middle_s) < _STRAY_S
        if strays := int((~near).sum()):
            self._note(f"set aside frames of {source.pmu!r} stamped far from the rest: {strays:,}")
        indexes, rows = indexes[near], rows[near]
        clock_ok = np.frombuffer(kept.clock_ok, bool)[rows]
        values = np.frombuffer(kept.data, "<f8").reshape(len(kept.indexes), -1)
        breaks = np.flatnonzero((np.diff(indexes) != 1) | np.diff(clock_ok)) + 1
        for start, end in pairwise([0, *breaks.tolist(), len(rows)] if len(rows) else []):
            data = values[rows[start:end]].tobytes()
            yield Frames(source, int(indexes[start]), end - start, data, bool(clock_ok[start]))

    def _explain_emptiness(self) -> str:
        kinds, more = self._kinds, "".join(f"; {note}" for note in list(self.notes)[:3])
        if not kinds:
            return f"it holds no C37.118 frames of the 2005 or 2011 edition{more}"
        if not kinds[FrameType.DATA]:
            return f"it holds C37.118 frames, but no data frames{more}"
        if not (kinds[FrameType.CFG_2] or kinds[FrameType.CFG_3]):
            only = " (only CFG-1)" if kinds[FrameType.CFG_1] else ""
            return (
                f"it holds {kinds[FrameType.DATA]:,} data frames but no CFG-2 or CFG-3{only},"
                " without which they cannot be read; start the capture before the connection is"
                f" made{more}"
            )
        return f"no configuration fits its {kinds[FrameType.DATA]:,} data frames{more}"
