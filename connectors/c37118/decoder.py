"""A device's frames are decoded to samples, following its configurations, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from modewatch.connectors.c37118.config import Config, decode_config
from modewatch.connectors.c37118.counters import DeviceCounters
from modewatch.connectors.c37118.data import CONFIG_CHANGING, DATA_ERROR
from modewatch.connectors.c37118.stream import Stream
from modewatch.connectors.c37118.wire import HEAD, FrameType
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Frames

MAX_HELD_BYTES = 1_000_000  # of data frames that wait for their configuration
MAX_CONFIG_BYTES = 1_000_000  # of the CFG-2 frames in force
_MAX_HELD_STREAMS = 5000

_Key = tuple[str, int]  # who sent it, and the stream's IDCODE
_DATA, _CFG_2 = int(FrameType.DATA), int(FrameType.CFG_2)


@dataclass(slots=True)
class _State:
    stream: Stream
    body: bytes  # of the newest CFG-2
    coming: Stream | None = None  # announced, but not yet in force
    changing: frozenset[int] = frozenset()  # the PMUs whose STAT announces a change
    stale: bool = False  # the change has happened, and we have not been told to what


class Decoder:
    """The decoder turns frames into samples, and holds back those that lack a configuration.

    `name(config, origin)` names a stream's PMUs, and `tell` receives sentences for the user.
    """

    def __init__(
        self,
        counters: DeviceCounters,
        name: Callable[[Config, str], list[str]],
        tell: Callable[[str], None],
        max_held_bytes: int = MAX_HELD_BYTES,
    ) -> None:
        self._counters, self._name, self._tell = counters, name, tell
        self._states: dict[_Key, _State] = {}
        self._held: dict[_Key, deque[bytes]] = {}
        self._held_bytes, self._max_held_bytes = 0, max_held_bytes
        self._config_bytes = 0
        self.wants_config = True  # the last data frame fitted none, or none has come yet

    @property
    def streams(self) -> list[Stream]:
        return [state.stream for state in self._states.values()]

    def take(self, frames: Iterable[bytes], origin: str = "") -> list[Frames]:
        """Decode frames that have good checksums.

        Only data and CFG-2 frames count, since CFG-1 merely lists what a device is capable of.
        """
        out: list[Frames] = []
        for frame in frames:
            kind, key = frame[1] >> 4, (origin, frame[4] << 8 | frame[5])
            if kind == _DATA:
                self._counters.frames_in += 1
                self.wants_config = not self._decode(key, frame, out)
                if self.wants_config:
                    self._hold(key, frame)
            elif kind == _CFG_2:
                self._configure(key, frame)
                self._release(key, out)
                self.wants_config = key not in self._states
        return out

    def finish(self) -> list[Frames]:
        """Release the held frames, once no more configurations will come.

        A change that was announced is taken to have changed nothing.
        """
        out: list[Frames] = []
        for key in list(self._held):
            if (state := self._states.get(key)) and state.stale:
                self._tell("a change was announced but no new CFG-2 came, so the old one was used")
                state.stale = False
            self._release(key, out)
        return out

    def forget(self) -> None:
        """Drop all configurations and held frames, when the connection is lost.

        The device may come back configured otherwise.
        """
        self._counters.dropped_frames += sum(map(len, self._held.values()))
        self._states, self._held, self._held_bytes, self._config_bytes = {}, {}, 0, 0
        self.wants_config = True

    def _decode(self, key: _Key, frame: bytes, out: list[Frames]) -> bool:
        state = self._states.get(key)
        if state is None or state.stale:
            return False
        stream = state.stream
        if len(frame) == stream.frame_bytes:
            stats = stream.read_stats(frame)
            if not (state.changing or any(stats)) or not self._has_changed(state, stats):
                stream.decode(frame, stats, out)
                return True
            state.stale = state.coming is None
        elif state.changing:
            state.stale = state.coming is None
        if state.coming is None:
            return False
        state.stream, state.coming, state.changing = state.coming, None, frozenset()
        return self._decode(key, frame, out)

    def _has_changed(self, state: _State, stats: tuple[int, ...]) -> bool:
        """Note which PMUs announce a change, and return whether one has stopped doing so.

        A new configuration applies from the first frame in which a PMU's warning is gone.
        """
        before, mask = state.changing, CONFIG_CHANGING | DATA_ERROR
        state.changing = frozenset(i for i, s in enumerate(stats) if s & mask == CONFIG_CHANGING)
        return not before <= state.changing

    def _configure(self, key: _Key, frame: bytes) -> None:
        state, body = self._states.get(key), frame[HEAD.size : -2]
        if state and state.body == body:
            state.stale = False
            return
        if state:
            del self._states[key]
            self._config_bytes -= len(state.body)
        try:
            if self._config_bytes + len(body) > MAX_CONFIG_BYTES:
                raise InputError(f"with it, those in force are over {MAX_CONFIG_BYTES:,} bytes")
            config = decode_config(frame)
            stream = Stream(config, self._name(config, key[0]), self._counters, self._tell)
        except InputError as error:
            self._counters.bad_configurations += 1
            self._tell(f"the CFG-2 of stream {key[1]} cannot be used: {error}")
            return
        self._counters.configurations += 1
        self._config_bytes += len(body)
        if state and state.changing and not state.stale:
            self._states[key] = _State(state.stream, body, stream, state.changing)
        else:
            self._states[key] = _State(stream, body)

    def _hold(self, key: _Key, frame: bytes) -> None:
        self._held.setdefault(key, deque()).append(frame)
        self._held_bytes += len(frame)
        while self._held_bytes > self._max_held_bytes or len(self._held) > _MAX_HELD_STREAMS:
            oldest, frames = next(iter(self._held.items()))
            self._held_bytes -= len(frames.popleft())
            self._counters.dropped_frames += 1
            if not frames:
                del self._held[oldest]

    def _release(self, key: _Key, out: list[Frames]) -> None:
        state = self._states.get(key)
        for frame in self._held.pop(key, ()):
            self._held_bytes -= len(frame)
            if state and len(frame) == state.stream.frame_bytes:
                state.stream.decode(frame, state.stream.read_stats(frame), out)
            else:
                self._counters.dropped_frames += 1
