"""The ambient modes of a long span are put into words and a table here."""

from typing import TYPE_CHECKING

from modewatch.console.printing.summary import Summary
from modewatch.console.report.span import describe_fit
from modewatch.console.wording import format_amplitude
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.estimation.span.records import SpanRecords


def describe_metering(found: "SpanRecords", settings: Settings) -> str:
    ambient = settings.ambient
    return (
        f"{describe_fit(found, settings.estimate)}"
        f" It finds modes from {settings.detection.edge_hz:g} to {ambient.max_hz:g} Hz, with up to"
        f" {ambient.max_damping_pct:g}% damping."
    )


def summarise_metered(found: "SpanRecords") -> Summary:
    rows = []
    for mode in found.modes:
        top = mode.shape[0]
        rows.append(
            (
                f"{mode.frequency_hz:.4f} ± {mode.frequency_std_hz:.4f} {mode.name or ''}".strip(),
                f"{mode.damping_ratio_pct:.2f} ± {mode.damping_ratio_std_pct:.2f}",
                mode.kind,
                f"{format_amplitude(top.amplitude, top.unit)} at {top.pmu}, {top.channel}",
            )
        )
    return Summary(("Frequency, Hz", "Damping, %", "Kind", "Typical amplitude"), rows)
