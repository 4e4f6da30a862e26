"""`watch` runs the plain loop on C37.118 devices, with no broker and no list of PMUs."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from msgspec import Struct

from modewatch.connectors.c37118.names import Names
from modewatch.connectors.devices import NAMES_FILE, DeviceReader
from modewatch.connectors.intake.state import IntakeState
from modewatch.connectors.intake.windows import WindowIntake
from modewatch.connectors.status.latest import DevicePlaces
from modewatch.estimation.graph import build_graph
from modewatch.estimation.monitor.warm_up import warm_up
from modewatch.estimation.site.step import SiteMonitor, SiteState
from modewatch.pipelines.plain.loop import Loop, RecordSink
from modewatch.pipelines.plain.reloading import Reloader
from modewatch.pipelines.plain.site_store import SavedSite, SiteStore
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import Heartbeat
from modewatch.schemas.samples import Feed
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.monitor import GraphSettings
from modewatch.schemas.substations import describe_grid

SITE = "all"
_RETIRED_AFTER_S = 5  # of silence, so that a dropout does not change the graph


class WatchSink(RecordSink, Protocol):
    """This sink is also sent each window's Feed, before its records, and DevicePlaces."""

    def note_trouble(self, part: str, trouble: str) -> None:
        """Show what is wrong with a part that monitoring can do without, or that nothing is."""

    def note_devices(self, causes: dict[str, str]) -> None:
        """Show why each device is silent. The cause is empty for one that is not."""

    def list_retired(self) -> set[str]:
        """Return the names of the PMUs that are to leave the fleet while they are silent."""

    def forget_pmu(self, pmu: str) -> None: ...


def run_watch(
    reloader: Reloader,
    folder: Path,
    sink: WatchSink,
    fresh: bool,
    stopping: Callable[[], bool],
    say: Callable[[str], None],
    witness: Callable[[Struct], None],
) -> None:
    """Watch `gateway.devices` until `stopping()`. The caller must have `folder` to itself."""
    settings = reloader.settings  # the graph keeps to these, so that no filter starts again
    store = _ForgivingStore(SiteStore(folder, SITE, "devices"), sink)
    saved = (None if fresh else store.load()) or SavedSite(IntakeState({}), SiteState(), [], 0.0)
    names = Names(folder / NAMES_FILE)
    warm_up()  # before connecting, so that no backlog builds up
    if (resumed_at := saved.intake.assembly.next_window) is not None:
        say(f"Resuming from the state saved at {resumed_at} s.")
    reader = DeviceReader(settings.gateway, names, say)
    assembly, fleet = saved.intake.assembly, saved.intake.assembly.pmus

    def observe(record: Struct) -> None:
        if isinstance(record, Heartbeat):
            sink.note_devices(reader.explain_silence(reloader.settings.dashboard.stale_s))
            sink.send(DevicePlaces(reader.coordinates))
        witness(record)

    def take_feed(feed: Feed) -> None:
        sink.send(feed)
        reloader.follow_fleet(feed)

    def list_leaving() -> list[str]:
        retired = fleet.keys() & sink.list_retired()
        return [pmu for pmu in retired if fleet[pmu].silent_s >= _RETIRED_AFTER_S]

    def is_changing() -> bool:
        is_new = reloader.settings is not loop.site.settings
        return is_new or fleet.keys() != loop.site.graph.nodes.keys() or bool(list_leaving())

    expected = settings.model_copy(update={"graph": _omit(settings.graph, sink.list_retired())})
    with closing(WindowIntake(saved.intake, expected, reader, remembering=True)) as intake:
        site = _make_site(fleet, settings, sink)
        loop = Loop(site, saved, intake, sink, store, witness=observe, on_feed=take_feed)
        # The first windows wait for the fleet, so the graph is whole before any filter starts.
        while not stopping():
            loop.run(lambda: stopping() or is_changing())
            for pmu in list_leaving():
                assembly.forget(pmu)
                sink.forget_pmu(pmu)
            site = replace(_make_site(fleet, settings, sink), settings=reloader.settings)
            names_now = {*fleet, *(signal.name for signal in site.settings.signals)}
            for signal in loop.site.settings.signals:
                if signal.name not in names_now:
                    sink.forget_pmu(signal.name)
            loop.change_site(site)
        store.settle()


def _omit(graph: GraphSettings, pmus: Collection[str]) -> GraphSettings:
    """Return the graph's settings without these PMUs, or any concentrator that they make up."""
    members = {c: tuple(p for p in own if p not in pmus) for c, own in graph.concentrators.items()}
    gone = {*pmus, *(name for name, own in members.items() if not own)}
    kept = {
        "pmus": tuple(pmu for pmu in graph.pmus if pmu not in gone),
        "concentrators": {name: own for name, own in members.items() if own},
        "edges": graph.edges and tuple(edge for edge in graph.edges if gone.isdisjoint(edge)),
    }
    return graph.model_copy(update=kept)


def _make_site(pmus: Collection[str], settings: Settings, sink: WatchSink) -> SiteMonitor:
    """The settings' graph may name PMUs that have not been heard. The default serves till then."""
    own = _omit(settings.graph, {*sink.list_retired(), *settings.graph.pmus}.difference(pmus))
    try:
        graph, trouble = build_graph(pmus, own, describe_grid(settings)), ""
    except InputError as error:
        graph, trouble = build_graph(pmus, GraphSettings()), f"the default graph is in use: {error}"
    sink.note_trouble("graph", trouble if graph.nodes else "")
    return SiteMonitor(SITE, graph, settings, linked=False)


class _ForgivingStore:
    """A state that cannot be written is shown as a trouble, and stops nothing."""

    def __init__(self, store: SiteStore, sink: WatchSink) -> None:
        self._store, self._sink, self.load = store, sink, store.load

    def save(self, saved: SavedSite) -> None:
        self.settle()
        self._store.save(saved)

    def settle(self) -> None:
        try:
            if self._store.settle():
                self._sink.note_trouble("state", "")
        except InputError as error:
            self._sink.note_trouble("state", f"a restart would forget what is happening: {error}")
