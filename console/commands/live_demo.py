"""`modewatch demo --live` shows the dashboard on a synthetic fleet."""

from msgspec import Struct

from modewatch.console.dashboard.server import serve_dashboard
from modewatch.console.stopping import stop_requests
from modewatch.console.wording import format_moment
from modewatch.pipelines import demo
from modewatch.schemas.records import AlarmRecord


def live_demo(port: int | None) -> None:
    with stop_requests() as stopping, demo.embedded_broker() as bootstrap:
        settings = demo.demo_settings(bootstrap)
        with serve_dashboard(settings, port=port) as url:
            print(
                f"The dashboard is at {url}\n\n"
                f"{len(settings.sites)} sites watch a synthetic fleet (broker: {bootstrap}).\n"
                f"An oscillation starts to grow after {demo.FIRST_SWING_S} s of data, and again"
                f" every {demo.EVERY_S} s.\n"
                "On a first run, data waits until the filters are compiled. Ctrl-C stops it.\n",
                flush=True,
            )
            demo.run_demo(settings, stopping, _tell)


def _tell(record: Struct) -> None:
    if isinstance(record, AlarmRecord) and record.state != "updated":
        line = f"{format_moment(record.time)}  {record.site:<7}{record.state:<8} {record.message}\n"
        print(line, end="", flush=True)  # in one piece, since each site has a thread
