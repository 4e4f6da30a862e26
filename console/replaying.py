"""A replay is led from its files to its output here, and says what it is doing.

Beam and the maths are imported late, so that bad input is refused at once.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from modewatch.connectors.archive.listing import ListedFile, list_archive
from modewatch.connectors.archive.pieces import Archive, arrange_archive
from modewatch.connectors.clock_times import choose_windows, cut_recording, parse_time
from modewatch.connectors.ranges import count_piece_s, list_pieces
from modewatch.connectors.recording import Recording, RecordingOutline
from modewatch.connectors.recordings import read_recording
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.storage import is_historian, is_url
from modewatch.console.mismatches import note_mismatches
from modewatch.console.printing.progress import show_progress
from modewatch.console.printing.summary import print_recording, print_warnings
from modewatch.console.printing.terminal import say
from modewatch.console.publishing import publish_results
from modewatch.console.wording import Clock
from modewatch.pipelines.archives.opening import find_fleet, is_small, read_whole, survey_files
from modewatch.pipelines.archives.partial_output import (
    PartialOutput,
    Task,
    describe_reading,
    digest,
    open_partial_output,
)
from modewatch.pipelines.archives.segments import Segment
from modewatch.pipelines.host.workers import Workers, count_cores, open_workers
from modewatch.schemas.checkpoint import ReplayState
from modewatch.schemas.errors import DryRun, InputError
from modewatch.schemas.settings import Settings

if TYPE_CHECKING:
    from modewatch.connectors.sttp.historian import Historian
    from modewatch.pipelines.beam.batch import BatchJobs
    from modewatch.pipelines.beam.runners import Runner

_ARCHIVE_BYTES = 16_000_000  # files that are smaller than this together are surveyed with no pool
_POOL_VALUES = 30_000_000  # with fewer, starting the workers takes longer than it saves

ReplaySource: TypeAlias = "Recording | Archive | Historian"
Times = tuple[str | None, str | None]  # the start and the end, as the user wrote them


class Placement(NamedTuple):
    """This says where a replay's work is done."""

    cluster: "Runner | None" = None
    workers: int | None = None
    scratch: str | None = None


def replay_to_folder(
    locations: list[str], out: Path, settings: Settings, times: Times, placement: Placement
) -> None:
    listed = _list_files(locations, log := Log())
    with open_partial_output(out, locations) as output, ExitStack() as stack:
        jobs = _open_jobs(stack, placement, output) if placement.cluster else None
        count = 1 if jobs else placement.workers or count_cores()
        workers = stack.enter_context(open_workers(count))
        source = _open_source(locations, listed, log, times, settings, jobs or workers, output)
        if isinstance(source, Recording) and not placement.workers and _is_brief(source):
            workers = Workers()

        output.begin(task := partial(_digest_task, source, listed, settings))
        _compile(stack, is_needed_at_once=bool(workers.processes))
        try:
            if isinstance(source, Recording) and _is_new_event(source, settings, output):
                jobs = jobs or _open_jobs(stack, placement, output)
                _replay_event(source, settings, jobs, output)
            else:
                _scan(source, settings, jobs or workers, output, task)
        except DryRun:
            say("The first job's graph is valid. Nothing was sent to the cluster.")
            return
        publish_results(add_accounts(source, output), settings, output, workers)


@contextmanager
def open_scratch_replay(
    locations: list[str], settings: Settings, times: Times, worker_count: int | None
) -> Iterator[tuple[ReplaySource, Workers, PartialOutput]]:
    """Open a recording for scans on this machine, whose records are dropped at the end."""
    listed = _list_files(locations, log := Log())
    with (
        TemporaryDirectory(prefix="modewatch-") as out,
        open_partial_output(Path(out), locations) as output,
        open_workers(worker_count or count_cores()) as workers,
        ExitStack() as stack,
    ):
        source = _open_source(locations, listed, log, times, settings, workers, output)
        if isinstance(source, Recording) and not worker_count and _is_brief(source):
            workers = Workers()
        output.begin(partial(_digest_task, source, listed, settings))
        _compile(stack, is_needed_at_once=bool(workers.processes))
        yield source, workers, output


