"""These functions do in Python what the commands `inspect`, `replay` and `estimate` do.

Each imports what it needs when it is called, so that reading loads neither numba nor Beam.
"""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from modewatch.advice import reword_errors, warn_caller
from modewatch.connectors.clock_times import cut_recording, parse_time
from modewatch.connectors.recording import Recording
from modewatch.connectors.recordings import Source, read_recording
from modewatch.console.mismatches import note_mismatches
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings, load_settings, validate_settings
from modewatch.schemas.settings.estimate import Method, Topology, Weights

if TYPE_CHECKING:
    from modewatch.comparisons import ComparisonResult
    from modewatch.results import EstimateResult, ReplayResult

Data: TypeAlias = Recording | Source | Iterable[Source]
SettingsSource: TypeAlias = Settings | Mapping[str, Any] | str | os.PathLike[str] | None
Time: TypeAlias = float | str | datetime | timedelta | np.datetime64 | None


def read(
    data: Data,
    *,
    rate_hz: float | None = None,
    channels: str | Sequence[str] | None = None,
    names: Iterable[str] | None = None,
    name: str | None = None,
    settings: SettingsSource = None,
) -> Recording:
    """Read data as one recording, without changing it.

    Args:
        data: A file or folder; a pandas or Polars frame, or an Arrow table, with its times in a
            column or the index; a list of those; a numpy array; or a Recording.
        rate_hz: The frames a second. Data with no times needs it, and other data has its clock
            rebuilt as the first time plus row / rate_hz.
        channels: Glob patterns for the columns to read.
        names: The headers of an array's channels, such as "Elm frequency [Hz]". Without them the
            array's longer axis is time.
        name: The recording's name, which is also the PMU of a table's columns that name none.
        settings: A Settings, a dict of its sections, or the path of a TOML file.

    Raises:
        InputError: The data or the settings cannot be used. Mere doubts are InputWarnings.
    """
    recording, _ = _prepare(data, rate_hz, channels, names, name, settings)
    warn_caller(recording.warnings)
    return recording


def replay(
    data: Data,
    *,
    start: Time = None,
    end: Time = None,
    rate_hz: float | None = None,
    channels: str | Sequence[str] | None = None,
    names: Iterable[str] | None = None,
    name: str | None = None,
    settings: SettingsSource = None,
) -> "ReplayResult":
    """Run the monitor over data, and return its modes and alarms.

    `start` and `end` keep only a part, and are given as to `estimate`. The rest are `read`'s.
    """
    recording, resolved = _prepare(data, rate_hz, channels, names, name, settings)
    recording = cut_recording(recording, *(convert_to_seconds(t, recording) for t in (start, end)))
    recording = note_mismatches(recording, resolved)
    warn_caller(recording.warnings)

    from modewatch.pipelines.replay import replay as replay_recording
    from modewatch.results import ReplayResult

    with reword_errors():
        records = replay_recording(recording, resolved)
    return ReplayResult(
        recording, resolved, records.modes, records.alarms, records.statuses, records.bands
    )


def estimate(
    data: Data,
    *,
    start: Time = None,
    end: Time = None,
    method: Method | None = None,
    graph: Topology | None = None,
    weights: Weights | None = None,
    rate_hz: float | None = None,
    channels: str | Sequence[str] | None = None,
    names: Iterable[str] | None = None,
    name: str | None = None,
    settings: SettingsSource = None,
) -> "EstimateResult":
    """Estimate the modes of one span of data. The arguments not listed here are `read`'s.

    Where an oscillation wanders, or the span crosses a disturbance, an InputWarning says so.

    Args:
        start: When the span starts, as seconds on the recording's clock or as a date and time.
            With neither this nor `end`, the span is that of the main event, or with no event
            the whole of a long recording.
        end: When it ends.
        method: The estimator. By default a long span with no event gets "ambient", the mode
            meter, and any other gets "cekf", the most accurate fit.
        graph: How the nodes of "dekf" and "dekf-r" are linked.
        weights: How those nodes weigh their neighbours.
    """
    from modewatch.estimation.span.choice import estimate_blocks
    from modewatch.results import EstimateResult

    chosen = combine_settings(
        settings, estimate={"method": method, "graph": graph, "weights": weights}
    )
    recording, chosen = _prepare(data, rate_hz, channels, names, name, chosen)
    recording = note_mismatches(recording, chosen)
    start_s, end_s = (convert_to_seconds(time, recording) for time in (start, end))
    with reword_errors():
        origin_s = recording.windows.start * recording.dated
        found = estimate_blocks(recording.blocks, start_s, end_s, chosen, origin_s)
    result = EstimateResult(recording, chosen, found.modes, found)
    warn_caller((*result.warnings, *found.notes))
    return result


