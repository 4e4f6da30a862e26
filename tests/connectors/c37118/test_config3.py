"""CFG-3, alone and beside CFG-2. The frames are synthetic."""

import itertools
import math
import random
from functools import partial

import pytest
from msgspec.structs import replace
from synchrophasors import (
    CONFIG,
    SOC,
    STATION,
    Receiver,
    config_3,
    config_3_body,
    fragments,
    frames,
    indexes,
    openpdc_fragments,
    tcp,
    values,
    write_pcap,
)

from modewatch.connectors.c37118.captures import read_capture
from modewatch.connectors.c37118.channels import ChannelMap
from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.config3 import decode_config_3
from modewatch.connectors.c37118.data import CONFIG_CHANGING, BlockCodec, data_frame
from modewatch.schemas.pairing import describe_guesses, pair_currents

LONG = "Nörth Валdai 400 kV substation"
AS_3 = replace(CONFIG, stations=(replace(STATION, name=LONG, coordinates=(57.5, 33.25)),))
WIDE = Config(1, tuple(replace(STATION, name=f"{n} {'x' * 170}") for n in range(600)), 1)


def pmus(receiver):
    return list(dict.fromkeys(reading.source.pmu for reading in receiver.readings))


def decode(station):
    return decode_config_3(1, config_3_body(Config(1, (station,), 30))).stations[0]


def revise(config, name):
    return replace(config, stations=(replace(config.stations[0], name=name, revision=1),))


def test_cfg_3_alone_is_used_and_no_frame_is_lost_by_waiting():
    receiver = Receiver(*frames(5), config_3(AS_3), *frames(100, 5))
    assert pmus(receiver) == [LONG] and indexes(receiver.readings) == list(range(105))
    assert not receiver.told


def test_the_longest_names_fit_a_sample_record():
    station = Station("é" * 127, 1, (Phasor("v" * 255), Phasor("i" * 255, True)))
    config = Config(1, (station, station), 30)
    assert len(pmus(Receiver(config_3(config), *frames(90, 0, config)))) == 2


@pytest.mark.parametrize("place", [(math.inf, math.inf), (math.nan, 3), (0, 0), (91, 0)])
def test_an_unknown_place_is_none(place):
    assert decode(replace(STATION, coordinates=place)).coordinates is None


@pytest.mark.parametrize(
    ("is_float", "factor", "expected"),
    [
        (True, 2, [200, 0.75]),
        (False, 2, [200, 0.75]),
        (True, -2, [200, 0.75 - math.pi]),
        (True, 0, [100, 1]),
        (False, math.inf, [math.nan, 1]),
    ],
)
def test_scales_apply_in_both_formats(is_float, factor, expected):
    phasors = (Phasor("V", factor=factor, offset_rad=0.25),)
    sent = Station("A", 1, phasors, ("LINE MW",), 0, True, is_float, is_float)
    station = decode(replace(sent, analog_scales=((0.5, 10),)))
    x = BlockCodec(station).decode(BlockCodec(sent).encode([100, 1, 60, 0, 30]), 0)
    assert x == pytest.approx([*expected, 60, 0, 25], nan_ok=True)
    assert ChannelMap(station).channels[-1].unit == "MW"


def test_integers_with_no_scale_are_pointed_out():
    config = replace(CONFIG, stations=(replace(STATION, float_phasors=False),))
    assert "a scale of 1" in Receiver(config_3(config), *frames(90, 0, config)).told[0]


@pytest.mark.parametrize(
    ("phasors", "lines", "left_out"),
    [
        ({"BUS X": "a", "BUS Y": "b", "BUS Z": "c"}, ["BUS"], []),
        ({"BUS P": "positive", "SPARE": "negative"}, None, ["SPARE"]),
        ({"BUS A": "positive", "BUS B": "positive"}, ["BUS A", "BUS B"], []),
        (dict.fromkeys(["BUS VA", "BUS VB", "BUS VC"], "positive"), ["BUS"], []),
        ({"EAST": "zero", "WEST": "zero"}, ["EAST", "WEST"], []),  # left blank
    ],
)
def test_stated_phases_take_the_place_of_guesses(phasors, lines, left_out):
    chosen = ChannelMap(
        decode(Station("A", 1, tuple(Phasor(n, phase=p) for n, p in phasors.items())))
    )
    assert chosen.left_out == left_out
    assert not lines or [channel.line for channel in chosen.channels[1::2]] == lines


@pytest.mark.parametrize(("voltage", "bus"), [(0, "EAST"), (1, "WEST"), (4, "WEST")])
def test_a_stated_voltage_pairs_a_current_whatever_the_names(voltage, bus):
    west = [Phasor(f"WEST V{mark}") for mark in "1ABC"]
    phasors = Phasor("EAST V1"), *west, Phasor("EAST I1", True, voltage=voltage)
    channels = ChannelMap(Station("A", 1, phasors)).channels
    assert list(pair_currents(channels).values()) == [[bus]]
    assert not describe_guesses("A", channels)


def test_fragments_join_in_any_order():
    for order in itertools.permutations(fragments(AS_3, 35)):
        receiver = Receiver(*order, *frames(90))
        assert len(order) == 4 and pmus(receiver) == [LONG] and not receiver.told


