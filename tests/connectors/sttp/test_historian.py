"""`replay sttp://`, against a stand-in: sttpapi's publisher, taught to serve the past."""

import json
import time

import numpy as np
import pytest
from direct import monitor
from publishers import START_S, Grid, Publisher, fleet, make_measurements, serve_past, ticks_of
from sttp.transport.constants import ServerCommand, ServerResponse

from modewatch.connectors import ranges
from modewatch.connectors.sttp.historian import open_historian
from modewatch.console.replaying import Placement, replay_to_folder
from modewatch.estimation.simulation import Event
from modewatch.schemas.errors import InputError, ServiceError
from modewatch.schemas.settings import Settings

QUICK = Settings(gateway={"first_retry_s": 0.01})
BLOCKS = fleet(2, 10)


def span(start_s, end_s):
    return str(START_S + start_s), str(START_S + end_s)


def read(publisher, start_s, end_s, settings=QUICK):
    historian = open_historian(publisher.address, *span(start_s, end_s), settings)
    return historian.take(historian.windows).read(settings.input)


@pytest.mark.parametrize("in_pieces", [False, True])
def test_the_past_gives_the_alarm_of_the_recording(in_pieces, tmp_path, monkeypatch):
    blocks = fleet(2, 100, "power", events=(Event(0.8, 0.0, start_s=30, end_s=60),))
    wanted = monitor(blocks).alarms
    if in_pieces:
        monkeypatch.setattr(ranges, "PIECE_VALUES", 25 * 2 * 2 * 30)
    times = "2024-03-18T09:00Z", "2024-03-18T10:01:40+01:00"
    with Publisher(Grid.of(blocks)) as publisher:
        replay_to_folder([publisher.address], tmp_path, Settings(), times, Placement(workers=1))
    found = list(map(json.loads, (tmp_path / "alarms.jsonl").read_text().splitlines()))
    assert [(a["state"], a["time"]) for a in found] == [(a.state, a.time) for a in wanted]
    assert found[0]["frequency_hz"] == pytest.approx(wanted[0].frequency_hz, abs=1e-3)
    assert (tmp_path / "report.html").exists() and list(tmp_path.glob("history*"))
    asked = [(start - START_S, stop - START_S) for start, stop in publisher.requests]
    if in_pieces:
        assert asked[1:5] == [(0, 25), (25, 50), (50, 75), (75, 100)]
        assert len(list(tmp_path.glob("event-pages/*.html"))) == 1
    else:
        assert asked[1:] == [(0, 100)]


def test_a_historian_may_send_one_signal_after_another_and_say_too_soon_that_it_is_done():
    def by_signal(connection, start_s, stop_s):
        first, *others = zip(*grid.list_frames(start_s, stop_s), strict=True)
        connection.publish_measurements(make_measurements(first))
        rest = make_measurements(one for series in others for one in series)
        connection.send_response(ServerResponse.PROCESSINGCOMPLETE, ServerCommand.SUBSCRIBE)
        connection.publish_measurements(rest)

    with Publisher(grid := Grid.of(BLOCKS), by_signal) as publisher:
        recording = read(publisher, 2, 8)
    for got, whole in zip(recording.blocks, BLOCKS, strict=True):
        assert (got.pmu, got.start_s) == (whole.pmu, START_S + 2)
        np.testing.assert_allclose(got.values, whole.values[:, 60:240], rtol=1e-7)


def test_a_pmu_with_no_data_stays_in_the_fleet_and_is_named():
    grid = Grid.of(BLOCKS)
    grid.add_signal("DEAD", "FREQ")
    with Publisher(grid) as publisher:
        historian = open_historian(publisher.address, *span(0, 5), QUICK)
        recording = historian.take(historian.windows).read(QUICK.input)
    assert {pmu.pmu for pmu in historian.fleet} == {"DEAD", "PMU-001", "PMU-002"}
    assert recording.warnings == ("For some or all of the time, 'DEAD' had no data.",)


def test_a_piece_that_is_cut_short_is_read_again():
    def cut_once(connection, start_s, stop_s):
        if len(publisher.requests) != 2:
            return serve_past(connection, start_s, stop_s)
        connection.publish_measurements(make_measurements(next(grid.list_frames())))
        return connection.stop()

    with Publisher(grid := Grid.of(BLOCKS), cut_once) as publisher:
        recording = read(publisher, 0, 10)
    assert len(publisher.requests) == 3
    np.testing.assert_allclose(recording.blocks[0].values, BLOCKS[0].values, rtol=1e-7)


def test_live_data_is_never_taken_for_the_past():
    def ignore(connection, *_):
        now = ticks_of(30 * int(time.time()))
        connection.publish_measurements(make_measurements([(grid.guids[0], now, 0, 60.0)]))

    with (
        Publisher(grid := Grid.of(BLOCKS), ignore) as publisher,
        pytest.raises(InputError, match="09:00:05 UTC and sent data of another time"),
    ):
        read(publisher, 0, 10)


def test_a_past_that_never_ends_is_not_taken_as_whole():
    def stall(connection, *_):
        connection.publish_measurements(make_measurements(next(grid.list_frames())))

    hasty = Settings(gateway={"first_retry_s": 0.01, "silence_s": 1})
    with (
        Publisher(grid := Grid.of(BLOCKS), stall) as publisher,
        pytest.raises(ServiceError, match="did not say that the past was sent"),
    ):
        read(publisher, 0, 10, hasty)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ((None, "2024-03-18"), "give --start and --end"),
        (("0", "60"), "with dates"),
        (span(10, 5), "must be after --start"),
        (("2024-03-18", "2200-01-01"), "in the past"),
        (("2020-03-18", "2024-03-18"), "at most 366 days"),
        (span(100, 110), "has no data in that span"),
    ],
)
def test_a_span_that_cannot_be_replayed_is_refused(times, expected, tmp_path):
    with Publisher(Grid.of(BLOCKS)) as publisher, pytest.raises(InputError, match=expected):
        replay_to_folder([publisher.address], tmp_path, Settings(), times, Placement(workers=1))
