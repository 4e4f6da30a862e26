"""A publisher's bytes become frames, with no socket."""

import cmath
import gzip
import math
import random
import struct
import uuid
from xml.etree import ElementTree

import numpy as np
import pytest
from publishers import START_S, Grid, Listener, Sender, fleet, guid_of, response, ticks_of
from sttp.transport.constants import ServerCommand, ServerResponse, StateFlags

from modewatch.connectors.sttp import packets, wire
from modewatch.schemas.errors import InputError
from modewatch.schemas.pairing import pair_currents
from modewatch.schemas.samples import join_blocks

FIRST = 30 * START_S
CHANGED = response(ServerResponse.CONFIGURATIONCHANGED)
BLOCKS = fleet(2, 3)
GRID = Grid.of(BLOCKS)
FRAMES = list(GRID.list_frames())


def blocks_of(listener):
    by_pmu = {}
    for frames in listener.frames:
        by_pmu.setdefault(frames.source.pmu, []).append(frames.block())
    spans = {pmu: [b.first_frame for b in own] for pmu, own in by_pmu.items()}
    assert all(len(set(span)) == len(span) for span in spans.values()), "a frame came twice"
    return [join_blocks(by_pmu[p], range(min(s), max(s) + 1)) for p, s in sorted(spans.items())]


def assert_same(found, wanted):
    assert [(b.pmu, b.rate_hz, b.first_frame) for b in found] == [
        (b.pmu, b.rate_hz, b.first_frame) for b in wanted
    ]
    for got, want in zip(found, wanted, strict=True):
        assert [c.quantity for c in got.channels] == [c.quantity for c in want.channels]
        np.testing.assert_allclose(got.values, want.values, rtol=1e-7)


def hear(grid, frames, guids=None):
    sender = Sender(grid, guids)
    return Listener(sender.greet(), sender.packets(frames)).finish()


def steady(values, count=20):
    return [[(g, ticks_of(FIRST + k), 0, v) for g, v in values.items()] for k in range(count)]


def phasor(device, kind, number, z):
    parts = {"PHM": abs(z), "PHA": math.degrees(cmath.phase(z))}
    return {guid_of(device, kind + part, number): value for part, value in parts.items()}


def latest(listener):
    block = listener.frames[-1].block()
    return {c.name: value for c, (value,) in zip(block.channels, block.values, strict=True)}


def commands_of(listener):
    data, codes = bytes(listener.subscription.commands), []
    listener.subscription.commands.clear()
    while data:
        codes.append(data[4])
        data = data[4 + int.from_bytes(data[:4]) :]
    return codes


@pytest.mark.parametrize("size", [1, 777, 10**6])
def test_the_samples_come_back_however_the_bytes_are_split(size):
    sender = Sender(GRID)
    data = sender.greet() + sender.packets(FRAMES)
    listener = Listener(*(data[at : at + size] for at in range(0, len(data), size)))
    assert_same(blocks_of(listener), BLOCKS)
    assert listener.said == []


def test_compact_packets_give_the_same_samples_and_their_own_flags():
    sender, frames = Sender(GRID), [list(frame) for frame in FRAMES]
    frames[40][0] = (*frames[40][0][:2], 0x02, 61.0)
    data = (response(ServerResponse.DATAPACKET, sender.compact(frame)) for frame in frames)
    first, second = blocks_of(Listener(sender.greet(), sender.base_times(), *data))
    assert np.argwhere(np.isnan(first.values)).tolist() == [[0, 40]]
    assert_same([second], BLOCKS[1:])


def test_single_measurements_may_be_interleaved_and_out_of_order():
    rng = random.Random(1)
    delayed = [(k + rng.uniform(0, 10), one) for k, frame in enumerate(FRAMES) for one in frame]
    sender = Sender(GRID)
    listener = Listener(sender.greet())
    for at, one in sorted(delayed):
        listener.feed(sender.packets([[one]]), now=at / 30)
    assert_same(blocks_of(listener), BLOCKS)


def test_a_frame_waits_half_a_second_for_a_signal_and_does_not_come_twice():
    sender = Sender(GRID)
    late, *rest = FRAMES[30]
    listener = Listener(sender.greet(), sender.packets([*FRAMES[:30], rest]))
    assert len(listener.feed(b"", now=0.4).frames) == 61
    assert len(listener.feed(b"", now=0.6).frames) == 62
    listener.feed(sender.packets([FRAMES[31], [late], *FRAMES[32:]]), now=0.7).finish()
    assert np.argwhere(np.isnan(blocks_of(listener)[0].values)).tolist() == [[0, 30]]
    assert listener.counters.dropped_frames == 1


