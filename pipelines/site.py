"""One site as a plain process: its samples in, a report to its neighbours, its own records out."""

import gc
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from modewatch.connectors.intake.assembler import ClosedWindow
from modewatch.connectors.kafka.client import cluster_id
from modewatch.connectors.kafka.intake import Intake
from modewatch.connectors.kafka.links import Links
from modewatch.connectors.kafka.outlet import Outlet
from modewatch.connectors.kafka.saved import published_since
from modewatch.estimation.graph import build_graph, site_graph
from modewatch.estimation.monitor.records import make_node_record
from modewatch.estimation.monitor.warm_up import warm_up
from modewatch.estimation.site.step import Conclusion, Observation, SiteMonitor, SiteState
from modewatch.pipelines.preparation import fresh_intake, prepare
from modewatch.pipelines.site_store import SavedSite, SiteStore
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import AlarmRecord, ModeRecord
from modewatch.schemas.reports import LinkState, LinkStatus
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings

_log = logging.getLogger(__name__)
_POLL_S = 0.02


def choose_site(settings: Settings, name: str | None) -> SiteMonitor:
    """The only site, or one with no name, monitors the whole fleet."""
    names = [site.name for site in settings.sites]
    if name and names and name not in names:
        raise InputError(f"--site {name}: the settings have only {', '.join(names)}")
    if not name or len(names) <= 1:
        listed = [pmu for site in settings.sites for pmu in site.pmus]
        name = name or (names[0] if len(names) == 1 else "all")
        return SiteMonitor(name, build_graph(listed, settings.graph), settings, linked=False)
    if not (pmus := settings.sites[names.index(name)].pmus):
        raise InputError(f"sites: {name} has no pmus")
    for other in {end for link in settings.links if name in link.between for end in link.between}:
        ours, theirs = settings.kafka_of(name), settings.kafka_of(other)
        inherited = "username" not in settings.sites[names.index(other)].kafka
        if theirs.username and inherited and theirs.bootstrap != ours.bootstrap:
            raise InputError(
                f"sites: {other} has another broker, which would be sent the login of [kafka];"
                " give it kafka.username and a password of its own"
            )
    return SiteMonitor(name, site_graph(name, pmus, settings.graph), settings, linked=True)


def run_site(
    site: SiteMonitor,
    folder: Path,
    fresh: bool = False,
    stopping: Callable[[], bool] = lambda: False,
    say: Callable[[str], None] = _log.info,
    witness: Callable[[Struct], None] = lambda record: None,
) -> None:
    """Until `stopping()`. State is kept in `folder`, and `witness` sees each published record."""
    with ExitStack() as stack:
        process = _Process(site, folder, fresh, witness, stack)
        if process.resumed_at is not None:
            say(f"Resuming from the state saved at {process.resumed_at} s.")
        say(
            f"Running {site.name}: {site.settings.topics.samples} to {site.settings.topics.alarms}."
        )
        gc.freeze()  # or each full collection walks all of numba, and stalls a window
        stack.callback(gc.unfreeze)
        while not stopping():
            process.poll()
        process.save()
    say("Stopped; every closed window was published, and the state is saved.")


class _Process:
    def __init__(
        self,
        site: SiteMonitor,
        folder: Path,
        fresh: bool,
        witness: Callable[[Struct], None],
        stack: ExitStack,
    ) -> None:
        graph = site.settings.graph.model_copy(update={"pmus": tuple(site.graph.nodes)})
        kafka = site.settings.kafka_of(site.name)
        settings = site.settings.model_copy(update={"kafka": kafka, "graph": graph})
        prepare(settings)
        self._links = Links(site.settings, site.name) if site.linked else None
        if self._links:
            stack.callback(self._links.close)
        warm_up()
        self._site, self._witness, self._outlet = site, witness, Outlet(settings)
        self._store = SiteStore(folder, site.name, f"{cluster_id(kafka)} {settings.topics.samples}")
        stack.callback(self._store.settle)
        saved = None if fresh else self._store.load()
        self._published = published_since(settings, saved.wall_time) if saved else frozenset()
        saved = saved or SavedSite(fresh_intake(settings), SiteState(), [], 0.0)
        self.resumed_at, self._state = saved.intake.assembly.next_window, saved.site
        self._intake = Intake(
            saved.intake, settings, frozenset(graph.pmus) if site.linked else None
        )
        stack.callback(self._intake.close)
        self._link_states: dict[str, LinkState] = {}
        self._publish(saved.outbox)
        self.save()

    def poll(self) -> None:
        for item in self._intake.poll(_POLL_S):
            if isinstance(item, ClosedWindow):
                self._step(item)
            else:
                self._publish([item])

    def save(self, outbox: Iterable[AlarmRecord] = ()) -> None:
        """Saved state says that all before it is published, so that is made true first."""
        self._outlet.flush()
        self._store.save(SavedSite(self._intake.state, self._state, list(outbox), time.time()))

    def _step(self, closed: ClosedWindow) -> None:
        feed, site = closed.feed, self._site
        self._state, seen = site.observe(self._state, feed)
        conclusion, links = self._conclude(feed, seen)
        alarms = [alarm for found in conclusion.findings for alarm in found.alarms]
        records = [record for found in conclusion.findings for record in found.records()]
        # Neighbours' timing differs on a rerun, so an alarm is on disk before anyone hears of it.
        if alarms and site.linked:
            self._publish(record for record in records if isinstance(record, ModeRecord))
            records = [record for record in records if not isinstance(record, ModeRecord)]
            self.save(alarms)
            self._store.settle()
        self._publish([*links, *records])
        self._publish([*closed.statuses, *(make_node_record(n, site.graph) for n in seen.nodes)])
        if feed.stop % site.settings.live.save_every_s == 0:
            self.save()
            self._published = frozenset()  # the last run cannot have gone beyond this window

    def _conclude(self, feed: Feed, seen: Observation) -> tuple[Conclusion, list[LinkStatus]]:
        if not (self._links and seen.report):
            self._state, conclusion = self._site.conclude(self._state, seen.views)
            return conclusion, []
        shared = list(self._site.graph.nodes)[: self._site.settings.exchange.shared_pmus]
        ours = [block for block in feed.blocks if block.pmu in shared]
        self._links.send_measurements(ours)
        self._links.send_report(seen.report)
        reports, theirs, links = self._links.receive(feed.start)
        foreign = {
            n: [b for b in bs if b.pmu not in self._site.graph.nodes] for n, bs in theirs.items()
        }
        both = {name: [*ours, *blocks] for name, blocks in foreign.items()}
        self._state, conclusion = self._site.conclude(self._state, seen.views, reports, both)

        states: dict[str, tuple[LinkState, str]]
        states = dict.fromkeys(self._link_states, ("silent", ""))
        states |= {told.origin: ("good", "") for told in self._state.heard}
        states |= links
        states |= {name: ("disagrees", why) for name, why in conclusion.dissent.items()}
        states |= {name: ("refused", f"it sent {why}") for name, why in conclusion.refusals.items()}
        changes = [
            LinkStatus(time=seen.report.time, site=self._site.name, other=n, status=s, detail=why)
            for n, (s, why) in states.items()
            if self._link_states.get(n) != s
        ]
        self._link_states = {
            name: s for name, (s, _) in states.items() if s != "silent" or name in links
        }
        return conclusion, changes

    def _publish(self, records: Iterable[Struct]) -> None:
        for record in records:
            stamped = replace(record, site=self._site.name)
            self._outlet.send(stamped, self._published)
            self._witness(stamped)
