"""Clocks, status words and changes of configuration."""

import numpy as np
import pytest
from msgspec.structs import replace
from synchrophasors import CONFIG, FIRST, SOC, STATION, Receiver, frame, frames, indexes, values

from modewatch.connectors.c37118 import decoder, names
from modewatch.connectors.c37118.config import Config, Station, encode_config
from modewatch.connectors.c37118.data import CONFIG_CHANGING, BlockCodec, data_frame
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.playback import as_devices
from modewatch.connectors.c37118.wire import FrameType, seal
from modewatch.connectors.intake.assembler import Assembler, Assembly
from modewatch.schemas.errors import InputError
from modewatch.schemas.samples import Block, Channel
from modewatch.schemas.settings import Settings

CFG = encode_config(CONFIG)
VOLTS = {"NORTH": 200_000, "SOUTH": 130_000, "EAST": 66_000}


def fleet(names):
    return Config(1, tuple(replace(STATION, name=name) for name in names.split()), 30)


def named(name, idcode):
    return Config(idcode, (replace(STATION, name=name),), 30)


def assembled(readings):
    assembler, closed = Assembler(Assembly(), Settings(), frozenset()), []
    for reading in readings:
        assembler.add(reading)
        closed += assembler.close()
    return closed


@pytest.mark.parametrize(
    ("stat", "quality", "clock_ok", "has_values"),
    [
        (0x0200, 0x04, True, True),  # modified; within 1 µs
        (0x2000, 0, False, True),
        (0x1000, 0, False, True),
        (0, 0x0F, False, True),
        (0, 0x0A, False, True),  # within a second
        (0x4000, 0, True, False),
        (0x8000, 0, True, False),
        (0xC000, 0, True, False),
    ],
)
def test_status_and_time_quality_are_judged_and_carried(stat, quality, clock_ok, has_values):
    [reading] = Receiver(CFG, frame(FIRST, stat=stat, quality=quality)).readings
    assert (reading.stat, reading.time_quality, reading.clock_ok) == (stat, quality, clock_ok)
    assert np.isfinite(values([reading])).tolist() == [[has_values] * 5]


def test_an_added_leap_second_is_left_out_and_a_deleted_one_is_a_gap():
    added = [
        *frames(60, quality=0x10),
        *frames(30, 30, quality=0x30),
        *frames(30, 60, quality=0x20),
    ]
    receiver = Receiver(CFG, *added)
    assert indexes(receiver.readings) == list(range(90)) and receiver.counters.leap_frames == 30
    assert all(reading.clock_ok for reading in receiver.readings)
    deleted = Receiver(CFG, *frames(30, quality=0x50), *frames(30, 60, quality=0x60))
    assert indexes(deleted.readings) == [*range(30), *range(60, 90)]


def test_frames_crowded_into_240_ms_are_reported_by_name_and_not_merged():
    receiver = Receiver(CFG, encode_config(named("GOOD", 2)))
    for second in range(8):
        for k, good in enumerate(frames(30, 30 * second, named("GOOD", 2))):
            receiver.feed(seal(FrameType.DATA, 1, SOC + second, 8000 * k, good[14:-2]), good)
    assert len(receiver.told) == 1 and "stamps of 'NORTH'" in receiver.told[0]
    assert not any(r.clock_ok for r in receiver.readings[30:] if r.source.pmu == "NORTH")
    closed = assembled(receiver.readings)
    verdicts = {(s.pmu, s.status) for c in closed for s in c.statuses}
    assert {("NORTH", "clock-fault"), ("GOOD", "good")} <= verdicts
    assert not {("NORTH", "good"), ("GOOD", "clock-fault")} & verdicts
    assert not any(b.channels for c in closed[1:] for b in c.feed.blocks if b.pmu == "NORTH")