def _open_source(
    locations: list[str],
    listed: list[ListedFile],
    log: Log,
    times: Times,
    settings: Settings,
    workers: "Workers | BatchJobs",
    output: PartialOutput,
) -> ReplaySource:
    source: ReplaySource
    if any(map(is_historian, locations)):
        source = _open_historian(locations, times, settings)
    elif _is_read_at_once(listed, settings, is_embedded=isinstance(workers, Workers)):
        whole = read_recording(list(map(Path, locations)), settings.input)
        source = cut_recording(whole, *_parse_times(times, whole))
    else:
        source = _open_archive(locations, listed, log, times, settings, workers, output)
    source = note_mismatches(source, settings)
    print_recording(source)
    return source


def _list_files(locations: list[str], log: Log) -> list[ListedFile]:
    return [] if any(map(is_historian, locations)) else list_archive(locations, log)


def _open_historian(locations: list[str], times: Times, settings: Settings) -> ReplaySource:
    """A span that is one piece is read at once, and gets the report of an event."""
    from modewatch.connectors.sttp.historian import open_historian

    if len(locations) > 1:
        raise InputError("give one historian's address, and no files beside it")
    if settings.input.rate_hz or settings.input.channels:
        raise InputError("--rate and --channels are for files; choose signals with ?filter=")
    historian = open_historian(locations[0], *times, settings)
    if len(historian.windows) > count_piece_s(historian):
        return historian
    if not (recording := historian.whole.read(settings.input)).blocks:
        raise InputError(f"{historian.name} has no data in that span")
    return recording


def _is_read_at_once(listed: list[ListedFile], settings: Settings, is_embedded: bool) -> bool:
    is_local = is_embedded and not any(is_url(file.location) for file in listed)
    if len(listed) > 1 and settings.input.rate_hz and not is_local:
        raise InputError(
            "--rate rebuilds one clock through all of the files, so they must be on this machine"
            " and replayed by the embedded runner"
        )
    return is_local and bool(len(listed) <= 1 or settings.input.rate_hz)


def _parse_times(times: Times, recording: RecordingOutline) -> list[float | None]:
    return [None if text is None else parse_time(text, recording) for text in times]


def _is_brief(recording: Recording) -> bool:
    return sum(block.values.size for block in recording.blocks) < _POOL_VALUES


def _open_jobs(stack: ExitStack, placement: Placement, output: PartialOutput) -> "BatchJobs":
    from modewatch.pipelines.beam.batch import open_jobs
    from modewatch.pipelines.beam.runners import EMBEDDED

    scratch = placement.scratch or str(output.scratch)
    return stack.enter_context(open_jobs(placement.cluster or EMBEDDED, scratch))


def _compile(stack: ExitStack, is_needed_at_once: bool) -> None:
    """Several workers need the kernels at once, or each would compile them all."""
    from modewatch.estimation.monitor.warm_up import is_compiled, warm_up
    from modewatch.pipelines.compiling import compile_alongside

    if not is_compiled():
        say("Compiling the filters for this machine. This is done once.")
        if count_cores() > 1:
            stack.enter_context(compile_alongside())
        if is_needed_at_once:
            warm_up()


