"""Wireshark's dissector is an independent reader of the same bytes."""

import cmath
import itertools
import math
import re
import subprocess
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pytest
from synchrophasors import SOC, config_3, udp, values, write_pcap

from modewatch.connectors.c37118.captures import read_capture
from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.config3 import decode_config_3
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.c37118.playback import as_devices
from modewatch.connectors.c37118.wire import Command, command_frame
from modewatch.estimation.simulation import Scenario, simulate

NUMBER = r"\s*(-?[\d.]+)"
PRINTED = 6e-4  # tshark shows three decimals


@pytest.fixture
def dissect(require_tool):
    command = [require_tool("tshark"), "-n", "-O", "synphasor", "-Y", "synphasor", "-r"]
    return lambda path: (
        subprocess.run([*command, path], capture_output=True, encoding="utf-8", check=True).stdout
    )


def stations_in(text):
    """For each station: rows of time, frequency, each phasor's magnitude and angle, and analogs."""
    rows = {}
    for frame in text.split("Synchrophasor Protocol, ")[1:]:
        if not frame.startswith("Data"):
            continue
        stamp = re.search(r"SOC time stamp: (.*)\.0+ UTC", frame)[1]
        time_s = datetime.strptime(stamp, "%b %d, %Y %H:%M:%S").replace(tzinfo=UTC).timestamp()
        time_s += float(re.search(f"Fraction of second:{NUMBER}", frame)[1]) / 1000
        for block in frame.split('Station: "')[1:]:
            frequency = re.search(f"(?i)actual frequency(?: value)?:{NUMBER}", block)[1]
            phasors = re.findall(f'Phasor #.*",{NUMBER}[VA] ?∠{NUMBER}', block)
            analogs = re.findall(f'Analog value #.*",{NUMBER}', block)
            row = [time_s, frequency, *itertools.chain(*phasors), *analogs]
            rows.setdefault(block.partition('"')[0].strip(), []).append(list(map(float, row)))
    return {name: np.array(table) for name, table in rows.items()}


def ours(path):
    """The same rows from our reader, in volts."""
    runs, tables = read_capture(path, partial(path.open, "rb"))[0], {}
    for pmu, own in itertools.groupby(runs, lambda run: run.source.pmu):
        own = list(own)
        scale = [1000 if channel.unit == "kV" else 1 for channel in own[0].source.channels]
        times_s = np.concatenate([run.block().times_s() for run in own])
        tables[pmu] = np.column_stack([times_s, values(own) * scale])
    return tables


@pytest.mark.parametrize(("name", "frames"), [("1PMU", 252), ("4in1PMU", 1342)])
def test_the_public_captures_decode_as_in_tshark(shared, dissect, name, frames):
    path = shared / f"formats/c37118/C37.118_{name}_TCP.pcap"
    theirs, found = stations_in(dissect(path)), ours(path)
    assert list(found) == list(theirs)
    for pmu, table in theirs.items():
        if pmu == "Blue PMU":  # its positive sequence stands for its three phases
            table = table[:, :4]
        elif pmu == "PMU1":  # it has only the phases
            phases = table[:, 2::2] * np.exp(1j * np.radians(table[:, 3::2]))
            positive = phases @ [cmath.rect(1 / 3, k * math.tau / 3) for k in range(3)]
            table = np.column_stack([table[:, :2], abs(positive), np.angle(positive, deg=True)])
        assert len(table) == frames
        np.testing.assert_allclose(found[pmu], table, rtol=0, atol=PRINTED)


def test_the_public_raw_stream_equals_its_capture(shared):
    folder = shared / "formats/c37118"
    raw, captured = (
        ours(folder / "phasortoolbox_stream.bin"),
        ours(folder / "C37.118_4in1PMU_TCP.pcap"),
    )
    np.testing.assert_equal(raw, captured)


