"""Scripted stand-ins on loopback behave as concentrators do, or speak another protocol."""

import json
import socket
import ssl
import struct
import time
import tomllib
from functools import reduce
from itertools import count
from operator import xor

import pytest
import trustme
from dashboards import address_of, get
from live import Live
from msgspec.structs import replace
from stack.machine import spare_port
from synchrophasors import (
    CONFIG,
    SOC,
    STATION,
    ScriptedDevice,
    config_3,
    frames,
    indexes,
    stream,
    udp,
    write_pcap,
)
from typer.testing import CliRunner

from modewatch.connectors.c37118.config import encode_config
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.other_protocols import name_protocol
from modewatch.connectors.c37118.wire import Command, FrameType, seal
from modewatch.connectors.devices import make_clients, run_clients
from modewatch.connectors.recordings import read_recording
from modewatch.console.cli import build_app
from modewatch.console.dashboard.placement import find_coordinates
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.gateway import GatewaySettings

PLACED = replace(CONFIG, stations=(replace(STATION, name="Nörth, 400 kV", coordinates=(57.5, -3)),))
QUICK = "--set=gateway.request_s=0.05"
PACKET = b"\xaa\x01\x00\x08" + bytes(range(1, 11))
VERSION_3 = [seal(FrameType.DATA, 1, SOC, n, bytes(40), version=3) for n in range(4)]
OTHERS = {
    "the 2024 edition": b"".join(VERSION_3),
    "BPA PDCstream": (PACKET + bytes(reduce(xor, PACKET[n::2]) for n in (0, 1))) * 3,
    "IEEE 1344": b"".join(struct.pack(">IHH12x", SOC + 2_208_988_800, n, 20) for n in range(4)),
    "SEL Fast Message": b"\xa5\x46\x28" + bytes(37),
    "STTP": struct.pack(">IBBI", 8, 0x81, 6, 2) + b"no",
    "TLS": b"\x15\x03\x03\x00\x02\x02\x46",
    "HTTP": b"HTTP/1.1 400 Bad Request\r\n\r\n",
}


def follow(address, is_done, **settings):
    """Return the client, its readings and its messages, once `is_done` with them."""
    readings, said, deadline = [], [], time.monotonic() + 60
    chosen = GatewaySettings(devices=[address], **{"request_s": 0.05, "silence_s": 60} | settings)
    [client] = make_clients(chosen, Names(), readings.extend, said.append)
    run_clients([client], lambda: is_done(client, readings, said) or time.monotonic() > deadline)
    return client, readings, said


def has(number):
    return lambda client, readings, said: len(readings) >= number


def tells(words):
    return lambda client, readings, said: words in client.explain_silence()


def send_datagrams(port, datagrams, host="127.0.0.1"):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((host, 0))
        for datagram in datagrams:
            sender.sendto(datagram, ("127.0.0.1", port))


@pytest.mark.parametrize("config_by_udp", [False, True])
def test_commands_go_by_tcp_and_data_comes_by_udp(config_by_udp):
    port = spare_port()

    def script(device):
        device.expect(Command.CFG_2)
        if config_by_udp:
            send_datagrams(port, [encode_config(CONFIG)])
        else:
            device.send(encode_config(CONFIG))
        device.expect(Command.START)
        send_datagrams(port, frames(5))
        device.expect(None)

    with ScriptedDevice(script) as device:
        _, readings, _ = follow(f"{device.address}?local_port={port}", has(5))
    assert indexes(readings) == list(range(5))


def test_datagrams_of_another_host_are_not_read():
    port = spare_port()
    try:
        send_datagrams(port, [], "127.0.0.2")
    except OSError:
        pytest.skip("this system has only one loopback address")

    def script(device):
        device.greet()
        send_datagrams(port, frames(5), "127.0.0.2")
        device.expect(None)

    with ScriptedDevice(script) as device:
        client, readings, _ = follow(f"{device.address}?local_port={port}", tells("127.0.0.2"))
    assert not readings and "not the device's address" in client.explain_silence()


def test_a_configuration_with_no_data_suggests_udp():
    with ScriptedDevice(lambda device: (device.greet(), device.expect(None))) as device:
        client, *_ = follow(device.address, tells("by UDP"))
    assert "add ?local_port=N" in client.explain_silence()


def only_cfg_3(device):
    device.expect(Command.CFG_3)
    device.send(config_3(PLACED), *frames(100))
    device.expect(None)


def test_cfg_3_is_asked_for_when_cfg_2_gets_no_answer_and_again_at_a_change():
    slower = replace(PLACED, data_rate=15)

    def script(device):
        device.expect(Command.CFG_3)
        device.send(config_3(PLACED), *frames(120), *frames(3, 60, slower, stat=0x400))
        while True:
            device.expect(Command.CFG_3)
            device.send(config_3(slower), *frames(3, 63, slower))

    with ScriptedDevice(script) as device:
        client, readings, _ = follow(device.address, has(126))
    assert device.commands[0] == Command.CFG_2 and readings[-1].source.rate_hz == 15
    assert client.coordinates == {"Nörth, 400 kV": (57.5, -3)}


