"""The server state holds all that the page shows, and does its work in the background.

Nothing that fails here stops the monitoring. It becomes a trouble, on the page and in the log.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from msgspec import Struct

from modewatch.connectors.events.facts import SettingsChange
from modewatch.connectors.events.log import LOG_FILE, EventLog
from modewatch.connectors.events.posts import SetAside
from modewatch.connectors.events.recorder import Recorder
from modewatch.connectors.events.spool import SAMPLES, RecentWindows
from modewatch.connectors.events.store import EventStore
from modewatch.connectors.events.webhook import Webhook
from modewatch.connectors.history.live import LiveHistory
from modewatch.connectors.locks import hold_lock
from modewatch.connectors.scada.service import UPDATE_EVERY_S, ScadaService
from modewatch.connectors.status.health import Coverage, assess_coverage, assess_monitors
from modewatch.connectors.status.latest import Retirement
from modewatch.connectors.status.metrics import Metrics
from modewatch.connectors.status.unwatched import Unwatched
from modewatch.console.dashboard.scope import SPAN_S, Scope
from modewatch.console.dashboard.verdict import explain_unwatched
from modewatch.console.event_files import make_in_process
from modewatch.console.wording import format_count, format_moment
from modewatch.pipelines.plain.reloading import Reloader
from modewatch.schemas.errors import InputError, ServiceError
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)

RECORDINGS = "events"  # under --state
_EVERY_S = 0.1
_START_S = 20.0  # a monitor needs about this long for its first verdict
_SPARE_WINDOWS = 15  # for the recorder's thread to be late
_ONSET_WINDOWS = 60  # for an alarm to come after its oscillation's onset
_LAST_POSTS_S = 2.0
_SET_ASIDE_SHOWN_S = 86_400


@contextmanager
def open_log(folder: Path) -> Iterator[EventLog]:
    """Open the event log, and keep other processes from it and from all else that it stands for."""
    refusal = f"{folder} is in use by another `watch` or `dashboard`; give this one its own --state"
    with hold_lock(folder / "events.lock", refusal), closing(EventLog(folder / LOG_FILE)) as log:
        yield log


class ServerState:
    """Any thread may call this. Its event store and scope need `latest.lock`, as they say."""

    def __init__(
        self,
        settings: Settings,
        log: EventLog | None = None,
        webhook: Webhook | None = None,
        clock: Callable[[], float] = time.monotonic,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.metrics = Metrics(settings, clock)
        self.latest, self._webhook = self.metrics.latest, webhook
        log = log or EventLog()
        self.store = EventStore(self.latest, log, bool(webhook), wall_clock)
        self.history = LiveHistory(self.latest, self.store, log)
        self.scope = Scope(self.latest)
        self.broker_fault = ""  # once it has been found out
        self.recorder: Recorder | None = None
        self.reloader: Reloader | None = None  # if the monitor is in this process
        self.scada: ScadaService | None = None  # while it is running
        self._folder = log.path.parent if log.path else None
        self._recent: RecentWindows | None = None
        self._at_risk: set[str] = set()  # the folders that were being recorded during a fault
        self._troubles: dict[str, str] = {}
        self._agreed_at = clock() + _START_S  # when the webhook's view was last the true one

    @property
    def settings(self) -> Settings:
        return self.latest.settings

    def close(self) -> None:
        """Close the history's file. The event log is closed by whoever opened it."""
        self.history.close()

    def change_settings(self, settings: Settings, change: SettingsChange) -> None:
        with self.latest.lock:
            self.latest.settings = settings
            self.store.note_change(change)
        self.store.save()

    def record_events(self, folder: Path) -> None:
        """Keep each event's samples under that folder. Each Feed must then be sent here."""
        own, maker = self.settings.recorder, ThreadPoolExecutor(1)
        self.recorder = Recorder(
            folder / RECORDINGS, own, lambda at: maker.submit(make_in_process, at, self.settings)
        )
        self._recent = RecentWindows(max(own.before_s + _ONSET_WINDOWS, SPAN_S) + _SPARE_WINDOWS)
        self.scope.source = self._recent

    def send(self, record: Struct, arrived: float | None = None) -> None:
        """Take in a record. `arrived` is as for `Latest.take`."""
        self.store.take(record, arrived)
        self.scope.take(record)
        self.history.take(record, arrived)
        if self._recent:
            self._recent.take(record)

    def flush(self) -> None:
        self.store.save()

    def note_trouble(self, part: str, trouble: str) -> None:
        if trouble and trouble != self._troubles.get(part):
            _log.warning("%s: %s", part.capitalize(), trouble)
        self._troubles[part] = trouble

    def note_devices(self, causes: dict[str, str]) -> None:
        with self.latest.lock:
            self.latest.take_devices(causes)

    def list_retired(self) -> set[str]:
        with self.latest.lock:
            return self.latest.list_retired()

    def forget_pmu(self, pmu: str) -> None:
        with self.latest.lock:
            self.latest.forget_pmu(pmu)

    def retire(self, names: list[str], by: str, note: str) -> list[str]:
        """Retire all of these or none, and return those that cannot be, as they are not missed."""
        with self.latest.lock:
            missed = {part.name for part in self.assess_coverage()[2]}
            if not (others := [name for name in names if name not in missed]):
                retirement = Retirement(by, note, self.store.wall_clock())
                self.latest.retired |= dict.fromkeys(names, retirement)
            return others

    def list_troubles(self) -> dict[str, str]:
        return {part: trouble for part, trouble in self._troubles.copy().items() if trouble}

    @contextmanager
    def look(self) -> Iterator[None]:
        """Bring the state up to date, and hold it still for the block."""
        with self.latest.lock:
            self.latest.tidy()
            self.store.review()
            yield

    def assess_coverage(self) -> tuple[Coverage, str, tuple[Unwatched, ...]]:
        """Return how much is watched, why not all, and the devices and PMUs that are not."""
        with self.latest.lock:
            self.latest.tidy()
            found = assess_monitors(self.latest)
        unwatched = tuple(dict.fromkeys(part for monitor in found for part in monitor.unwatched))
        return assess_coverage(found), explain_unwatched(found, self.broker_fault), unwatched

    def explain_unwatched(self) -> str:
        return self.assess_coverage()[1]

    def keep_log(self) -> None:
        """Post any lasting change of coverage, and write what has changed."""
        with self.look():
            (coverage, why, unwatched), now = self.assess_coverage(), self.latest.clock()
            self.history.is_fully_watched = coverage == "full"
            if (coverage, {part.name for part in unwatched}) == self.store.posted:
                self._agreed_at = now
            elif now - self._agreed_at >= self.settings.webhook.blind_s:
                self.store.post_coverage(coverage, why, unwatched)
                self._agreed_at = now
        trouble = "" if self.store.save() else f"it is not being saved: {self.store.fault}"
        self.note_trouble("event log", trouble)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Log, post, record and serve SCADA in the background. At the end, tell all that we stop.

        Then raise `ServiceError` if anything could not be saved.
        """
        with ExitStack() as stack:
            stack.callback(self.store.save)
            stack.callback(self.history.save)
            stack.enter_context(self._repeat("history", self.keep_history))
            if self.recorder:
                stack.callback(self.recorder.finish)
                stack.callback(self._record)
                stack.enter_context(self._repeat("recorder", self._record))
            if self._webhook:
                stack.enter_context(self._repeat("webhook", self._post, patient=False))
                stack.callback(self._post_stop)
            stack.enter_context(self._repeat("event log", self.keep_log))
            if self.settings.scada.is_on:
                stack.enter_context(self._serve_scada())
            yield
        if unsaved := "; ".join(self._list_unsaved()):
            raise ServiceError(f"stopped without saving {unsaved}")

    @contextmanager
    def _serve_scada(self) -> Iterator[None]:
        if not self._folder:
            raise InputError("scada: the points' addresses must be kept; give this its own --state")
        self.scada = ScadaService(self.store, self.look, self._folder, self.note_trouble)
        with (
            self.scada.outstations.running(),
            self._repeat("point list", self.scada.update, patient=False, every_s=UPDATE_EVERY_S),
        ):
            yield

    def _list_unsaved(self) -> Iterator[str]:
        if trouble := self._troubles.get("state"):
            yield f"the state ({trouble})"
        if self.store.fault:
            yield f"the newest events, actions and posts of the event log ({self.store.fault})"
        if self.recorder and self.recorder.fault:
            yield f"the samples or report of an event ({self.recorder.fault})"
        elif self.recorder:
            root = self.recorder.root
            if lost := [name for name in self._at_risk if not (root / name / SAMPLES).exists()]:
                yield f"the samples of {format_count(len(lost), 'earlier event')}"

    def keep_history(self) -> None:
        self.history.save_if_due()
        self.note_trouble("history", self.history.fault)

    def _record(self) -> None:
        assert self.recorder and self._recent
        with self.latest.lock:
            spans = self.recorder.list_spans(self.store.events)
        self.recorder.tend(spans, windows := self._recent.list_windows())
        self.note_trouble("recorder", self.recorder.fault)
        if self.recorder.fault and windows:
            self._at_risk |= {
                name for name, span in spans.items() if windows[-1].feed.start in span
            }

    def _post(self) -> None:
        assert self._webhook
        posts, is_alertmanager = self.store.posts, self.settings.webhook.format == "alertmanager"
        self._webhook.deliver(posts, self.store.alerts if is_alertmanager else None)
        fault, lost = self._webhook.fault, format_count(posts.dropped, "post")
        dropped = f", and {lost} had to be dropped" if posts.dropped else ""
        self.note_trouble("webhook", fault and f"nobody is being notified, since {fault}{dropped}")
        refused = [own for own in posts.set_aside if time.time() - own.time < _SET_ASIDE_SHOWN_S]
        self.note_trouble("refused posts", _describe_set_aside(refused) if refused else "")

    def _post_stop(self) -> None:
        with self.latest.lock:
            if self.store.posted[0] != "none":
                self.store.post_coverage("none", "modewatch was stopped")
        deadline = time.monotonic() + _LAST_POSTS_S
        while len(self.store.posts) and time.monotonic() < deadline:
            time.sleep(_EVERY_S)

    @contextmanager
    def _repeat(
        self, part: str, job: Callable[[], None], patient: bool = True, every_s: float = _EVERY_S
    ) -> Iterator[None]:
        """Repeat a job on a thread. Unless `patient`, leave it if it hangs at the end."""
        ending = threading.Event()

        def repeat() -> None:
            while not ending.wait(every_s):
                try:
                    job()
                except Exception as error:  # its text might hold the webhook's address
                    self.note_trouble(part, f"it has failed with {type(error).__name__}")

        thread = threading.Thread(target=repeat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join(None if patient else _EVERY_S)


def _describe_set_aside(refused: list[SetAside]) -> str:
    last, count = refused[-1], format_count(len(refused), "post")
    return (
        f"{count} had to be set aside. At {format_moment(last.time)} the webhook answered"
        f" {last.status} to: {last.post['message'].removesuffix('.')}"
    )