def _open_archive(
    locations: list[str],
    listed: list[ListedFile],
    log: Log,
    times: Times,
    settings: Settings,
    workers: "Workers | BatchJobs",
    output: PartialOutput,
) -> Recording | Archive:
    """A cluster reads the files itself, unless they turn out to hold only an event."""
    from modewatch.pipelines.replay import is_event

    is_local = isinstance(workers, Workers)
    if not isinstance(workers, Workers) and workers.runner.is_dry_run:
        listed, workers = listed[:1], Workers()
    elif sum(file.size_bytes for file in listed) < _ARCHIVE_BYTES:
        workers = Workers()
    with show_progress("Checking the files", len(listed)) as advance:
        survey = survey_files(listed, settings.input, workers, output, advance)
    archive = arrange_archive(locations, survey, settings.input, log)
    archive = replace(archive, windows=choose_windows(archive, *_parse_times(times, archive)))
    fits = is_small(archive, settings.input)
    if not (fits and is_local):
        archive = find_fleet(archive, settings.input, workers)
    if fits and (is_local or is_event(archive, settings)):
        return read_whole(archive, settings.input)
    return archive


def _is_new_event(recording: Recording, settings: Settings, output: PartialOutput) -> bool:
    from modewatch.pipelines.replay import is_event

    return is_event(recording, settings) and not output.is_resumable


def _replay_event(
    recording: Recording, settings: Settings, jobs: "BatchJobs", output: PartialOutput
) -> None:
    from modewatch.pipelines.beam.event import replay_event

    say(f"Replaying through the Beam monitor, on the {jobs.runner.name} runner.")
    output.write(Segment(recording.windows, replay_event(recording, settings, jobs)))


def _scan(
    source: ReplaySource,
    settings: Settings,
    workers: "Workers | BatchJobs",
    output: PartialOutput,
    task: Task,
) -> None:
    from modewatch.pipelines.archives.scan import list_remaining, plan_scan, scan

    state = output.progress.state
    pieces = list_remaining(source, plan := plan_scan(source, settings, state))
    if isinstance(workers, Workers):
        where = f"{workers.count} processes" if workers.processes else "one process"
        say(f"Scanning with the monitor's plain functions, in {where}.")
        segments = scan(pieces, plan, state, workers)
    else:
        from modewatch.pipelines.beam.archive import scan_on_cluster

        say(f"Scanning with the monitor's plain functions, in Beam jobs on {workers.runner.name}.")
        segments = scan_on_cluster(pieces, plan, state, workers)
    if state.window is not None:
        say(f"Going on from {Clock.of(source).full(state.window)}, where a run stopped.")

    total = sum(len(piece.windows) for piece in list_pieces(source, settings.input.max_gap_s))
    done = total - sum(len(windows) for piece in pieces for windows in plan.list_segments(piece))
    try:
        with show_progress("Replaying", total, done) as advance:
            for segment in segments:
                output.write(segment)
                advance(done := done + len(segment.windows))
                if segment.state and (done < total or output.is_resumable):
                    output.save(segment.state, task)
    except KeyboardInterrupt:
        if output.is_resumable:
            say("Interrupted. The same command goes on from here.")
        raise


def _digest_task(
    source: ReplaySource, listed: list[ListedFile], settings: Settings, state: ReplayState
) -> str:
    """An archive's later files may be added, mended or removed without a new start."""
    assert state.window is not None
    past = range(source.windows.start, min(state.window, source.windows.stop))
    if isinstance(source, Archive):
        listed = [file.listed for file in source.take(past).files]
    monitoring = settings.model_dump_json(exclude_defaults=True, exclude={"input"})
    if settings.grid.terminals or settings.grid.model:
        terminals, model = settings.grid.contents
        monitoring += f"{terminals} {model and model.digest}"
    return digest(past, listed, source.fleet, monitoring, describe_reading(settings.input))


def add_accounts(source: ReplaySource, output: PartialOutput) -> ReplaySource:
    """Add what came to light as the pieces were read, and print any new warnings."""
    found = output.progress
    print_warnings(warnings := [text for text in found.warnings if text not in source.warnings])
    return replace(
        source,
        notes=tuple(dict.fromkeys([*source.notes, *warnings, *found.notes])),
        warnings=(*source.warnings, *warnings),
        damaged=tuple(dict.fromkeys([*source.damaged, *found.damaged])),
    )
