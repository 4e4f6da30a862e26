"""A replay's records get their report here, replace earlier output, and are summed up."""

import shutil
from pathlib import Path

from modewatch.connectors.ranges import LONGEST_WHOLE_S, RangeSource
from modewatch.connectors.recording import Recording
from modewatch.console.charts import plotly_js
from modewatch.console.printing.progress import show_progress
from modewatch.console.printing.summary import print_contents, print_overview
from modewatch.console.printing.terminal import plain
from modewatch.console.report.contents import gather_contents
from modewatch.console.report.long.events import PLOTLY, EventPage, plan_pages
from modewatch.console.report.long.overview import Overview
from modewatch.console.report.long.page import render_long_report
from modewatch.console.report.page import describe_replacement, render_contents
from modewatch.console.report.tables import (
    EVENT_LIST,
    EVENT_PAGES,
    MODE_LIST,
    choose_name,
    write_event_list,
    write_mode_list,
)
from modewatch.pipelines.archives.history import write_history
from modewatch.pipelines.archives.output import (
    ALARMS,
    BANDS,
    MODES,
    read_alarms,
    read_lines,
    read_modes,
    read_statuses,
)
from modewatch.pipelines.archives.partial_output import PartialOutput
from modewatch.pipelines.host.workers import Workers
from modewatch.schemas.records import ModeRecord
from modewatch.schemas.settings import Settings

_REPORT = "report.html"


def publish_results(
    source: Recording | RangeSource, settings: Settings, output: PartialOutput, workers: Workers
) -> None:
    folder, out, names = output.folder, output.folder.parent, [MODES, ALARMS, BANDS]
    names += write_history(folder, out, settings)
    event_list, mode_list = (choose_name(name, out) for name in (EVENT_LIST, MODE_LIST))
    names += [event_list, mode_list]
    write_mode_list(read_lines(folder / MODES, ModeRecord), folder / mode_list)
    replaced = describe_replacement(out / _REPORT, source)
    if isinstance(source, Recording) and len(source.windows) <= LONGEST_WHOLE_S:
        windows = source.windows
        records = read_modes(folder, windows), read_alarms(folder), read_statuses(folder, windows)
        contents = gather_contents(source, *records, settings)
        (folder / event_list).write_bytes(write_event_list(contents.events).encode())
        (folder / _REPORT).write_bytes(render_contents(contents).encode())
        output.publish([*names, _REPORT])
        _remove_earlier_pages(out / EVENT_PAGES)
        print_contents(contents)
    else:
        overview = Overview.read(folder, source, settings)
        paged = _write_pages(list(plan_pages(overview, source, folder)), folder, workers)
        (folder / event_list).write_bytes(write_event_list(overview.events, paged).encode())
        (folder / _REPORT).write_bytes(render_long_report(overview, paged, event_list).encode())
        names += [EVENT_PAGES]
        output.publish([*names, _REPORT])
        print_overview(overview)
    print("\n" + plain(f"Wrote {', '.join(names)} and {out / _REPORT}"))
    if replaced:
        print(plain(f"{replaced} Give --out DIR to keep each recording's."))


def _write_pages(pages: list[EventPage], folder: Path, workers: Workers) -> set[int]:
    """Return the numbers of the events that got a page."""
    shutil.rmtree(folder / EVENT_PAGES, ignore_errors=True)
    (folder / EVENT_PAGES).mkdir()
    if pages:
        shutil.copyfile(plotly_js(), folder / EVENT_PAGES / PLOTLY)
    paged = set()
    with show_progress("Writing the events' pages", len(pages)) as advance:
        written = workers.map(EventPage.write, pages)
        for done, (page, has_samples) in enumerate(zip(pages, written, strict=True), 1):
            paged |= {page.number} if has_samples else set()
            advance(done)
    return paged


def _remove_earlier_pages(pages: Path) -> None:
    """They belong to the report that has been replaced. A user's own folder is left."""
    if pages.is_dir() and ((pages / PLOTLY).exists() or not any(pages.iterdir())):
        shutil.rmtree(pages)