def test_a_backlog_with_a_dead_signal_keeps_pace_with_the_other_pmus():
    sender = Sender(GRID)
    listener = Listener(sender.greet(), sender.packets(frame[1:] for frame in FRAMES))
    lacking, whole = blocks_of(listener)
    assert whole.end_frame - lacking.end_frame == 16
    assert np.isnan(lacking.values[0]).all() and np.isfinite(lacking.values[1:]).all()


@pytest.mark.parametrize(
    ("flag", "is_missing", "clock_ok"),
    [
        (StateFlags.BADDATA, True, True),
        (StateFlags.DISCARDEDVALUE, True, True),
        (StateFlags.MEASUREMENTERROR, True, True),
        (StateFlags.BADTIME, False, False),
        (StateFlags.OVERRANGEERROR | StateFlags.ALARMHIGH, False, True),
    ],
)
def test_quality_flags(flag, is_missing, clock_ok):
    frames = [list(frame) for frame in FRAMES]
    guid, ticks, _, value = frames[40][0]
    frames[40][0] = guid, ticks, int(flag), value
    listener = hear(GRID, frames)
    missing = [np.argwhere(np.isnan(block.values)).tolist() for block in blocks_of(listener)]
    assert missing == [[[0, 40]] * is_missing, []]
    doubted = [(f.source.pmu, f.first_frame) for f in listener.frames if not f.clock_ok]
    assert doubted == [("PMU-001", FIRST + 40)] * (not clock_ok)


def test_an_added_leap_second_is_left_out_and_a_deleted_one_moves_nothing():
    added = [[(g, t | 1 << 63, 0, 1.0) for g, t, _, _ in frame] for frame in FRAMES[30:60]]
    marked = [[(g, t | 3 << 62, 0, v) for g, t, _, v in frame] for frame in FRAMES[60:]]
    listener = hear(GRID, [*FRAMES[:60], *added, *marked])
    assert_same(blocks_of(listener), BLOCKS)
    assert listener.counters.leap_frames == 60


@pytest.mark.parametrize("rate_hz", [0.5, 1, 10, 25, 30, 48, 50, 60, 120, 240])
def test_the_rate_is_measured_from_stamps_in_milliseconds_with_frames_lost(rate_hz):
    grid, rng = Grid(newer=True), random.Random(2)
    guid = grid.add_signal("ELM", "FREQ")
    sent = [round(START_S * rate_hz) + k for k in range(100) if k < 3 or rng.random() > 0.2]
    listener = hear(grid, [[(guid, round(ticks_of(k, rate_hz), -4), 0, 60.0)] for k in sent])
    assert [(f.source.rate_hz, f.first_frame) for f in listener.frames] == [
        (rate_hz, k) for k in sent
    ]


def test_the_stamps_overrule_a_stated_rate_and_may_change_it():
    grid = Grid()
    grid.add_device("ELM", FramesPerSecond=30)
    guid = grid.add_signal("ELM", "FREQ")
    stamps = [ticks_of(50 * START_S + k, 50) for k in range(100)]
    stamps += [ticks_of(25 * (START_S + 2) + k, 25) for k in range(125)]
    sender = Sender(grid)
    listener = Listener(sender.greet(), *(sender.packets([[(guid, t, 0, 50.0)]]) for t in stamps))
    assert listener.said == [
        "'ELM' has 50 frames/s, and not 30",
        "'ELM' has 25 frames/s, and not 50",
    ]
    wanted_s = [START_S + k / 50 for k in (*range(100), *range(100, 350, 2))]
    assert [frames.time_s for frames in listener.frames] == pytest.approx(wanted_s, abs=1e-4)