def test_an_unasked_cfg_3_gives_only_its_coordinates_to_a_device_with_cfg_2():
    def script(device):
        device.send(config_3(PLACED), *frames(5))
        device.greet()
        device.expect(None)

    with ScriptedDevice(script) as device:
        client, readings, _ = follow(device.address, has(5))
    assert {reading.source.pmu for reading in readings} == {"NORTH"}
    assert client.coordinates == {"NORTH": (57.5, -3)}


def test_inspect_shows_coordinates_and_init_writes_them(monkeypatch):
    monkeypatch.setattr("modewatch.connectors.devices._LISTEN_S", 0.05)

    def run(*words):
        result = CliRunner().invoke(build_app(), [*words, device.address, QUICK])
        assert result.exit_code == 0, result.output
        return result.stdout

    with ScriptedDevice(only_cfg_3) as device:
        assert "Nörth, 400 kV  57.5      -3.0" in run("inspect")
        places = {"Nörth, 400 kV": [57.5, -3]}
        assert json.loads(run("inspect", "--json"))["coordinates"] == places
        assert tomllib.loads(run("init"))["dashboard"]["coordinates"] == places


def test_watch_puts_a_devices_coordinates_on_its_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    south = replace(STATION, name="SOUTH", idcode=8, coordinates=(50.25, -3))
    config = replace(PLACED, stations=(*PLACED.stations, south))

    def script(device):
        device.expect(Command.CFG_3)
        device.send(config_3(config))
        for second in count():
            device.send(*frames(30, 30 * second, config))
            time.sleep(0.1)

    def list_latitudes():
        return sorted(node["y"] for node in get(f"{url}view/detail")[1]["graph"]["nodes"])

    with (
        ScriptedDevice(script) as device,
        Live("127.0.0.1:1", tmp_path, dashboard={"port": 0}) as live,
    ):
        url = address_of(live, live.start("watch", device.address, QUICK))
        live.wait_until(lambda: list_latitudes() == [50.25, 57.5], "a map")


def test_the_settings_overrule_a_devices_coordinates():
    given = {"A": (1, 2), "PDC": (3, 4)}
    graph = {"pmus": ["A", "B", "C"], "concentrators": {"PDC": ["B"]}}
    settings = Settings(dashboard={"coordinates": given}, graph=graph)
    assert find_coordinates(settings, dict.fromkeys("ABC", (9, 9))) == given | {"C": (9, 9)}


def test_tls_streams_across_a_cut_and_sends_nothing_to_a_stranger(tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
    starts = count(0, 5)

    def script(device):
        device.greet()
        device.send(*frames(5, next(starts)))

    with ScriptedDevice(script, context) as device:
        client, *_ = follow(device.address, tells("not trusted"))
        assert "is not trusted" in client.failure and not device.commands
        _, readings, _ = follow(device.address, has(10), ca_file=ca_file, request_s=60)
    assert indexes(readings)[:10] == list(range(10))
    with pytest.raises(InputError, match=r"gateway\.ca_file"):
        follow(device.address, has(0), ca_file=str(tmp_path / "none"))


@pytest.mark.parametrize("name", OTHERS)
def test_another_protocol_is_named_from_a_device_and_in_files(name, tmp_path):
    def script(device):
        device.expect(Command.CFG_2)
        device.send(OTHERS[name])
        if name not in ("TLS", "HTTP"):  # which hang up
            device.expect(None)

    with ScriptedDevice(script) as device:
        *_, said = follow(device.address, lambda client, readings, said: said, silence_s=0.3)
    assert f"looks like {name}" in said[0]
    (tmp_path / "raw").write_bytes(OTHERS[name])
    paths = [write_pcap(tmp_path / "pcap", [udp(OTHERS[name])])]
    if name != "HTTP":  # which is text, and may hold a table
        paths.append(tmp_path / "raw")
    for path in paths:
        with pytest.raises(InputError, match=f"looks like {name}"):
            read_recording([path], Settings().input)


def test_a_listener_names_the_2024_edition():
    port = spare_port()

    def send_until_named(client, readings, said):
        send_datagrams(port, VERSION_3)
        return said

    *_, said = follow(f"udp-listen://127.0.0.1:{port}", send_until_named, silence_s=0.2)
    assert "looks like the 2024 edition" in said[0]


def test_an_unreadable_stream_beside_a_good_one_is_a_warning(tmp_path):
    path = write_pcap(tmp_path / "pcap", [udp(stream(60)), udp(VERSION_3[0], host=2)])
    assert any("2024" in line for line in read_recording([path], Settings().input).warnings)


@pytest.mark.parametrize(
    "head",
    [b"", bytes(5000), b"\xff" * 9000, b"0," * 3000, b"\xaa\x03" * 3000, stream(50)[1:]],
    ids=range(6),
)
def test_nothing_is_named_on_slight_evidence(head):
    assert not name_protocol(head)