def test_a_clock_that_jumps_to_1970_and_2036_moves_nobody_else():
    devices = [named(name, idcode) for idcode, name in enumerate(["A", "B", "WILD"])]
    receiver = Receiver(*map(encode_config, devices))
    for k in range(30 * 20):
        wild = [FIRST, 0, 30 * 2_085_978_496, FIRST][k // 150] + k
        receiver.feed(
            frame(FIRST + k, devices[0]), frame(FIRST + k, devices[1]), frame(wild, devices[2])
        )
    closed = assembled(receiver.readings)
    assert [c.feed.start - SOC for c in closed] == list(range(18))
    faults = {s.pmu for c in closed for s in c.statuses if s.status != "good"}
    assert faults == {"WILD"}


def change(old, new, first, volts=VOLTS):
    """Return frames 0 to 8, of which 3 to 5 are flagged, and those from `first` are under `new`."""
    sent = []
    for k in range(9):
        config, stat = new if k >= first else old, CONFIG_CHANGING * (3 <= k < 6)
        blocks = [
            BlockCodec(s).encode([volts[s.name] + k, 0.5 + k / 100, 300, 0.2, 60, 0], stat)
            for s in config.stations
        ]
        sent.append(data_frame(config, FIRST + k, b"".join(blocks)))
    return sent


def volts_of(readings):
    return [(r.source.pmu, r.first_frame - FIRST, round(1e3 * values([r])[0, 1])) for r in readings]


@pytest.mark.parametrize(
    "names", ["SOUTH NORTH", "NORTH EAST", "NORTH", "NORTH SOUTH EAST"], ids=str.lower
)
@pytest.mark.parametrize("first", [3, 6], ids=["openPDC", "the standard"])
@pytest.mark.parametrize("arrives", [3, 4, 6, 8])
def test_no_station_gets_anothers_values_however_a_change_is_flagged(names, first, arrives):
    old, new = fleet("NORTH SOUTH"), fleet(names)
    sent = change(old, new, first)
    receiver = Receiver(encode_config(old), *sent[:arrives])
    assert receiver.decoder.wants_config == (arrives > 3)
    receiver.feed(encode_config(new), *sent[arrives:])
    assert volts_of(receiver.readings) == [
        (s.name, k, VOLTS[s.name] + k)
        for k in range(9)
        for s in (new if k >= first else old).stations
    ]
    assert not receiver.decoder.wants_config


def test_a_device_that_warns_first_is_asked_at_both_edges_of_its_flag():
    old, new = fleet("NORTH SOUTH"), fleet("SOUTH NORTH")
    sent = change(old, new, 6)
    receiver = Receiver(encode_config(old), *sent[:4], encode_config(old), *sent[4:6])
    assert len(receiver.readings) == 12 and not receiver.decoder.wants_config
    receiver.feed(sent[6])
    assert len(receiver.readings) == 12 and receiver.decoder.wants_config
    receiver.feed(encode_config(new), *sent[7:])
    assert all(volts == VOLTS[pmu] + k for pmu, k, volts in volts_of(receiver.readings))
    assert len(receiver.readings) == 18


def test_flagged_frames_are_dropped_if_the_values_cannot_show_whose_they_are():
    old, new = fleet("NORTH SOUTH"), fleet("SOUTH NORTH")
    sent = change(old, new, 3, {"NORTH": 200_000, "SOUTH": 200_000.5})
    receiver = Receiver(encode_config(old), *sent[:4], encode_config(new), *sent[4:])
    receiver.decoder.finish()
    assert indexes(receiver.readings)[::2] == [0, 1, 2, 6, 7, 8]
    assert receiver.counters.dropped_frames == 3


def test_frames_after_a_flag_are_not_read_if_no_configuration_follows():
    receiver = Receiver(CFG, *frames(2), *frames(3, 2, stat=CONFIG_CHANGING))
    receiver.decoder.finish()
    assert indexes(receiver.readings) == [0, 1] and receiver.told == [decoder.UNCONFIRMED]


def test_a_warning_that_changes_nothing_loses_nothing():
    sent = [*frames(2, stat=CONFIG_CHANGING), *frames(3, 2)]
    assert indexes(Receiver(CFG, *sent[:4], CFG, sent[4]).readings) == list(range(5))


def test_frames_wait_for_their_configuration_up_to_a_limit():
    sent = frames(30_000)
    receiver = Receiver(b"".join(sent), CFG)
    kept = decoder.MAX_HELD_BYTES // len(sent[0])
    assert indexes(receiver.readings) == list(range(30_000 - kept, 30_000))
    assert receiver.counters.dropped_frames == 30_000 - kept > 0


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (encode_config(replace(CONFIG, data_rate=-5)), "'NORTH': the rate is 0.2/s"),
        (encode_config(replace(CONFIG, data_rate=0)), "the rate is 0/s"),
        (encode_config(replace(CONFIG, time_base=0)), "TIME_BASE is 0"),
        (encode_config(replace(CONFIG, stations=())), "lists no PMU"),
        (seal(FrameType.CFG_2, 1, 0, 0, CFG[14:-9]), "length does not fit"),
        (encode_config(Config(1, (Station("A", 1, analogs=("x",) * 1000),), 30)), "1001 channels"),
    ],
    ids=range(6),
)
def test_an_unusable_configuration_is_named_and_ends_the_old_one(config, cause):
    receiver = Receiver(CFG, config, *frames(2))
    assert cause in receiver.told[0] and not receiver.readings
    assert receiver.counters.bad_configurations == 1


