"""A running monitor reads its settings again, and checks them against its fleet, in a thread.

The monitor takes `settings` between two windows. It keeps its filters, baselines and alarms.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import NamedTuple

from pydantic import ValidationError

from modewatch.connectors.events.facts import SettingsChange
from modewatch.estimation.graph import build_graph
from modewatch.estimation.monitor.fleet_check import check_fleet
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Feed, PmuConfiguration
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.section import Section
from modewatch.schemas.substations import describe_grid

_log = logging.getLogger(__name__)

# Connections, the graph and the shape of a node's state are made of these when a monitor starts.
_AT_RESTART = {
    *("input", "graph", "kafka", "topics", "live", "gateway", "recorder", "webhook", "dataflow"),
    *("exchange", "sites", "links", "scada"),
    *(f"dashboard.{key}" for key in ("host", "port", "token_env", "token_file")),
    *(f"detection.{key}" for key in ("min_hz", "spectrum_s", "history_s", "max_modes", "frozen_s")),
}


class _Request(NamedTuple):
    by: str
    note: str
    outcome: Future[SettingsChange]


class Reloader:
    """`witness` is told of each change that is made, with the settings that then hold."""

    def __init__(
        self,
        settings: Settings,
        read: Callable[[], Settings] | None = None,
        say: Callable[[str], None] = _log.info,
        witness: Callable[[Settings, SettingsChange], None] = lambda settings, change: None,
    ) -> None:
        self.settings = self._started_with = settings
        self.refusal = ""  # of the last reading
        self.at_restart: tuple[str, ...] = ()
        self.mismatches: list[str] = []
        self._read, self._say, self._witness = read or (lambda: settings), say, witness
        self._fleet: dict[str, PmuConfiguration] = {}
        self._jobs: SimpleQueue[_Request | Feed | None] = SimpleQueue()
        Thread(target=self._work, daemon=True).start()

    def close(self) -> None:
        self._jobs.put(None)

    def request(self, by: str, note: str = "") -> Future[SettingsChange]:
        """Ask for a reading, from any thread or signal handler. A refusal is an `InputError`."""
        self._jobs.put(request := _Request(by, note, Future()))
        return request.outcome

    def follow_fleet(self, feed: Feed) -> None:
        """Have the settings checked if the fleet has changed. A silent PMU keeps its channels."""
        fleet = {
            block.pmu: PmuConfiguration(block.pmu, block.rate_hz, block.channels)
            if block.channels or block.pmu not in self._fleet
            else self._fleet[block.pmu]
            for block in feed.blocks
        }
        if fleet != self._fleet:
            self._fleet = fleet
            self._jobs.put(feed)

    def _work(self) -> None:
        checked: dict[str, PmuConfiguration] = {}
        while job := self._jobs.get():
            if isinstance(job, _Request):
                self._answer(job)
            elif checked is not self._fleet:
                checked = self._fleet
                try:
                    self._tell(self._check(self.settings))
                except Exception as error:
                    self._tell([f"{_explain(error)}. Of two rules, the stricter applies."])

    def _answer(self, request: _Request) -> None:
        try:
            read = self._read()
            settings, applied = _take_changes(self.settings, read)
            mismatches = self._check(settings)
        except Exception as error:  # whatever a file does to its reader, the monitor goes on
            why = _explain(error)
            self.refusal = f"The settings were refused, and the old ones stay: {why}"
            _log.warning("%s", self.refusal)
            request.outcome.set_exception(InputError(why))
            return
        waiting = (*_list_differences(settings, read), *self._compare_graphs(settings))
        self.settings, self.refusal, self.at_restart = settings, "", waiting
        change = SettingsChange(time.time(), request.by, request.note, applied, waiting)
        self._witness(settings, change)
        self._say(f"The settings were read again. {change.describe()}")
        self._tell(mismatches)
        request.outcome.set_result(change)

    def _check(self, settings: Settings) -> list[str]:
        if not (own := self._fleet):
            return []
        listed = (pmu for site in settings.sites for pmu in site.pmus)
        others = list_unheard(pmu for pmu in listed if pmu not in own)
        return check_fleet([*own.values(), *others], settings)

    def _tell(self, mismatches: list[str]) -> None:
        for mismatch in mismatches:
            if mismatch not in self.mismatches:
                _log.warning("%s", mismatch)
        self.mismatches = mismatches

    def _compare_graphs(self, settings: Settings) -> Iterator[str]:
        with suppress(InputError):  # then neither sheet gives a graph
            old, new = (
                build_graph(self._fleet, settings.graph, describe_grid(each))
                for each in (self._started_with, settings)
            )
            if old != new:
                yield "the graph that the terminal sheet implies"


def list_unheard(pmus: Iterable[str]) -> list[PmuConfiguration]:
    """Return a fleet of which only the names are known."""
    return [PmuConfiguration(pmu, 1.0, ()) for pmu in pmus]


def _explain(error: Exception) -> str:
    """Only our own errors are known to repeat no secret."""
    return str(error) if isinstance(error, InputError) else f"it failed with {type(error).__name__}"


def _take_changes(running: Settings, read: Settings) -> tuple[Settings, tuple[str, ...]]:
    """Return the running settings with each change that needs no restart, and their sections."""
    taken = {}
    for name in _list_differences(running, read):
        section = name.partition(".")[0]
        if _AT_RESTART.isdisjoint((section, name)):
            taken[section] = getattr(read, section)
    for section, new in taken.items():
        if isinstance(new, Section):
            old = getattr(running, section)
            if kept := {key: value for key, value in old if f"{section}.{key}" in _AT_RESTART}:
                try:
                    taken[section] = new.model_validate(dict(new) | kept)
                except ValidationError:
                    raise InputError(f"{section}: these changes need a restart") from None
    return running.model_copy(update=taken), tuple(taken)


def _list_differences(old: Settings, new: Settings) -> Iterator[str]:
    """Name the settings that differ. Their values are never told, since one may be a secret."""
    for section in Settings.model_fields:
        before, after = getattr(old, section), getattr(new, section)
        if isinstance(before, Section):
            keys = type(before).model_fields
            yield from (f"{section}.{k}" for k in keys if getattr(before, k) != getattr(after, k))
        elif before != after:
            yield section
    (sheet, model), (new_sheet, new_model) = old.grid.contents, new.grid.contents
    if (sheet, model and model.digest) != (new_sheet, new_model and new_model.digest):
        yield "grid"
