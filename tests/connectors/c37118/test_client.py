"""Clients against scripted and simulated devices, on loopback."""

import asyncio
import socket
from contextlib import suppress

import pytest
from msgspec.structs import replace
from stack.machine import spare_port
from synchrophasors import CONFIG, STATION, ScriptedDevice, frames, indexes, stream

from modewatch.connectors.c37118 import client as client_module
from modewatch.connectors.c37118.client import Client
from modewatch.connectors.c37118.config import Config, encode_config
from modewatch.connectors.c37118.data import CONFIG_CHANGING
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.c37118.playback import as_devices
from modewatch.connectors.c37118.server import Service, serve
from modewatch.connectors.c37118.wire import Command, command_frame
from modewatch.estimation.simulation import Scenario, simulate
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.gateway import GatewaySettings, parse_address

DEADLINE_S = 60


class Watched:
    def __init__(self, address, **settings):
        self.readings, self.said = [], []
        quick = {"request_s": 0.1, "first_retry_s": 0.01, "silence_s": DEADLINE_S}
        chosen = GatewaySettings(**quick | settings)
        address = parse_address(str(address))
        self.client = Client(address, chosen, Names(), self.readings.extend, self.said.append)
        self.counters = self.client.counters

    async def run_until(self, condition):
        task = asyncio.create_task(self.client.run())
        async with asyncio.timeout(DEADLINE_S):
            while not (task.done() or condition(self)):
                await asyncio.sleep(0.01)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        return self


def watch(script, condition, **settings):
    def then_stay(device):
        script(device)
        device.expect(None)

    with ScriptedDevice(then_stay) as device:
        return asyncio.run(Watched(device.address, **settings).run_until(condition)), device


def has(count):
    return lambda watched: len(watched.readings) >= count


def test_streaming_needs_no_header_frame():
    def script(device):
        device.greet()
        device.send(*frames(5))

    watched, device = watch(script, has(5), request_s=DEADLINE_S)
    assert indexes(watched.readings) == list(range(5))
    assert device.commands == [Command.CFG_2, Command.START]
    assert "'NORTH' at 30 frames/s" in watched.said[0]


def test_ignored_commands_are_repeated():
    def script(device):
        device.expect(Command.CFG_2)
        device.greet()
        device.expect(Command.START)
        device.send(*frames(5))

    assert watch(script, has(5))[0].counters.reconnects == 0


def test_a_device_that_sends_its_configuration_only_once_started():
    def script(device):
        device.expect(Command.START)
        device.send(stream(5))

    assert indexes(watch(script, has(5))[0].readings) == list(range(5))


def test_a_change_of_configuration_is_asked_for_and_nothing_is_lost():
    slower = replace(CONFIG, data_rate=15)

    def script(device):
        device.greet()
        device.send(*frames(30, stat=CONFIG_CHANGING), b"\xaa\x01junk", *frames(3, 15, slower))
        while True:
            device.expect(Command.CFG_2)
            device.send(encode_config(slower))

    watched, _ = watch(script, has(33))
    assert [reading.source.rate_hz for reading in watched.readings] == [30] * 30 + [15] * 3
    assert (watched.counters.bad_bytes, watched.counters.configurations) == (6, 2)


def test_a_device_that_comes_back_is_configured_afresh():
    def script(device):
        config = Config(1, (replace(STATION, name=f"TRY {device.connections}"),), 30)
        device.greet(config)
        device.send(*frames(2, 0, config), frames(1)[0][:20])
        if device.connections < 3:
            raise ConnectionError

    watched, _ = watch(script, has(6), request_s=DEADLINE_S)
    assert [r.source.pmu for r in watched.readings[::2]] == ["TRY 1", "TRY 2", "TRY 3"]
    assert watched.counters.reconnects == 2


def test_a_silent_device_is_left_with_a_hint():
    watched, _ = watch(lambda device: None, lambda w: w.counters.reconnects >= 2, silence_s=0.2)
    assert any("check the port and the IDCODE" in line for line in watched.said)


def test_waits_between_attempts_double_up_to_a_limit(monkeypatch):
    waits, sleep = [], asyncio.sleep

    def note(wait_s):
        if wait_s > 0.5:
            waits.append(wait_s)
        return sleep(0.001)

    monkeypatch.setattr(client_module.asyncio, "sleep", note)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}/1"
        watched = Watched(address, first_retry_s=1, longest_retry_s=8)
        asyncio.run(watched.run_until(lambda _: len(waits) >= 6))
    for wait_s, most_s in zip(waits, [1, 2, 4, 8, 8, 8], strict=False):
        assert 0.7 * most_s <= wait_s <= most_s
    assert watched.said == [f"{address}: the connection was refused; trying again"]


def test_a_listener_takes_many_senders_or_one_stream():
    async def listen(path, count):
        port = spare_port()
        watched = Watched(f"west=udp-listen://127.0.0.1:{port}{path}")
        for idcode in 1, 2:
            config = Config(idcode, (replace(STATION, name=f"P{idcode}"),), 30)
            cfg, data = encode_config(config), frames(3, 0, config)
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                for datagram in b"", b"\xaa\x01\xff\xff", data[0], cfg[:30], cfg[30:], *data[1:]:
                    sender.sendto(datagram, ("127.0.0.1", port))
        await watched.run_until(has(count))
        return [reading.source.pmu for reading in watched.readings]

    assert asyncio.run(listen("", 6)) == ["west/P1"] * 3 + ["west/P2"] * 3
    assert asyncio.run(listen("/2", 3)) == ["west/P2"] * 3


def test_a_port_in_use_is_refused_at_once():
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot listen on"):
            Watched(f"udp-listen://127.0.0.1:{taken.getsockname()[1]}")


def test_a_commanded_udp_device_may_answer_from_another_port_and_is_stopped_at_the_end():
    async def session(control, data):
        watched = Watched(f"udp://127.0.0.1:{control.getsockname()[1]}/1", request_s=DEADLINE_S)
        running = asyncio.create_task(watched.run_until(has(2)))
        for answer in encode_config(CONFIG), b"".join(frames(2)):
            _, peer = await asyncio.to_thread(control.recvfrom, 100)
            data.sendto(answer, peer)
        await running

    with (
        socket.socket(type=socket.SOCK_DGRAM) as control,
        socket.socket(type=socket.SOCK_DGRAM) as data,
    ):
        control.bind(("127.0.0.1", 0))
        control.settimeout(DEADLINE_S)
        asyncio.run(session(control, data))
        assert control.recv(100)[14:16] == command_frame(Command.STOP, 1)[14:16]


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-listen"])
def test_a_simulated_device_delivers_its_whole_recording(transport):
    playbacks = as_devices(simulate(Scenario(pmus=2, duration_s=2)))

    async def session():
        spontaneous, addresses = transport == "udp-listen", asyncio.Queue()
        service = Service(transport, "127.0.0.1", spare_port() if spontaneous else 0, speed=20)
        watched = Watched(f"udp-listen://127.0.0.1:{service.port}") if spontaneous else None
        serving = asyncio.create_task(serve(playbacks, service, addresses.put_nowait))
        [address] = await addresses.get()
        watched = await (watched or Watched(address)).run_until(has(120))
        assert await serving
        return watched.readings

    assert indexes(asyncio.run(session())[::2], first=0) == list(range(60))
