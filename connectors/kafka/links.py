"""A site is linked to its neighbours by writing to its own broker, and reading theirs.

Each neighbour is read by threads of its own, so a broker that is down holds up nothing.
"""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from confluent_kafka import Message

from modewatch.connectors.kafka.client import ensure_topics
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.link_ends import LinkReader, LinkWriter
from modewatch.schemas.avro.sample_record import Sample
from modewatch.schemas.errors import InputError
from modewatch.schemas.reports import LinkState, SiteReport
from modewatch.schemas.samples import Block, Frames, PmuConfiguration
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.sites import MOST_SHARED_PMUS

_WINDOWS_KEPT = 900  # of a neighbour that is ahead of us
_FIRST_WAIT_S = 2.0  # at least, while the connections are made
_EXPECTED_FOR_S = 3  # a PMU's samples are waited for if it sent some this lately


@dataclass
class _Neighbour:
    measurements: bool
    reports: dict[int, SiteReport] = field(default_factory=dict)  # by window
    blocks: dict[int, dict[str, Block]] = field(default_factory=dict)  # by window and PMU
    pmus: set[str] = field(default_factory=set)  # all that it has shared
    punctual: bool = True  # once it misses a deadline, it is not waited for until it catches up
    fault: str = ""  # in what it sent
    ends: list[LinkReader | LinkWriter] = field(default_factory=list)  # ours, of the link's topics

    def newest(self, window: int) -> int | None:
        return max((known for known in self.reports if known <= window), default=None)

    def is_awaited(self, window: int) -> bool:
        if window in self.reports:
            lately = (self.blocks.get(w, {}) for w in range(window - _EXPECTED_FOR_S, window))
            return len(self.blocks.get(window, ())) < max(map(len, lately))
        skipped = max(self.reports, default=window) > window
        return not skipped and (self.punctual or window - 1 in self.reports)

    def take(self, record: SiteReport | Block | InputError) -> None:
        if isinstance(record, InputError):
            self.fault = str(record)
        elif isinstance(record, SiteReport):
            _keep(self.reports, round(record.time) - 1, record)
        elif record.pmu in self.pmus or len(self.pmus) < MOST_SHARED_PMUS:
            self.pmus.add(record.pmu)
            window = record.windows.start
            _keep(self.blocks, window, self.blocks.get(window, {}) | {record.pmu: record})
        else:
            self.fault = f"it shares over {MOST_SHARED_PMUS} PMUs"


_Decode = Callable[[str, Codec, Message], SiteReport | Block | None]


def measurements_topic(settings: Settings, sender: str, receiver: str) -> str:
    """Name a topic for each direction of a link, so that a broker's rights can keep others out."""
    return f"{settings.topics.measurements}.{sender}.{receiver}"


class Links:
    def __init__(self, settings: Settings, site: str) -> None:
        self._settings, self._site = settings, site
        self._neighbours = {
            other: _Neighbour(link.share == "measurements")
            for link in settings.links
            for other in link.between
            if site in link.between and other != site
        }
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._deadline_s = max(settings.exchange.deadline_s, _FIRST_WAIT_S)
        kafka, reports = settings.kafka_of(site), settings.topics.pre_estimates
        self._outgoing = {name: measurements_topic(settings, site, name) for name in self.sharing}
        topics = {reports: SiteReport} | dict.fromkeys(self._outgoing.values(), Sample)
        ensure_topics(kafka, topics)
        self._codec = Codec(kafka)
        for topic, record_type in topics.items():  # any schema registry is asked now, and not again
            self._codec.header(topic, record_type)
        self._writers = {topic: LinkWriter(kafka, topic, self._codec) for topic in topics}
        for name, neighbour in self._neighbours.items():
            neighbour.ends += [self._listen(name, reports, _report_in), self._writers[reports]]
            if neighbour.measurements:
                reader = self._listen(name, measurements_topic(settings, name, site), _block_in)
                neighbour.ends += [reader, self._writers[self._outgoing[name]]]

    @property
    def sharing(self) -> list[str]:
        return [name for name, neighbour in self._neighbours.items() if neighbour.measurements]

    def close(self) -> None:
        self._closed.set()
        for writer in self._writers.values():
            writer.flush()

    def send_measurements(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            source = PmuConfiguration(block.pmu, block.rate_hz, block.channels)
            data = block.values.T.astype("<f8").tobytes()
            frames = Frames(source, block.first_frame, block.values.shape[1], data)
            for topic in self._outgoing.values() if block.channels else ():
                self._writers[topic].send(block.pmu, self._codec.encode_frames(topic, frames))

    def send_report(self, report: SiteReport) -> None:
        topic = self._settings.topics.pre_estimates
        self._writers[topic].send(self._site, self._codec.encode(topic, report))

    def receive(
        self, window: int
    ) -> tuple[list[SiteReport], dict[str, list[Block]], dict[str, tuple[LinkState, str]]]:
        """Return each neighbour's newest report up to this window, its blocks and its state.

        With the state comes the cause, if one of the link's topics cannot be read or written.
        """
        exchange = self._settings.exchange
        reports, blocks, states = [], {}, dict[str, tuple[LinkState, str]]()
        with self._changed:
            self._changed.wait_for(
                lambda: not any(n.is_awaited(window) for n in self._neighbours.values()),
                self._deadline_s,
            )
            self._deadline_s = exchange.deadline_s
            for name, neighbour in self._neighbours.items():
                newest = neighbour.newest(window)
                neighbour.punctual = newest == window
                cause = "; ".join(filter(None, (end.trouble.text for end in neighbour.ends)))
                if newest is None or window - newest > exchange.stale_s:
                    states[name] = "silent", cause
                else:
                    reports.append(neighbour.reports[newest])
                    states[name] = ("good" if window - newest <= 1 else "late"), cause
                if neighbour.fault:
                    states[name], neighbour.fault = ("refused", neighbour.fault), ""
                if neighbour.measurements:
                    blocks[name] = list(neighbour.blocks.get(window, {}).values())
                _forget(neighbour.reports, window - exchange.stale_s)
                _forget(neighbour.blocks, window - _EXPECTED_FOR_S)
        return reports, blocks, states

    def _listen(self, name: str, topic: str, decode: _Decode) -> LinkReader:
        kafka = self._settings.kafka_of(name)
        take = partial(self._take, name, Codec(kafka, patient=True), decode)
        return LinkReader(kafka, topic, name, take, self._closed)

    def _take(self, name: str, codec: Codec, decode: _Decode, messages: list[Message]) -> None:
        records: list[SiteReport | Block | InputError | None] = []
        for message in messages:  # outside the lock, since it may ask a registry
            try:
                records.append(decode(name, codec, message))
            except InputError as error:
                records.append(error)
        with self._changed:
            for record in filter(None, records):
                self._neighbours[name].take(record)
            self._changed.notify()


def _report_in(name: str, codec: Codec, message: Message) -> SiteReport | None:
    if message.key() != name.encode():  # another site's, on the same broker
        return None
    report = codec.decode(message.value())
    if not isinstance(report, SiteReport) or report.site != name:
        raise InputError("a record that is not its own report")
    return report


def _block_in(name: str, codec: Codec, message: Message) -> Block:
    return codec.decode_frames(message.key(), message.value()).block()


def _keep(by_window: dict, window: int, item: object) -> None:
    by_window[window] = item
    if len(by_window) > _WINDOWS_KEPT:
        del by_window[next(iter(by_window))]


def _forget(by_window: dict, before: int) -> None:
    for window in [window for window in by_window if window < before]:
        del by_window[window]
