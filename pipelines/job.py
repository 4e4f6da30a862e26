"""This module starts the live pipeline where it left off, and stays with it until it ends."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace
from threading import Thread
from typing import Any

from modewatch.connectors.kafka.client import ensure_topics
from modewatch.connectors.kafka.errors import ServiceError
from modewatch.connectors.kafka.outlet import Outlet
from modewatch.connectors.kafka.saved import Resumption, find_resumption, state_topic_config
from modewatch.estimation.graph import build_graph
from modewatch.pipelines import dataflow
from modewatch.pipelines.live import build_live, warm_up_once
from modewatch.pipelines.preparation import fresh_intake, prepare
from modewatch.pipelines.runners import Runner
from modewatch.schemas.checkpoint import Checkpoint, Snapshot
from modewatch.schemas.errors import InputError
from modewatch.schemas.packing import pack
from modewatch.schemas.settings import Settings
from modewatch.transforms.kafka_source import stop_requested

_log = logging.getLogger(__name__)
_CANCEL_S = 15


def run_live(
    settings: Settings,
    runner: Runner,
    span: tuple[int, int] | None = None,
    fresh: bool = False,
    stopping: Callable[[], bool] = lambda: False,
    say: Callable[[str], None] = _log.info,
) -> None:
    """Run the live job until `stopping()`, or to the end of a past `span` of windows.

    A job whose workers are in this process then drains, or is cancelled. Any other is left running.
    """
    if span and "savepoint_path" in runner.options:
        raise InputError("a past range starts anew, so it takes no --savepoint")
    build_graph((), settings.graph)  # a mistake in it should be told first
    prepare(settings, runner.check_reachable)
    if runner.hosts_workers:
        warm_up_once()
    start = _make_fresh_start(settings, span) if span else _load_or_make_start(settings, fresh)
    restored = "savepoint_path" in runner.options or "--update" in runner.flags
    if start.checkpoint.window is not None and not restored:
        say(f"Resuming from the state saved at {start.checkpoint.window} s.")
    if span and runner.name != "dataflow":  # Flink keeps a finished source alive, to checkpoint
        runner = replace(runner, options={**runner.options, "shutdown_sources_after_idle_ms": "0"})
    pipeline = build_live(settings, runner, start, saving=not span)
    if runner.name == "dataflow":
        say(dataflow.submit(pipeline))
        return
    try:
        ended = _watch_for_end(result := pipeline.run())
        say(f"Running on {runner.name}: {settings.topics.samples} to {settings.topics.alarms}.")
        while not wait([ended], timeout=0.1).done:
            if stopping() and not runner.hosts_workers:
                say(f"The job goes on running on {runner.name}.")
                return
            if stopping() and not runner.drains:
                # This only ends Beam's wait. Flink fails the job once its workers stay away.
                result.cancel()
                wait([ended], timeout=_CANCEL_S)
                say("Stopped. The next run resumes from the saved state.")
                return
            if stopping():
                stop_requested.set()
        ended.result()
    except Exception as error:
        cause = [line for line in str(error).splitlines() if line.strip()] or [repr(error)]
        raise ServiceError(f"the job failed on {runner.name}: {cause[-1]}") from error
    say("Stopped; every closed window was published.")


def _watch_for_end(result: Any) -> Future:
    """Return a future of the job's end, which a daemon thread waits for.

    Beam can only wait by blocking, and that must not keep the process alive.
    """
    ended: Future = Future()
    logging.root.addFilter(_is_not_a_job_error)

    def watch() -> None:
        try:
            ended.set_result(result.wait_until_finish())
        except Exception as error:
            ended.set_exception(error)

    Thread(target=watch, daemon=True).start()
    return ended


def _is_not_a_job_error(record: logging.LogRecord) -> bool:
    """Filter out Beam's log of a job's failure, since it then raises the failure too."""
    return record.funcName != "read_messages" or record.levelno < logging.ERROR


def _make_fresh_start(settings: Settings, span: tuple[int, int] | None = None) -> Resumption:
    return Resumption(Checkpoint(None), pack(fresh_intake(settings, span)), frozenset())


def _load_or_make_start(settings: Settings, fresh: bool) -> Resumption:
    config = state_topic_config(len(settings.graph.pmus))
    ensure_topics(settings.kafka, [settings.topics.state], config=config)
    if not fresh and (saved := find_resumption(settings)):
        return saved
    start, outlet = _make_fresh_start(settings), Outlet(settings)
    outlet.send(Snapshot("intake", "", None, start.intake))
    outlet.flush()
    return start
