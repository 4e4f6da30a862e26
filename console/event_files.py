"""An event's Parquet file and report are made from its spool, by a process of low priority.

The report shows what the live monitor found, and so agrees with the event log.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from modewatch.connectors.clock_times import is_dated
from modewatch.connectors.events.event import digest_id, gather_events
from modewatch.connectors.events.spool import REPORT, SAMPLES, SPOOL, KeptWindow, read_spool
from modewatch.connectors.files import open_replacement
from modewatch.connectors.recording import Recording
from modewatch.console.wording import Clock
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Block, Feed, PmuConfiguration
from modewatch.schemas.settings import Settings

_REPORTED_SECTIONS = {
    *("input", "floors", "detection", "tracking", "alarms", "ambient", "bands"),
    *("grid", "known_modes", "signals", "limits", "exceptions"),
}


def make_in_process(folder: Path, settings: Settings) -> str:
    """Make the files in another process. Return why that failed, or an empty string."""
    # A pickle holds the grid's files as they were read, and they may have changed since.
    reported = pickle.dumps(Settings(**{n: getattr(settings, n) for n in _REPORTED_SECTIONS}))
    # A session or a console of its own puts it out of the reach of a Ctrl-C that is meant for us.
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        flags |= subprocess.BELOW_NORMAL_PRIORITY_CLASS
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, folder.absolute()],
            input=reported,  # which may be too long for a command line
            stdout=subprocess.PIPE,
            start_new_session=True,
            creationflags=flags,
        )
    except OSError as error:
        return error.strerror or str(error)
    if not done.returncode:
        return ""
    return (
        done.stdout.decode(errors="replace") or f"its process ended with status {done.returncode}"
    )


def make_event_files(folder: Path, settings: Settings) -> None:
    from modewatch.connectors.sample_file import write_sample_file
    from modewatch.console.report.basis import Excerpt
    from modewatch.console.report.contents import gather_contents
    from modewatch.console.report.page import render_contents
    from modewatch.console.report.statuses import StatusTally

    blocks, found = _gather(folder / SPOOL)
    if not blocks:
        return
    dated = is_dated(blocks[0].start_s)
    write_sample_file(blocks, dated, folder / SAMPLES)
    longest = {b.pmu: b for b in sorted(blocks, key=lambda block: block.values.shape[1])}
    zone = settings.input.time_zone
    recording = Recording(folder.name, tuple(longest.values()), dated, time_zone=zone)
    last = (status for status in found.statuses if status.time == found.statuses[-1].time)
    partial = any(folder.name.endswith(digest_id(own)) for s in last for own in s.open_alarms)
    summaries = StatusTally.of(found.statuses).summaries
    events = dict(enumerate(gather_events(found.alarms, summaries), 1))
    own = (n for n, event in events.items() if folder.name.endswith(digest_id(event.alarm_id)))
    excerpt = next((Excerpt(events, number, Clock.of(recording)) for number in own), None)
    records = found.modes, found.alarms, found.statuses
    page = render_contents(gather_contents(recording, *records, settings, excerpt), partial=partial)
    with open_replacement(folder / REPORT) as file:
        file.write(page.encode())


def _gather(spool: Path) -> tuple[list[Block], KeptWindow]:
    """Return a block for each configuration of each PMU, and all the records.

    The spool is read twice, so that the samples are in memory only once.
    """
    found, last = KeptWindow(Feed(0, 0, ())), None
    extents: dict[PmuConfiguration, range] = {}
    for kept in read_spool(spool):
        found.modes += kept.modes
        found.alarms += kept.alarms
        found.statuses += kept.statuses
        last = kept.feed.start
        for block in (block for block in kept.feed.blocks if block.values.size):
            source = PmuConfiguration(block.pmu, block.rate_hz, block.channels)
            first = extents[source].start if source in extents else block.first_frame
            extents[source] = range(first, block.end_frame)
    values = {s: np.full((len(s.channels), len(e)), np.nan) for s, e in extents.items()}
    for kept in read_spool(spool):
        for block in (block for block in kept.feed.blocks if block.values.size):
            source = PmuConfiguration(block.pmu, block.rate_hz, block.channels)
            first = extents[source].start
            values[source][:, block.first_frame - first : block.end_frame - first] = block.values
        if kept.feed.start == last:  # the recorder may have added more
            break
    return [Block(s.pmu, s.rate_hz, extents[s].start, s.channels, values[s]) for s in values], found


if __name__ == "__main__":
    with suppress(AttributeError):  # Windows has no such call
        os.nice(19)
    try:
        make_event_files(Path(sys.argv[1]), pickle.load(sys.stdin.buffer))
    except (InputError, OSError) as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(1)
