"""`replay` and `estimate` return these results, which can be tabulated, shown, drawn and saved."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from modewatch import tables
from modewatch.connectors.files import open_replacement
from modewatch.connectors.recording import Recording
from modewatch.console.event_table import FlatEvent
from modewatch.console.printing import summary
from modewatch.console.report import energy, render_span_report, span
from modewatch.console.report.contents import ReportContents, gather_contents
from modewatch.console.report.page import render_contents
from modewatch.console.report.tables import FlatMode
from modewatch.console.report.verdict import Headline, compose_headline
from modewatch.estimation.span.records import SpanRecords
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import AlarmRecord, BandRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings
from modewatch.tables import tabulate
from modewatch.views import View, render_html, render_text

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, eq=False, repr=False)
class _Result(ABC):
    recording: Recording
    settings: Settings
    modes: list[ModeRecord]

    @cached_property
    def mode_table(self) -> pa.Table:
        """Return the mode records as an Arrow table, with a column for each field."""
        return tabulate(self.modes, ModeRecord)

    def table(self, name: str) -> pa.Table:
        """Return an Arrow table with no nested cells, fit for a DataFrame or a spreadsheet.

        Args:
            name: "modes" has a row for each mode record, and "shapes" for each signal in one.
                "signals" has every monitored sample, with the derived P and Q. "energy" has each
                line's dissipating energy against time, in MW·rad. A replay also has "events",
                "alarms" with a row for each alarm record, and "sources" for each source in one.
        """
        makers = self._list_tables()
        if not isinstance(name, str) or name not in makers:
            raise InputError(f"there is no table {name!r}; choose from {', '.join(makers)}")
        return makers[name]()

    def _list_tables(self) -> dict[str, Callable[[], pa.Table]]:
        return {
            "modes": lambda: tabulate(list(map(FlatMode.of, self.modes)), FlatMode),
            "shapes": lambda: tables.tabulate_shapes(self.modes),
            "signals": lambda: tables.tabulate_signals(self._contents),
            "energy": self._tabulate_energy,
        }

    @property
    def notes(self) -> tuple[str, ...]:
        """Return what was assumed, repaired or dropped in reading, a sentence each."""
        return self.recording.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return what casts doubt on this result, a sentence each."""
        return self.recording.warnings

    @property
    def verdict(self) -> str:
        """Return the report's headline, and what that does not cover."""
        return self._headline.with_limits

    @cached_property
    def _headline(self) -> Headline:
        return compose_headline(self._contents)

    def write_report(self, path: str | PathLike[str] = "report.html") -> Path:
        """Write the report as one offline page, and return its path. A folder gets report.html."""
        file = Path(path).expanduser()
        if file.is_dir():
            file /= "report.html"
        with open_replacement(file) as report:
            report.write(self._render_report().encode())
        return file

    def __repr__(self) -> str:
        return render_text(type(self).__name__, self._compose_view())

    def _repr_html_(self) -> str:
        return render_html(self._compose_view())

    @cached_property
    @abstractmethod
    def _contents(self) -> ReportContents: ...

    @abstractmethod
    def _tabulate_energy(self) -> pa.Table: ...

    @abstractmethod
    def _compose_view(self) -> View: ...

    @abstractmethod
    def _render_report(self) -> str: ...


@dataclass(frozen=True, eq=False, repr=False)
class ReplayResult(_Result):
    """This holds every record that the monitor gave for a recording, in order of time.

    An empty `alarm_table` is no all-clear: `verdict` and `statuses` say what could be judged.
    """

    alarms: list[AlarmRecord]
    statuses: list[NetworkStatus]
    bands: list[BandRecord]

    @cached_property
    def alarm_table(self) -> pa.Table:
        """Return the alarm records as an Arrow table, with a column for each field."""
        return tabulate(self.alarms, AlarmRecord)

    def plot(self) -> "Figure":
        """Draw the strongest signal, each mode's frequency and damping, and the verdicts."""
        from modewatch.plots import plot_replay

        return plot_replay(self._contents, self.verdict)

    @cached_property
    def _contents(self) -> ReportContents:
        return gather_contents(
            self.recording, self.modes, self.alarms, self.statuses, self.settings
        )

    def _list_tables(self) -> dict[str, Callable[[], pa.Table]]:
        return super()._list_tables() | {
            "events": lambda: tabulate(list(map(FlatEvent.of, self._contents.events)), FlatEvent),
            "alarms": lambda: tables.tabulate_alarms(self.alarms),
            "sources": lambda: tables.tabulate_sources(self.alarms),
        }

    def _tabulate_energy(self) -> pa.Table:
        events = (event for event in self._contents.events if event.kind == "oscillation")
        curves = ((e.alarm_id, c) for e in events for c in energy.trace_event(e, self._contents))
        return tables.tabulate_energy(curves, "alarm_id")

    def _compose_view(self) -> View:
        summaries = [
            summary.summarise_modes(self._contents),
            summary.summarise_ambient(self._contents),
            summary.summarise_events(self._contents),
            summary.summarise_exceptions(self._contents),
            summary.summarise_alarms(self._contents),
            summary.summarise_notices(self._contents),
        ]
        subject = summary.describe_recording(self.recording)
        return View(
            subject, self.verdict, summaries, self.warnings, self.notes, self._headline.facts
        )

    def _render_report(self) -> str:
        return render_contents(self._contents)


@dataclass(frozen=True, eq=False, repr=False)
class EstimateResult(_Result):
    """This holds the modes of one span, the largest first. No alarms are looked for.

    `span.selection` has the samples that were analysed, and `span.estimate` the fit as arrays.
    """

    span: SpanRecords

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return what casts doubt on this result, a sentence each."""
        return tuple(span.list_warnings(self.recording, self.span))

    def plot(self) -> "Figure":
        """Draw the fit over the signal in which each mode is strongest."""
        from modewatch.plots import plot_estimate

        return plot_estimate(self.span, self._contents, self._explain())

    @cached_property
    def _contents(self) -> ReportContents:
        return span.gather_span_contents(self.recording, self.span, self.settings)

    def _tabulate_energy(self) -> pa.Table:
        selection = self.span.selection
        windows = range(math.floor(selection.start_s), math.ceil(selection.end_s))
        curves = (
            (mode.mode_id, curve)
            for mode in self.modes
            for curve in energy.trace_lines(mode.frequency_hz, windows, self._contents)
        )
        return tables.tabulate_energy(curves, "mode_id")

    def _explain(self) -> str:
        fit = f" {span.describe_fit(self.span, self.settings.estimate)}" if self.modes else ""
        return " ".join([f"{self.verdict}{fit}", *self.span.notes, "No alarms were looked for."])

    def _compose_view(self) -> View:
        subject = f"{self.recording.name}: {span.describe_span(self.recording, self.span)}"
        remarks = ["± is one standard deviation."]
        modes = summary.Summary(span.list_headings(self.span), span.mode_rows(self.span), remarks)
        return View(subject, self._explain(), [modes], self.warnings, self.notes)

    def _render_report(self) -> str:
        return render_span_report(self.recording, self.span, self.settings)
