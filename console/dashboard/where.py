"""This panel shows where an oscillation is large, and where its source is."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from modewatch.connectors.status.latest import Latest
from modewatch.console.dashboard.modes import Focus, is_opposed
from modewatch.console.dashboard.placement import find_coordinates, project
from modewatch.console.wording import format_amplitude
from modewatch.schemas.records import AlarmRecord, ShapeEntry, Source
from modewatch.schemas.substations import GridDescription, describe_grid, line_of

_ROWS = 7


def rank_places(focus: Focus, grid: GridDescription) -> list[dict[str, Any]]:
    """List the PMUs with the largest amplitudes. The source and the far side always have a row."""
    ranked, (source, side) = _list_largest(focus), _find_source(focus)
    if not ranked:
        return []
    top, reference = ranked[0], _choose_reference(ranked)
    opposed = (e.pmu for e in ranked if is_opposed(e, top) and e.amplitude >= top.amplitude / 10)
    needed = {source, next(opposed, None)}
    kept = sorted(range(len(ranked)), key=lambda nth: ranked[nth].pmu not in needed)[:_ROWS]
    rows = [
        {
            "rank": nth + 1,
            "pmu": ranked[nth].pmu,
            "name": grid.name_terminal(ranked[nth].pmu, line_of(ranked[nth].channel)),
            "amount": format_amplitude(ranked[nth].amplitude, top.unit),
            "share": round(ranked[nth].amplitude / (top.amplitude or 1), 2),
            "opposed": is_opposed(ranked[nth], reference),
            "source": side if ranked[nth].pmu == source else "",
        }
        for nth in sorted(kept)
    ]
    if source and not any(row["source"] for row in rows):
        blank = {"rank": "", "amount": "", "share": 0, "opposed": False}
        rows[_ROWS - 1 :] = [
            blank | {"pmu": source, "name": grid.name_terminal(source), "source": side}
        ]
    return rows


def draw_map(latest: Latest, focus: Focus) -> list[dict[str, Any]] | None:
    """Return a mark for each place that has coordinates, with its largest amplitude and lines."""
    coordinates = find_coordinates(latest.settings, latest.coordinates)
    grid = describe_grid(latest.settings)
    places = {}
    for pmu, node in latest.nodes.items():
        if name := next(
            (n for n in (pmu, grid.substation_of(pmu), node.node) if n in coordinates), None
        ):
            places[pmu] = name
    if not places:
        return None
    stations = {end: end for line in grid.list_lines() for end in line if end in coordinates}
    stations |= {grid.substation_of(pmu): name for pmu, name in places.items()}
    names = sorted({*places.values(), *stations.values()})
    marks: dict[str, dict[str, Any]] = {
        name: {"name": name, "x": round(x, 4), "y": round(y, 4), "share": 0, "watched": False}
        for name, (x, y) in zip(names, project([coordinates[n] for n in names]), strict=True)
    }
    stale = {site: latest.fault_of(site) for site in {n.site for n in latest.nodes.values()}}
    for pmu, name in places.items():
        status = latest.pmus.get(pmu)
        heard = not stale[latest.nodes[pmu].site] and latest.is_current(latest.nodes[pmu])
        marks[name]["watched"] |= heard and (not status or status.status in ("good", "gappy"))
    ranked = _list_largest(focus)
    if ranked:
        reference = _choose_reference(ranked)
        for entry in (entry for entry in ranked[::-1] if entry.pmu in places):
            share = round(entry.amplitude / (ranked[0].amplitude or 1), 2)
            marks[places[entry.pmu]] |= {"share": share, "opposed": is_opposed(entry, reference)}
        most_entries = latest.settings.tracking.max_shape_entries
        if focus.mode and focus.mode.is_live and (cut := focus.mode.find_cut(most_entries)):
            for mark in (mark for mark in marks.values() if not mark["share"]):
                mark["under"] = format_amplitude(cut, reference.unit)
    alarm, (source, side) = _find_alarm(focus), _find_source(focus)
    location = alarm.location if alarm else None
    if location and location.level == "substation" and location.candidates[0].name in stations:
        marks[stations[location.candidates[0].name]]["source"] = "at"
    elif source in places:
        marks[places[source]]["source"] = side
        if location and location.level == "unit":
            marks[places[source]]["unit"] = location.description
    for start, end, share in _list_lines(grid, stations, alarm.sources if alarm else ()):
        marks[start].setdefault("lines", []).append({"to": end, "energy": share})
    return list(marks.values())


def _list_lines(
    grid: GridDescription, marks: Mapping[str, str], sources: Sequence[Source]
) -> Iterator[tuple[str, str, float]]:
    """Yield the marks at each line's ends, and any share of the energy that goes that way."""
    lines = {frozenset(ends): (*ends, 0.0) for ends in grid.list_lines()}
    for source in sources[::-1]:
        far_end = grid.find_terminal(source.pmu, line_of(source.channel)).far_end
        near = grid.substation_of(source.pmu)
        far = far_end if far_end in marks else grid.substation_of(far_end)
        start, end = (near, far) if source.side == "at" else (far, near)
        lines[frozenset((near, far))] = start, end, round(source.share, 2)
    for start, end, share in lines.values():
        if start != end and start in marks and end in marks:
            yield marks[start], marks[end], share


def _list_largest(focus: Focus) -> Sequence[ShapeEntry]:
    """Return each PMU's largest signal, largest first."""
    entries = (focus.mode and focus.mode.is_live and focus.mode.placed) or focus.entries
    largest: dict[str, ShapeEntry] = {}
    for entry in entries:
        largest.setdefault(entry.pmu, entry)
    return list(largest.values())


def _find_alarm(focus: Focus) -> AlarmRecord | None:
    return focus.event.lead.published if focus.event and focus.event.is_open else None


def _find_source(focus: Focus) -> tuple[str, str]:
    """Return the PMU and side that the energy points to, unless a model has answered instead."""
    alarm = _find_alarm(focus)
    if not (alarm and alarm.sources) or (alarm.location and alarm.location.basis == "model"):
        return "", ""
    return alarm.sources[0].pmu, alarm.sources[0].side


def _choose_reference(ranked: Sequence[ShapeEntry]) -> ShapeEntry:
    """The largest may change sides from one window to the next, but the colours may not."""
    return min((e for e in ranked if 2 * e.amplitude >= ranked[0].amplitude), key=lambda e: e.pmu)
