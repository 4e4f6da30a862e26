"""The overview of a long recording is put into one page, which needs no chart library."""

from functools import partial

from modewatch.console.report.long.hours import LEVEL_NAMES, lay_out_calendar, name_day
from modewatch.console.report.long.overview import Overview
from modewatch.console.report.tables import EVENT_LIST, name_page
from modewatch.console.report.templating import fill_template

_MOST_ROWS = 2000  # of PMUs, and of notices


def render_long_report(overview: Overview, paged: set[int], event_list: str = EVENT_LIST) -> str:
    """`paged` has the numbers of the events that have a page."""
    return fill_template(
        "long/page.html",
        overview,
        headline=overview.headline,
        calendar=lay_out_calendar(overview),
        level_names=LEVEL_NAMES,
        listed=overview.number_worst(),
        pages={number: name_page(number) for number in paged},
        event_list=event_list,
        name_day=partial(name_day, clock=overview.clock),
        quality=overview.list_quality(),
        notices=sorted(overview.tally.notices.values(), key=lambda notice: -notice.seconds),
        most_rows=_MOST_ROWS,
    )