@pytest.mark.parametrize("lost", range(4))
def test_a_series_with_a_lost_fragment_is_not_mixed_with_the_next(lost):
    first = fragments(revise(AS_3, LONG.upper()), 35)
    del first[lost]
    receiver = Receiver(*first, *fragments(AS_3, 35, SOC + 2), *frames(90))
    assert pmus(receiver) == [LONG]
    assert "CFG-3 of stream 1 cannot be used: a fragment is missing" in receiver.told[0]


def test_openpdcs_fragments_are_checked_by_their_one_checksum():
    sent, data = b"".join(openpdc_fragments(WIDE)), frames(3, 0, WIDE)
    assert len(sent) > 2 * 0xFFFF
    whole = Receiver(*(sent[at : at + 1460] for at in range(0, len(sent), 1460)), *data)
    assert len(pmus(whole)) == 600 and not whole.counters.bad_bytes
    damaged = Receiver(sent[:70_000] + b"y" + sent[70_001:], *data)
    damaged.decoder.finish()
    assert not damaged.readings and "its checksum is wrong" in damaged.told[0]


@pytest.mark.parametrize(("size", "count"), [(60_000, 17), (1, 1001)])
def test_fragments_without_end_are_refused(size, count):
    sent = [config_3(body=bytes(size), index=n + 1) for n in range(count)]
    assert not Receiver(*sent[:-1]).told
    assert "over 1,000,000 bytes or 1,000 fragments" in Receiver(*sent).told[0]


def test_a_damaged_cfg_3_is_read_or_refused_plainly():
    station = replace(AS_3.stations[0], analogs=("P MW",), digital_words=1)
    body, rng, outcomes = config_3_body(Config(1, (station,), 30)), random.Random(1), set()
    for cut in range(len(body)):
        assert "length does not fit" in Receiver(config_3(body=body[:cut])).told[0]
    block = BlockCodec(station).encode([1e3, 0.5, 1e3, 0.5, 60, 0, 1, 0])
    for _ in range(1000):
        damaged = bytearray(body)
        for _ in range(rng.choice([1, 3])):
            damaged[rng.randrange(len(body))] = rng.choice([0, 0x7F, 0xFF, rng.randrange(256)])
        receiver = Receiver(config_3(body=bytes(damaged)), data_frame(CONFIG, 30 * SOC, block))
        outcomes.add("read" if receiver.decoder.accept_offers() else "refused" * len(receiver.told))
    assert {"read", "refused"} <= outcomes


@pytest.mark.parametrize("as_3", [AS_3, revise(AS_3, LONG)], ids=["same CFGCNT", "another"])
@pytest.mark.parametrize("order", ["23", "32"])
def test_a_device_with_both_keeps_the_names_of_cfg_2(order, as_3):
    sent, receiver = {"2": encode_config(CONFIG), "3": config_3(as_3)}, Receiver()
    for n, kind in enumerate(order * 2 + "333"):
        start, count = (0, 30) if not n else (30 + 400 * (n - 1), 400)
        receiver.feed(sent[kind], *frames(count, start))
    assert pmus(receiver) == ["NORTH"] and indexes(receiver.readings) == list(range(2430))
    assert receiver.counters.configurations == 1


@pytest.mark.parametrize("first", [config_3(AS_3), encode_config(CONFIG)], ids=["CFG-3", "CFG-2"])
@pytest.mark.parametrize("before", [10, 100])
def test_a_change_that_only_cfg_3_announces_is_followed(first, before):
    station = Station("SOUTH", 8, STATION.phasors[:1], revision=1)
    new = replace(CONFIG, stations=(station,))
    flagged = frames(400, before, new, stat=CONFIG_CHANGING)
    receiver = Receiver(first, *frames(before), *flagged[:5], config_3(new), *flagged[5:])
    assert indexes(receiver.readings) == list(range(before + 400))
    assert [r.source.pmu == "SOUTH" for r in receiver.readings] == [False] * before + [True] * 400


def test_a_changed_cfg_3_puts_the_cfg_2_in_doubt_even_with_no_flag():
    receiver = Receiver(encode_config(CONFIG), config_3(AS_3), *frames(5))
    receiver.feed(config_3(revise(AS_3, "SOUTH")), *frames(5, 5))
    assert receiver.decoder.wants_config and len(receiver.readings) == 5
    receiver.feed(encode_config(revise(CONFIG, "S")))
    assert pmus(receiver) == ["NORTH", "S"] and len(receiver.readings) == 10


def test_captures_with_cfg_3(tmp_path):
    def read(path):
        return read_capture(path, partial(path.open, "rb"))[0]

    sent = b"".join([*fragments(AS_3, 35), *frames(9)])
    (tmp_path / "raw").write_bytes(sent)
    packets = (tcp(sent[at : at + 100], at) for at in range(0, len(sent), 100))
    [raw], [captured] = read(tmp_path / "raw"), read(write_pcap(tmp_path / "pcap", packets))
    assert raw == captured and raw.source.pmu == LONG and values([raw]).shape == (9, 5)

    (tmp_path / "both").write_bytes(b"".join([config_3(AS_3), *frames(900), encode_config(CONFIG)]))
    assert [(run.source.pmu, run.count) for run in read(tmp_path / "both")] == [("NORTH", 900)]