def test_a_device_cannot_make_up_streams_or_names_without_end(monkeypatch):
    monkeypatch.setattr(decoder, "MAX_CONFIG_BYTES", 10 * len(CFG[14:-2]))
    monkeypatch.setattr(names, "MAX_NAMES_PER_DEVICE", 20)
    streams = Receiver(*(encode_config(named(f"P{n}", n)) for n in range(30)))
    renames = Receiver(*(encode_config(named(f"P{n}", 1)) for n in range(30)))
    assert (streams.counters.configurations, renames.counters.configurations) == (10, 20)


def test_namesakes_keep_their_names_whoever_answers_first_after_a_restart(tmp_path):
    def start(*devices):
        given = Names(tmp_path / "names.json")
        return {d: given.of(CONFIG, d, "", "", lambda text: None)[0] for d in devices}

    assert start("a", "a") == {"a": "NORTH"} and not list(tmp_path.iterdir())
    first = start("a", "b", "c")
    assert first == {"a": "NORTH", "b": "NORTH (7)", "c": "NORTH (7) #2"}
    assert start("c", "b", "a") == first and start("b") == {"b": "NORTH (7)"}
    (tmp_path / "names.json").write_text("[]")
    with pytest.raises(InputError, match="not a file of PMU names"):
        start("a")


def test_namesakes_in_one_stream_are_told_apart_by_idcode():
    stations = STATION, replace(STATION, idcode=8), replace(STATION, name="")
    given = Names().of(Config(1, stations, 30), "", "", "west/", print)
    assert given == ["west/NORTH (7)", "west/NORTH (8)", "west/PMU 7"]


def test_a_frame_every_two_seconds_has_a_negative_data_rate():
    sent = 60 + np.arange(8.0)[None] / 64
    (device,) = as_devices([Block("A", 0.5, 50, (Channel("f", "frequency", "Hz"),), sent)])
    assert device.config.data_rate == -2
    data = [device.frame(index, shift_s=1000) for index in device.frames]
    assert [int.from_bytes(frame[6:10]) for frame in data] == list(range(1100, 1116, 2))
    readings = Receiver(device.config_frame, *data).readings
    assert [(r.source.rate_hz, r.first_frame, r.clock_ok) for r in readings] == [
        (0.5, index, True) for index in range(550, 558)
    ]
    assert [r.block().values[0, 0] for r in readings] == sent[0].tolist()
