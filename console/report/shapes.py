"""This section has compass plots, which show each signal's amplitude and phase in a mode."""

from collections import defaultdict
from typing import Any

from modewatch.console.report.contents import ModeHistory, ReportContents
from modewatch.console.wording import format_amplitude
from modewatch.schemas.records import ModeRecord, ShapeEntry

_COMPASSES = 6
_ARROWS = 200
_ROWS = 5


def describe(contents: ReportContents) -> dict[str, Any]:
    tracks = contents.featured
    return {
        "cards": cards_of([(track.label, track.peak) for track in tracks]),
        "is_ambient": any(track.first.kind == "ambient" for track in tracks),
        "passes_peak": any(map(_passes_peak, tracks)),
    }


def _passes_peak(track: ModeHistory) -> bool:
    """Tell whether its shape has a larger amplitude than its alarm's peak, which would puzzle."""
    if not (track.peak and track.event and (top := track.event.peak)):
        return False
    return any(e.unit == top.unit and e.amplitude > 1.01 * top.amplitude for e in track.peak.shape)


def cards_of(modes: list[tuple[str, ModeRecord | None]], units: int = 3) -> list[dict[str, Any]]:
    """Show every labelled mode in its strongest unit, then further units while there is room."""
    cards = []
    for order, (label, record) in enumerate(modes):
        if not record:
            continue
        by_unit = defaultdict(list)
        for entry in record.shape:
            by_unit[entry.unit].append(entry)
        # One arrow alone shows no shape.
        groups = [entries for entries in by_unit.values() if len(entries) > 1][:units]
        for nth, entries in enumerate(groups):
            card = {"mode": label, "order": order, "time": record.time}
            cards.append((nth > 0, card | compass(entries, order)))
    kept = [card for _, card in sorted(cards, key=lambda pair: pair[0])[:_COMPASSES]]
    return sorted(kept, key=lambda card: card["order"])


def compass(entries: list[ShapeEntry], order: int) -> dict[str, Any]:
    entries = sorted(entries, key=lambda entry: entry.amplitude, reverse=True)
    top = entries[0]
    phases_deg = [round(entry.phase_deg - top.phase_deg + 180) % 360 - 180 for entry in entries]
    # A signal in antiphase belongs in the table, even if it is weaker than all the others.
    opposed = next((i for i, phase in enumerate(phases_deg) if abs(phase) > 90), 0)
    listed = list(range(min(_ROWS, len(entries))))
    listed[-1] = max(listed[-1], opposed)
    arrows = [
        {
            "rank": i + 1,
            "pmu": entries[i].pmu,
            "channel": entries[i].channel,
            "amount": format_amplitude(entries[i].amplitude, top.unit),
            "share": round(entries[i].amplitude / (top.amplitude or 1), 3),
            "phase": phases_deg[i],
            "listed": i in listed,
        }
        for i in sorted({*range(min(_ARROWS, len(entries))), *listed})
    ]
    return {"unit": top.unit, "signals": len(entries), "chart": {"order": order, "arrows": arrows}}