def test_stated_phases_give_the_positive_sequence():
    grid, turn, values = Grid(), cmath.rect(1, math.tau / 3), {}
    for n, phase in enumerate("ABC"):
        grid.add_phasor("ELM", n + 1, "North bus", "V", phase)
        unbalanced = cmath.rect(130e3, 0.5) / turn**n + 4e3 * turn**n
        values |= phasor("ELM", "V", n + 1, unbalanced)
    wanted = {"North bus V": 130, "North bus V angle": math.degrees(0.5)}
    assert latest(hear(grid, steady(values))) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("newer", "cells", "wanted"),
    [
        (False, {}, ["Bus 1", "Bus 2"]),
        (False, {"DestinationPhasorID": 3}, ["Bus 2"]),
        (True, {"PrimaryVoltageID": 3, "SecondaryVoltageID": 0}, ["Bus 2"]),
        (True, {"PrimaryVoltageID": 99, "SecondaryVoltageID": 0}, ["Bus 1"]),
    ],
)
def test_a_current_takes_the_voltage_that_either_schema_states(newer, cells, wanted):
    grid = Grid(newer)
    assert [grid.add_phasor("ELM", n, f"Bus {n}", "V") for n in (1, 2)] == [0, 3]
    grid.add_phasor("ELM", 3, "Oak", "I", **cells)
    values = phasor("ELM", "V", 1, 130e3) | phasor("ELM", "V", 2, 66e3) | phasor("ELM", "I", 3, 90)
    listener = hear(grid, steady(values))
    (buses,) = pair_currents(listener.frames[-1].source.channels).values()
    assert [bus.title() for bus in buses] == wanted
    assert any("is a guess" in line for line in listener.said) == (not cells)


def test_a_real_publishers_metadata(shared):
    xml = (shared / "formats" / "sttp" / "Metadata.xml").read_bytes()
    rows = ElementTree.fromstring(xml).findall("MeasurementDetail")
    guids = {row.findtext("SignalReference"): uuid.UUID(row.findtext("SignalID")) for row in rows}
    sent = {"FQ": 59.97, "PM1": 299e3, "PA1": 10, "PM2": 298e3, "PA2": 11, "PM3": 230, "PA3": 170}
    sent |= {"PM4": 510, "PA4": 5, "PM5": 190, "PA5": -120}
    values = dict.fromkeys(guids.values(), 7.0) | {guids[f"SHELBY-{k}"]: sent[k] for k in sent}
    sender = Sender(Grid(), list(values))
    listener = Listener(sender.metadata(xml), sender.cache(), sender.packets(steady(values)))
    assert [(s.name, s.coordinates) for s in listener.stations] == [("SHELBY", (35.3871, -89.8038))]
    wanted = {"f": 59.97, "500 kV Bus 1 V": 299, "500 kV Bus 2 V angle": 11, "Dell I": 510}
    found = {name.lower(): value for name, value in latest(listener).items()}
    assert len(found) == 11 and found["lagoon creek i angle"] == pytest.approx(-120)
    assert {name: found[name.lower()] for name in wanted} == pytest.approx(wanted)
    assert "cordova i" in found


def test_only_subscribed_signals_become_channels():
    chosen = [guid_of("PMU-002", kind, 1) for kind in ("VPHM", "VPHA")]
    (block,) = blocks_of(hear(GRID, ([m for m in f if m[0] in chosen] for f in FRAMES), chosen))
    assert [c.quantity for c in block.channels] == ["voltage_magnitude", "voltage_angle"]


def test_values_wait_for_new_metadata_and_never_go_to_the_old_owner():
    old, new = Grid(), Grid()
    first, second = old.add_signal("ELM", "FREQ"), old.add_signal("OAK", "FREQ")
    new.add_signal("ELM", "FREQ", SignalID=second)
    new.add_signal("OAK", "FREQ", SignalID=first)
    before, after = steady({first: 59, second: 61}, 60), steady({first: 61, second: 59}, 60)
    sender = Sender(old)
    listener = Listener(sender.greet(), sender.packets(before[:20]))
    commands_of(listener)
    listener.feed(CHANGED, sender.packets(after[20:25]))
    assert commands_of(listener) == [ServerCommand.METADATAREFRESH]
    sender.indexes = {first: 1, second: 0}  # as sttpapi does, before it says so
    listener.feed(sender.metadata(new.xml()), sender.packets(after[25:30]))
    assert commands_of(listener) == [ServerCommand.SUBSCRIBE]
    listener.feed(sender.cache(), sender.packets(after[30:]))
    for block, hz in zip(blocks_of(listener), (59, 61), strict=True):
        np.testing.assert_equal(block.values[0], [hz] * 20 + [np.nan] * 10 + [hz] * 30)


def test_word_of_a_change_that_changes_nothing_loses_nothing():
    sender = Sender(GRID)
    listener = Listener(sender.greet(), sender.packets(FRAMES[:30]), CHANGED, CHANGED)
    listener.feed(sender.packets(FRAMES[30:40]), sender.metadata(), sender.metadata())
    assert_same(blocks_of(listener.feed(sender.packets(FRAMES[40:]))), BLOCKS)
    assert commands_of(listener).count(ServerCommand.SUBSCRIBE) == 1