def test_tshark_reads_our_frames_in_every_number_format(dissect, tmp_path):
    phasors = Phasor("BUS", False, 915_527), Phasor("LINE", True, 45_776)
    stations = tuple(
        Station(f"FORMAT {n}", n + 1, phasors, ("X",), 1, *flags, nominal_hz=50)
        for n, flags in enumerate(itertools.product([False, True], repeat=4))
    )
    config, sent = (
        Config(9, stations, 25, 0xFFFFFF),
        [132_790.0, -2.5, 812.0, 3.1, 49.953, 0, 77, 5],
    )
    blocks = b"".join(BlockCodec(station).encode(sent) for station in stations)
    frames = [
        command_frame(Command.CFG_2, 9),
        encode_config(config),
        command_frame(Command.START, 9),
    ]
    frames += [data_frame(config, 25 * SOC + k, blocks) for k in range(23, 27)]
    path = write_pcap(tmp_path / "formats.pcap", map(udp, frames))
    text = dissect(path)
    assert text.count("Checksum Status: Good") == len(frames)
    assert not re.search("Malformed|Expert Info|Unknown", text)
    theirs, found = stations_in(text), ours(path)
    assert list(theirs) == [station.name for station in stations]
    for pmu, table in theirs.items():
        np.testing.assert_allclose(found[pmu], table, rtol=0, atol=PRINTED)
        expected = [49.953, 132_790, math.degrees(-2.5), 812, math.degrees(3.1), 77]
        assert table[0, 1:] == pytest.approx(expected, rel=4e-4)


def test_tshark_agrees_with_our_reading_of_cfg_3(dissect, tmp_path):
    """tshark scales only integers, so the floats here have the usual scale of 1."""
    stations = []
    for n, flags in enumerate(itertools.product([False, True], repeat=4)):
        scales = [(1, 0)] * 2 if flags[1] else [(9.25, 0.5), (0.125, -0.25)]
        phasors = (
            Phasor(
                "The northern bus", phase="positive", factor=scales[0][0], offset_rad=scales[0][1]
            ),
            Phasor("A long line", True, phase="b", factor=scales[1][0], offset_rad=scales[1][1]),
        )
        own = {"coordinates": (59.25 + n, -18.5), "revision": n, "nominal_hz": 50}
        own["analog_scales"] = ((1, 0),) if flags[2] else ((0.5, -7),)
        name = f"A station with a long name {n}"
        stations.append(Station(name, n + 1, phasors, ("Ångström",), 1, *flags, **own))
    config = Config(9, tuple(stations), 25, 0xFFFFFF)
    sent = [14_000.0, -2.5, 6500.0, 1.1, 49.953, 0, 77, 5]
    blocks = b"".join(BlockCodec(station).encode(sent) for station in stations)
    frames = [config_3(config), *(data_frame(config, 25 * SOC + k, blocks) for k in range(3))]
    path = write_pcap(tmp_path / "cfg3.pcap", map(udp, frames))
    text = dissect(path)
    assert text.count("Checksum Status: Good") == len(frames)
    assert not re.search("Malformed|Expert Info", text)
    theirs, found = stations_in(text), ours(path)
    assert list(theirs) == list(found) == [station.name for station in stations]
    for pmu, table in theirs.items():
        np.testing.assert_allclose(found[pmu], table, rtol=0, atol=PRINTED)
    assert theirs[stations[0].name][0, -1] == 31.5

    read = decode_config_3(9, frames[0][16:-2]).stations
    phasors = [phasor for station in read for phasor in station.phasors]
    words = {"positive": "Positive sequence", "b": "Phase B"}
    kinds = [f"{'Current' if p.current else 'Voltage'}, {words[p.phase]}" for p in phasors]
    assert re.findall("Phasor Data flags: (.*)", text) == kinds
    assert re.findall('Phasor name #.*"(.*)"', text) == [phasor.name for phasor in phasors]
    for label, numbers in {
        "PMU Latitude": [station.coordinates[0] for station in read],
        "PMU Longitude": [station.coordinates[1] for station in read],
        "Configuration change count": [station.revision for station in read],
        "Nominal line frequency": [station.nominal_hz for station in read],
    }.items():
        assert list(map(float, re.findall(f"{label}:{NUMBER}", text))) == numbers


def test_tshark_reads_a_simulated_device(dissect, tmp_path):
    blocks = simulate(Scenario(pmus=3, duration_s=1, channels="phasors"))
    [device] = as_devices(blocks)
    frames = [device.config_frame, *(device.frame(k, SOC) for k in device.frames)]
    text = dissect(write_pcap(tmp_path / "simulated.pcap", map(udp, frames)))
    assert text.count("Checksum Status: Good") == 31 and "Expert Info" not in text
    for block, table in zip(blocks, stations_in(text).values(), strict=True):
        sent = {c.quantity: row for c, row in zip(block.channels, block.values, strict=True)}
        expected = sent["frequency"], 1000 * sent["voltage_magnitude"], sent["voltage_angle"]
        np.testing.assert_allclose(table[:, 1:4].T, expected, rtol=1e-6, atol=PRINTED)