def compare(
    a: "EstimateResult | Data",
    b: "EstimateResult | Data",
    *,
    same: Mapping[str, str] | None = None,
    **options: Any,
) -> "ComparisonResult":
    """Compare the modes of two recordings, such as a simulation and a measurement.

    Args:
        a: A result of `estimate`, or data that `estimate` takes.
        b: The other. Each difference is b less a.
        same: For PMUs whose names differ, a dict from the name in a to the name in b.
        options: Arguments of `estimate`, for whichever of a and b is data.
    """
    from modewatch.comparisons import ComparisonResult
    from modewatch.estimation.span.comparison import compare_spans
    from modewatch.results import EstimateResult

    if not isinstance(same, Mapping | None):
        raise InputError("same must be a dict from the names of PMUs in a to their names in b")
    if options and isinstance(a, EstimateResult) and isinstance(b, EstimateResult):
        raise InputError(f"both are estimated already; give {', '.join(options)} to estimate")
    first, second = (x if isinstance(x, EstimateResult) else estimate(x, **options) for x in (a, b))
    return ComparisonResult(first, second, compare_spans(first.span, second.span, same or {}))


def _prepare(
    data: Data,
    rate_hz: float | None,
    channels: str | Sequence[str] | None,
    names: Iterable[str] | None,
    name: str | None,
    source: SettingsSource,
) -> tuple[Recording, Settings]:
    settings = combine_settings(source, input={"rate_hz": rate_hz, "channels": channels})
    if not isinstance(data, Recording):
        with reword_errors():
            return read_recording(data, settings.input, name=name, names=names), settings
    if any(value is not None for value in (rate_hz, channels, names, name)):
        raise InputError(
            "a Recording has been read already; give rate_hz, channels, names and name to"
            " modewatch.read with the data itself"
        )
    zone = settings.input.time_zone
    return (data if zone in (None, data.time_zone) else replace(data, time_zone=zone)), settings


def combine_settings(source: SettingsSource, **sections: dict[str, object]) -> Settings:
    """Return the settings, with those keys of `sections` that are not None laid over them."""
    settings = _load(source)
    for section, keys in sections.items():
        if given := {key: value for key, value in keys.items() if value is not None}:
            values = getattr(settings, section).model_dump(exclude_unset=True) | given
            checked = getattr(load_settings(None, **{section: values}), section)
            settings = settings.model_copy(update={section: checked})
    return settings


def convert_to_seconds(time: Time, recording: Recording) -> float | None:
    """Return a time on the recording's clock. A date with no zone is in the zone of the data."""
    if time is None:
        return None
    try:
        value = unwrap_time(time)
        if isinstance(value, str):
            return parse_time(value, recording)
        if math.isfinite(value):
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"{time!r} is no time; give start and end as seconds, or as dates with times")


def unwrap_time(time: Any) -> float | str:
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, datetime):
        return time.isoformat()
    if isinstance(time, timedelta):
        return time.total_seconds()
    if isinstance(time, np.timedelta64):
        return float(time / np.timedelta64(1, "s"))
    return time if isinstance(time, str) else float(time)


def _load(source: SettingsSource) -> Settings:
    if source is None:
        return Settings()
    if isinstance(source, Settings):
        return source
    if isinstance(source, str | os.PathLike):
        return load_settings(Path(source))
    if not isinstance(source, Mapping):
        raise InputError(
            "settings must be Settings, a dict of its sections or the path of a TOML file,"
            f" not {type(source).__name__}"
        )
    return validate_settings(dict(source))