def test_packets_under_way_keep_their_own_cache():
    old, new = Sender(GRID), Sender(GRID, GRID.guids[::-1])
    listener = Listener(old.greet(), old.packets(FRAMES[:30]), new.cache(which=1))
    listener.feed(old.packets(FRAMES[30:40]), new.packets(FRAMES[40:], which=1))
    assert_same(blocks_of(listener), BLOCKS)
    assert commands_of(listener).count(ServerCommand.CONFIRMUPDATESIGNALINDEXCACHE) == 2


def test_a_pmu_that_no_record_can_hold_is_named_and_the_others_go_on():
    grid = Grid.of(BLOCKS)
    grid.add_signal("X" * 300, "FREQ")
    listener = hear(grid, FRAMES)
    assert listener.said == ["a PMU's name must have 1 to 256 characters, so it is left out"]
    assert_same(blocks_of(listener), BLOCKS)


XML = GRID.xml()
A, B = (str(guid).encode() for guid in GRID.guids[:2])


@pytest.mark.parametrize(
    ("xml", "expected"),
    [
        (XML[:-40], r"damaged: .*line 1, column \d+"),
        (b"", "damaged: no element found"),
        (XML.replace(A, b"7"), "the SignalID of 'PMU-001:FREQ0' is no GUID"),
        (XML.replace(A, B), f"two signals are {B.decode()}"),
        (XML.replace(b"<SourceIndex>1", b"<SourceIndex>one"), "SourceIndex 'one' is no whole"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "it has a DOCTYPE"),
        (b"<a>" * 10**5, "over 20 levels"),
        (Grid().xml(), "lists no PMU's frequency, phasor or analog"),
    ],
    ids=range(8),
)
def test_damaged_metadata_is_refused(xml, expected):
    with pytest.raises(InputError, match=expected):
        Listener(Sender(GRID).metadata(xml))


def test_metadata_is_not_inflated_past_its_limit():
    body = gzip.compress(bytes(wire.MAX_METADATA_BYTES + 1), 1)
    with pytest.raises(InputError, match="over the limit of 64,000,000 bytes"):
        Listener(response(ServerResponse.SUCCEEDED, body, ServerCommand.METADATAREFRESH))


def packet(body):
    return response(ServerResponse.DATAPACKET, body)


GOOD = Sender(GRID).tssc(FRAMES[0])


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "not STTP"),
        (struct.pack(">IBB4x", 10**6 + 1, 0x82, 2), "1,000,001 bytes; the limit is 1,000,000"),
        (struct.pack(">IBB4x", 2**31, 0x80, 1), "the limit is 64,000,000"),
        (packet(GOOD[:-9]), "a data packet is damaged"),
        (packet(GOOD[:3]), "ends within a measurement"),
        (packet(GOOD[:1] + b"\xff" * 4 + GOOD[5:]), "has 10 of 4,294,967,295 measurements"),
        (packet(GOOD[:5] + b"\x56" + GOOD[6:]), "unknown TSSC version 86"),
        (packet(GOOD) + packet(GOOD[:6] + b"\0\2" + GOOD[8:]), "packet 2 came where 1 was due"),
        (packet(b"\0" + GOOD[1:]), "neither compact nor compressed"),
        (packet(Sender(GRID).compact(FRAMES[0])), "a base time that was never sent"),
        (Sender(GRID).cache(Sender(GRID).list_signals()[:-20]), "signals is damaged"),
        (Sender(GRID).cache(struct.pack(">20xI", packets.MAX_SIGNALS + 1)), "limit is 50,000"),
        (response(ServerResponse.UPDATESIGNALINDEXCACHE, b"\0\x1f\x8b" + bytes(20)), "decompress"),
        (response(ServerResponse.FAILED, b"No\x1b[2J\nrights."), "saying 'No .2J rights'"),
    ],
    ids=range(14),
)
def test_damaged_responses_are_refused(data, expected):
    with pytest.raises(InputError, match=expected):
        Listener(Sender(GRID).greet(), data)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (
            "FILTER ActiveMeasurements WHERE Device = 'FIR'",
            "the filter seems to match no frequency",
        ),
        ("FILTER ActiveMeasurements WERE Device = 'ELM'", "seems to be wrong (missing K_WHERE"),
        ("FILTER ActiveMeasurements WHERE Devise = 'ELM'", 'failed to find column "Devise"'),
        ("", "it offers this subscriber no frequency"),
    ],
)
def test_an_empty_subscription_is_explained(expression, expected):
    sender = Sender(GRID)
    empty = sender.cache(struct.pack(">20xI", 0))
    (line,) = Listener(sender.metadata(), empty, expression=expression).said
    assert expected in line
