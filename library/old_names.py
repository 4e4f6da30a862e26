"""The modules and names of a release stay importable after a move, by way of the table below.

Paths leave out the leading `modewatch.`. A line has one of these forms:

    "old.module": "new.module"                 the module moved, with all that it held
    "old.module:Old": "New"                    a name changed, in wherever its module now is
    "old.module:Old": "other.module:New"       a name went to another module
    "module:Class.old": "new"                  an attribute of a class changed
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType

OLD_NAMES = {
    "connectors.assembler": "connectors.intake.assembler",
    "connectors.assembler:Part": "OpenFrames",
    "connectors.assembler:Closed": "ClosedWindow",
    "connectors.c37118.devices": "connectors.devices",
    "connectors.c37118.packets:Flow": "Conversation",
    "connectors.c37118.stream:listing": "list_names",
    "connectors.c37118.wire:Kind": "FrameType",
    "connectors.episodes": "connectors.status.alarm_tracker",
    "connectors.episodes:Episode": "AlarmHistory",
    "connectors.episodes:Episodes": "AlarmTracker",
    "connectors.episodes:Network": "NetworkKey",
    "connectors.files:replacing": "open_replacement",
    "connectors.fleet_clock": "connectors.intake.fleet_clock",
    "connectors.fleet_clock:Claim": "PmuClock",
    "connectors.kafka.errors": "schemas.errors",
    "connectors.kafka.intake": "connectors.kafka.reader",
    "connectors.kafka.merge": "connectors.intake.partition",
    "connectors.kafka.reader:dead_letter": "connectors.intake.partition:dead_letter",
    "connectors.kafka.stored": "connectors.kafka.saved",
    "connectors.latest": "connectors.status.latest",
    "connectors.latest:Pulse": "LastHeartbeat",
    "connectors.latest:Word": "LastStatus",
    "connectors.latest:Tracked": "ModeTrend",
    "connectors.metrics": "connectors.status.metrics",
    "connectors.metrics_server": "connectors.status.metrics_server",
    "connectors.metrics_server:serving_metrics": "serve_metrics",
    "connectors.pmu_quality": "connectors.intake.pmu_quality",
    "connectors.recordings.assembly": "connectors.recordings.assembly.blocks",
    "connectors.recordings.captures": "connectors.recordings.formats.captures",
    "connectors.recordings.cells:Kind": "CellKind",
    "connectors.recordings.comtrade_channels": "connectors.recordings.formats.comtrade.channels",
    "connectors.recordings.comtrade_files": "connectors.recordings.formats.comtrade.files",
    "connectors.recordings.comtrade_records": "connectors.recordings.formats.comtrade.records",
    "connectors.recordings.dates": "connectors.recordings.time.dates",
    "connectors.recordings.delimited": "connectors.recordings.formats.delimited",
    "connectors.recordings.dialect": "connectors.recordings.tables.dialect",
    "connectors.recordings.dropouts": "connectors.recordings.assembly.dropouts",
    "connectors.recordings.files": "connectors.recordings.formats.files",
    "connectors.recordings.formats": "connectors.recordings.formats.readers",
    "connectors.recordings.grid": "connectors.recordings.time.grid",
    "connectors.recordings.grid:Grid": "FrameGrid",
    "connectors.recordings.headers": "connectors.recordings.tables.headers",
    "connectors.recordings.layouts": "connectors.recordings.tables.layouts",
    "connectors.recordings.meanings": "connectors.recordings.meaning.identification",
    "connectors.recordings.names": "connectors.channels.names",
    "connectors.recordings.openings:opening": "take_opening",
    "connectors.recordings.openings:opening_size": "measure_opening",
    "connectors.recordings.parquet": "connectors.recordings.formats.parquet",
    "connectors.recordings.phases": "connectors.recordings.assembly.phases",
    "connectors.recordings.rate_changes": "connectors.recordings.assembly.rate_changes",
    "connectors.recordings.selection": "connectors.recordings.meaning.selection",
    "connectors.recordings.sheets": "connectors.recordings.formats.sheets",
    "connectors.recordings.stages:Clock": "TimeAxis",
    "connectors.recordings.stages:Reading": "connectors.channels.names:ParsedHeader",
    "connectors.recordings.stages:Signal": "IdentifiedSeries",
    "connectors.recordings.stamps": "connectors.recordings.time.stamps",
    "connectors.recordings.stamps:to_utc": "connectors.recordings.time.zones:to_utc",
    "connectors.recordings.status": "connectors.recordings.tables.status",
    "connectors.recordings.text": "connectors.recordings.formats.text",
    "connectors.recordings.tracks": "connectors.recordings.assembly.joining",
    "connectors.recordings.tracks:Track": "JoinedSeries",
    "connectors.recordings.tracks:join_tracks": "join_series",
    "connectors.recordings.units": "connectors.recordings.meaning.units",
    "connectors.recordings.unpacking": "connectors.recordings.formats.unpacking",
    "connectors.recordings.vocabulary": "connectors.channels.vocabulary",
    "connectors.recordings.waveforms": "connectors.recordings.formats.comtrade.waveforms",
    "connectors.recordings.workbooks": "connectors.recordings.formats.workbooks",
    "console.dashboard.alarms:Event": "connectors.events.event:GridEvent",
    "console.dashboard.alarms:events": "rank_events",
    "console.dashboard.command": "console.commands.dashboard",
    "console.dashboard.modes:Mode": "ShownMode",
    "console.dashboard.placement:on_map": "place_on_map",
    "console.dashboard.placement:in_diagram": "place_in_diagram",
    "console.dashboard.server:ControlRoom": "ServerState",
    "console.dashboard.server:serving": "serve_dashboard",
    "console.dashboard.verdict:Headline": "Banner",
    "console.dashboard.verdict:headline": "compose_banner",
    "console.dashboard.verdict:blindness": "explain_unwatched",
    "console.dashboard.verdict:monitors": "connectors.status.health:assess_monitors",
    "console.demo": "console.commands.demo",
    "console.estimate": "console.commands.estimate",
    "console.estimate:Start": "console.options:Start",
    "console.estimate:End": "console.options:End",
    "console.gateway": "console.commands.gateway",
    "console.init": "console.commands.init",
    "console.init:in_ring": "arrange_in_ring",
    "console.inspect": "console.commands.inspect",
    "console.inspection": "console.printing.inspection",
    "console.live_demo": "console.commands.live_demo",
    "console.node": "console.commands.node",
    "console.options:Config": "ConfigFile",
    "console.options:settings_from": "resolve_settings",
    "console.publish": "console.commands.publish",
    "console.replay": "console.commands.replay",
    "console.dashboard.access:read_token": "console.dashboard.logins:read_token",
    "console.report.ambient": "console.report.trends",
    "console.report.ambient:describe": "describe_ambient",
    "console.report.findings": "console.report.contents",
    "console.report.findings:Findings": "ReportContents",
    "console.report.findings:Track": "ModeHistory",
    "console.report.findings:Episode": "connectors.events.event:GridEvent",
    "console.report.findings:HEALTHY": "console.report.statuses:HEALTHY",
    "console.report.findings:UNKNOWN": "console.report.statuses:UNKNOWN",
    "console.report.findings:gather": "gather_contents",
    "console.report.series:rounded": "round_values",
    "console.report.signals:Signal": "PlottedSignal",
    "console.report.signals:fitted_swing": "sum_fitted_modes",
    "console.report.span:at_their_largest": "move_to_largest",
    "console.report.verdict:headline": "compose_headline",
    "console.run": "console.commands.run",
    "console.serve": "console.commands.simulate",
    "console.serve:Port": "DevicePort",
    "console.serve:Host": "DeviceHost",
    "console.settings_text": "console.printing.settings_text",
    "console.simulate": "console.commands.simulate",
    "console.summary": "console.printing.summary",
    "console.summary:progress": "console.printing.progress:show_progress",
    "console.summary:print_findings": "print_records",
    "console.tail": "console.commands.tail",
    "console.terminal": "console.printing.terminal",
    "console.wording:duration": "format_duration",
    "console.wording:counted": "format_count",
    "console.wording:figure": "format_number",
    "console.wording:percent": "format_percent",
    "console.wording:uncertain_percent": "format_uncertain_percent",
    "console.wording:amount": "format_amount",
    "console.wording:moment": "format_moment",
    "estimation.alarms": "estimation.alarms.oscillations",
    "estimation.alarms:Alarm": "estimation.alarms.machine:Alarm",
    "estimation.alerts": "estimation.alarms.alerts",
    "estimation.alerts:BAND": "estimation.alarms.amplitude:BAND",
    "estimation.ambient": "estimation.network",
    "estimation.ambient.covariances": "estimation.network.covariances",
    "estimation.ambient.covariances:Part": "LagSums",
    "estimation.ambient.decimation": "estimation.node.decimation",
    "estimation.ambient.meter": "estimation.network.meter",
    "estimation.ambient.subspace": "estimation.network.subspace",
    "estimation.bands": "estimation.node.bands",
    "estimation.bands:levels": "read_levels",
    "estimation.bands:band_records": "make_band_records",
    "estimation.bank": "estimation.node.stage",
    "estimation.bank:Bank": "StageState",
    "estimation.bank:new_bank": "new_stage_state",
    "estimation.bank:rearranged": "rearrange_stage_state",
    "estimation.bank:step_bank": "step_stage",
    "estimation.cholesky": "estimation.numerics.cholesky",
    "estimation.conditioning": "estimation.numerics.conditioning",
    "estimation.consensus": "estimation.site.consensus",
    "estimation.detection": "estimation.node.detection",
    "estimation.detection:Scene": "AnalysisWindow",
    "estimation.detection:Standing": "Significance",
    "estimation.detection:Revision": "Reinitialisation",
    "estimation.detection:View": "FilterAssessment",
    "estimation.detection:revise": "plan_reinitialisation",
    "estimation.diffusion": "estimation.network.diffusion",
    "estimation.ekf": "estimation.numerics.ekf",
    "estimation.energy": "estimation.network.energy",
    "estimation.energy:Tally": "LineEnergy",
    "estimation.energy:tallied": "accumulate_energy",
    "estimation.energy:energy_flows": "measure_energy_flows",
    "estimation.feedback": "estimation.site.feedback",
    "estimation.fit": "estimation.numerics.fit",
    "estimation.fit:recent_gains": "find_recent_gain",
    "estimation.graph:Graph.confidants": "diffusion_neighbourhood",
    "estimation.graph:substation_of": "schemas.substations:substation_of",
    "estimation.judgement": "estimation.monitor.network_step",
    "estimation.judgement:Findings": "WindowRecords",
    "estimation.judgement:NetworkState": "estimation.monitor.network_state:NetworkState",
    "estimation.layout": "estimation.node.layout",
    "estimation.layout:floor_of": "threshold_of",
    "estimation.messages": "estimation.alarms.messages",
    "estimation.network": "estimation.network.merge",
    "estimation.node": "estimation.node.step",
    "estimation.node:Group": "estimation.node.state:Group",
    "estimation.node:NodeState": "estimation.node.state:NodeState",
    "estimation.records": "estimation.monitor.records",
    "estimation.records:mode_record": "make_mode_record",
    "estimation.records:node_record": "make_node_record",
    "estimation.records:network_status": "make_network_status",
    "estimation.signals": "estimation.numerics.signals",
    "estimation.simulation.dynamics:Grid": "SimulatedGrid",
    "estimation.site": "estimation.site.step",
    "estimation.site:Site": "SiteMonitor",
    "estimation.span.cleaning:high_passed": "apply_high_pass",
    "estimation.span.records:SpanFindings": "SpanRecords",
    "estimation.span.search:find_swings": "find_oscillations",
    "estimation.spectrum": "estimation.numerics.spectrum",
    "estimation.spectrum:learn": "update_background",
    "estimation.testimony": "estimation.site.peer_reports",
    "estimation.testimony:sighting_of": "summarise_mode",
    "estimation.testimony:testify": "make_peer_report",
    "estimation.testimony:fault_of": "find_fault",
    "estimation.testimony:gather": "collect_peer_reports",
    "estimation.tracking": "estimation.network.tracking",
    "estimation.tuning": "estimation.node.tuning",
    "estimation.uncertainty": "estimation.numerics.uncertainty",
    "estimation.warm_up": "estimation.monitor.warm_up",
    "pipelines.dataflow": "pipelines.beam.dataflow",
    "pipelines.dataflow:checked": "check_dataflow_settings",
    "pipelines.demo": "pipelines.plain.demo",
    "pipelines.demo:FIRST_SWING_S": "FIRST_ONSET_S",
    "pipelines.demo:SWING_S": "DURATION_S",
    "pipelines.gateway": "pipelines.plain.gateway",
    "pipelines.gateway:summary": "summarise_counters",
    "pipelines.job": "pipelines.beam.job",
    "pipelines.live": "pipelines.beam.live",
    "pipelines.publish": "pipelines.plain.publish",
    "pipelines.runners": "pipelines.beam.runners",
    "pipelines.runners:settled": "settle_options",
    "pipelines.site": "pipelines.plain.site",
    "pipelines.site_store": "pipelines.plain.site_store",
    "schemas.checkpoint:Start": "ResumePoint",
    "schemas.dashboard_settings": "schemas.settings.dashboard",
    "schemas.dataflow_settings": "schemas.settings.dataflow",
    "schemas.estimate_settings": "schemas.settings.estimate",
    "schemas.estimates:Flow": "EnergyFlow",
    "schemas.estimates:NetworkMode.borne_out": "corroborated",
    "schemas.gateway_settings": "schemas.settings.gateway",
    "schemas.input_settings": "schemas.settings.input",
    "schemas.kafka_settings": "schemas.settings.kafka",
    "schemas.live_settings": "schemas.settings.live",
    "schemas.monitor_settings": "schemas.settings.monitor",
    "schemas.reports:Sighting": "PeerEstimate",
    "schemas.reports:Testimony": "PeerReport",
    "schemas.sample_codec": "schemas.avro.sample_codec",
    "schemas.sample_record": "schemas.avro.sample_record",
    "schemas.samples:Source": "PmuConfiguration",
    "schemas.section": "schemas.settings.section",
    "schemas.site_settings": "schemas.settings.sites",
}
_ROOT = "modewatch."
_OLD_MODULES = {_ROOT + old.partition(":")[0] for old in OLD_NAMES}


class OldNameFinder:
    """This import hook gives modules their old names, and stands in for those that are gone."""

    @classmethod
    def find_spec(
        cls, name: str, path: list[str] | None = None, _target: object = None
    ) -> ModuleSpec | None:
        if name not in _OLD_MODULES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _OldNameLoader(name, spec.origin)
            return spec
        is_package = any(old.startswith(f"{name}.") for old in _OLD_MODULES)
        return ModuleSpec(name, _OldNameLoader(name, ""), is_package=is_package)


class _OldNameLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if self.path:
            super().exec_module(module)
        vars(module)["__getattr__"] = partial(_resolve, module)
        for old, new in OLD_NAMES.items():
            place, _, name = old.partition(":")
            if _ROOT + place == self.name and "." in name:
                owner, attribute = name.split(".")
                setattr(getattr(module, owner), attribute, property(attrgetter(new)))


def _resolve(module: ModuleType, name: str) -> object:
    """Find a name that the module lacks, at the place where the table says that it now is."""
    old = module.__name__.removeprefix(_ROOT)
    moved_to = OLD_NAMES.get(old, old)
    if new := OLD_NAMES.get(f"{old}:{name}"):
        place, _, new_name = new.rpartition(":")
        return getattr(import_module(_ROOT + (place or moved_to)), new_name)
    if name == "__all__":
        return _list_names(old, moved_to)
    # A module that became a package is asked for its submodules while they are being imported.
    is_submodule = PathFinder.find_spec(name, vars(module).get("__path__", []))
    if moved_to != old and not is_submodule and not name.startswith("__"):
        return getattr(import_module(_ROOT + moved_to), name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _list_names(old: str, moved_to: str) -> list[str]:
    """List what `from old import *` takes."""
    renamed = [key.partition(":")[2] for key in OLD_NAMES if key.startswith(f"{old}:")]
    names = [*vars(import_module(_ROOT + moved_to)), *renamed]
    return [name for name in names if not name.startswith("_") and "." not in name]


def install_old_names() -> None:
    if OldNameFinder not in sys.meta_path:
        sys.meta_path.insert(0, OldNameFinder)  # type: ignore[arg-type]
