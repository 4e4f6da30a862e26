"""This package holds the settings model, and reads settings files."""

import tomllib
from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Literal, Self

from pydantic import ValidationError, model_validator

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.dashboard import DashboardSettings, User
from modewatch.schemas.settings.dataflow import DataflowSettings
from modewatch.schemas.settings.estimate import EstimateSettings
from modewatch.schemas.settings.events import RecorderSettings, ResponseSettings, WebhookSettings
from modewatch.schemas.settings.gateway import GatewaySettings
from modewatch.schemas.settings.grid import GridSettings, LimitRule, OwnSignal, StandingException
from modewatch.schemas.settings.history import HistorySettings
from modewatch.schemas.settings.input import InputSettings
from modewatch.schemas.settings.kafka import KafkaSettings, TopicSettings
from modewatch.schemas.settings.live import LiveSettings
from modewatch.schemas.settings.monitor import (
    AlarmSettings,
    AmbientSettings,
    BandSettings,
    DetectionSettings,
    FloorSettings,
    GraphSettings,
    KnownMode,
    SourceSettings,
    TrackingSettings,
)
from modewatch.schemas.settings.scada import ScadaSettings
from modewatch.schemas.settings.section import Section
from modewatch.schemas.settings.sites import ExchangeSettings, Link, Site


class Settings(Section):
    """These are all the settings, in the sections of a settings file."""

    version: Literal[1] = 1
    """The version of the file's layout."""
    input: InputSettings = InputSettings()
    graph: GraphSettings = GraphSettings()
    grid: GridSettings = GridSettings()
    floors: FloorSettings = FloorSettings()
    detection: DetectionSettings = DetectionSettings()
    tracking: TrackingSettings = TrackingSettings()
    alarms: AlarmSettings = AlarmSettings()
    ambient: AmbientSettings = AmbientSettings()
    sources: SourceSettings = SourceSettings()
    bands: BandSettings = BandSettings()
    estimate: EstimateSettings = EstimateSettings()
    kafka: KafkaSettings = KafkaSettings()
    topics: TopicSettings = TopicSettings()
    live: LiveSettings = LiveSettings()
    gateway: GatewaySettings = GatewaySettings()
    dashboard: DashboardSettings = DashboardSettings()
    responses: ResponseSettings = ResponseSettings()
    recorder: RecorderSettings = RecorderSettings()
    history: HistorySettings = HistorySettings()
    webhook: WebhookSettings = WebhookSettings()
    scada: ScadaSettings = ScadaSettings()
    dataflow: DataflowSettings = DataflowSettings()
    exchange: ExchangeSettings = ExchangeSettings()
    known_modes: tuple[KnownMode, ...] = ()
    signals: tuple[OwnSignal, ...] = ()
    limits: tuple[LimitRule, ...] = ()
    exceptions: tuple[StandingException, ...] = ()
    users: tuple[User, ...] = ()
    sites: tuple[Site, ...] = ()
    links: tuple[Link, ...] = ()

    def kafka_of(self, site: str) -> KafkaSettings:
        """Return the settings that reach a site's broker."""
        own = next((known.kafka for known in self.sites if known.name == site), {})
        return KafkaSettings.model_validate(self.kafka.model_dump(exclude_unset=True) | own)

    @model_validator(mode="after")
    def _check_conflicts(self) -> Self:
        if conflict := next(_list_conflicts(self), None):
            raise ValueError(conflict)
        return self

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        names = [site.name for site in self.sites]
        for what, listed in (("site", names), ("PMU", [p for s in self.sites for p in s.pmus])):
            if twice := [name for name, count in Counter(listed).items() if count > 1]:
                raise ValueError(f"sites: the {what} {twice[0]!r} is listed twice")
        for link in self.links:
            if len(set(link.between) & set(names)) != 2:
                raise ValueError(f"links: {list(link.between)} are not two of the sites")
        for signal in self.signals:
            terms = [f"{term} " for _, term in signal.terms]
            own = [
                s for s in self.sites for p in s.pmus if any(t.startswith(f"{p} ") for t in terms)
            ]
            if len({site.name for site in own}) > 1:
                raise ValueError(f"signals: the terms of {signal.name!r} must be at one site")
        for name in names:
            try:
                self.kafka_of(name)
            except ValidationError as error:
                fault = error.errors()[0]
                key = ".".join(map(str, ("kafka", *fault["loc"])))
                raise ValueError(f"sites: {name}: {key}: {fault['msg']}") from None
        return self


def _list_conflicts(settings: Settings) -> Iterator[str]:
    for name, count in Counter(signal.name for signal in settings.signals).items():
        if count > 1:
            yield f"signals: two are named {name!r}"
    for one_user, another in combinations(settings.users, 2):
        logins = {(user.login or user.name).casefold() for user in (one_user, another)}
        if len(logins) == 1 or one_user.name == another.name:
            yield f"users: {one_user.name!r} and {another.name!r} have the same name or login"
    given: dict[tuple[str, str], object] = {}
    for rule in settings.limits:
        for unit, levels in rule.levels.items():
            if given.setdefault((rule.where, unit), levels) != levels:
                yield f"limits: two rules give {rule.where!r} different levels of {unit}"
    for a, b in combinations(settings.exceptions, 2):
        overlap = abs(a.frequency_hz - b.frequency_hz) < a.tolerance_hz + b.tolerance_hz
        if overlap and a.where == b.where and a.ceilings != b.ceilings:
            yield f"exceptions: two give {a.where!r} different ceilings at {a.frequency_hz:g} Hz"
    for one, other in combinations(settings.known_modes, 2):
        levels_differ = (one.alert_pct, one.alarm_pct) != (other.alert_pct, other.alarm_pct)
        if levels_differ and (one.name == other.name or one.frequency_hz == other.frequency_hz):
            yield f"known_modes: {one.name!r} and {other.name!r} give one mode different levels"
    for mode in settings.known_modes:
        if mode.alarm_pct is not None and mode.alarm_pct <= settings.alarms.critical_pct:
            yield f"known_modes: the alarm_pct of {mode.name!r} must be over alarms.critical_pct"


def load_settings(path: Path | None = None, **overrides: dict[str, object]) -> Settings:
    """Read a TOML settings file, then lay `overrides` over the sections that they name."""
    table = _read_toml(path) if path else {}
    if path and isinstance(files := table.get("grid"), dict):
        named = {key: text for key, text in files.items() if text and isinstance(text, str)}
        files |= {key: str(path.parent.absolute() / text) for key, text in named.items()}
    for section, values in overrides.items():
        if isinstance(table.setdefault(section, {}), dict):
            table[section] |= values
    return validate_settings(table, str(path or "settings"))


def validate_settings(table: dict, origin: str = "settings") -> Settings:
    try:
        settings = Settings.model_validate(table)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(str(part) for part in fault["loc"])
        cause = "no such setting" if fault["type"] == "extra_forbidden" else fault["msg"]
        place = ": ".join(filter(None, [origin, key]))
        raise InputError(f"{place}: {cause.removeprefix('Value error, ')}") from None
    _ = settings.grid.contents  # so that a fault in those files is told at once
    return settings


def _read_toml(path: Path) -> dict:
    try:
        data = path.read_bytes()
        utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line}: not UTF-8 text; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
