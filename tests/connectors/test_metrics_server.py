import http.client
import itertools
import socket

import numpy as np
import pytest
from live import Live, during
from msgspec.structs import replace
from stack.machine import spare_port

from modewatch.connectors.c37118.counters import Counters, DeviceCounters
from modewatch.connectors.c37118.metrics import GatewayMetrics
from modewatch.connectors.status.metrics_server import serve_metrics
from modewatch.estimation.simulation import Event, Scenario, simulate
from modewatch.schemas.errors import InputError


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionRefusedError:
        return None, ""
    finally:
        connection.close()


def test_the_gateways_counters_and_health():
    counters, port = Counters({"tcp://a:1/2": DeviceCounters(frames_in=7)}), spare_port()
    metrics = GatewayMetrics(counters)
    with serve_metrics(str(port), metrics.registry, metrics.fault):
        assert 'gateway_frames_in_total{device="tcp://a:1/2"} 7.0' in get(port, "/metrics")[1]
        assert get(port, "/healthz") == (503, "no device is sending\n")
        assert get(port, "/livez") == (200, "ok\n")
        counters.devices["tcp://a:1/2"].connected = True
        assert get(port, "/healthz") == (200, "ok\n")
        counters.overflowed_frames = 5
        assert get(port, "/healthz")[0] == 503
        assert get(port, "/other")[0] == 404
    assert get(port, "/healthz")[0] is None


def test_a_bad_or_taken_address_is_named():
    metrics = GatewayMetrics(Counters())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address, cause in (("x", "expected PORT"), (str(taken.getsockname()[1]), "in use")):
            with (
                pytest.raises(InputError, match=cause),
                serve_metrics(address, metrics.registry, str),
            ):
                pass


def test_a_site_serves_its_own(mock_kafka, tmp_path):
    blocks, port = (
        simulate(Scenario(pmus=2, duration_s=40, events=(Event(0.8, 0, 10),))),
        spare_port(),
    )
    with Live(mock_kafka.bootstrap, tmp_path, blocks, live={"silence_s": 600}) as live:
        job = live.start("node", "--metrics", port, "--state", tmp_path)
        live.wait_until(lambda: "Running" in job.stdout, "the site")
        assert get(port, "/healthz")[0] == 503
        live.publish(blocks)
        wanted = 'open_alarms{severity="alarm",site="all"} 1.0', 'frames_total{site="all"} 2400.0'
        live.wait_until(lambda: all(w in get(port, "/metrics")[1] for w in wanted), "its metrics")


def test_a_site_whose_pmus_are_all_frozen_is_alive_but_not_healthy(mock_kafka, tmp_path):
    moving, port = simulate(Scenario(pmus=2, duration_s=600)), spare_port()
    blocks = [replace(block, values=np.ones_like(block.values)) for block in moving]
    with Live(mock_kafka.bootstrap, tmp_path, blocks, live={"silence_s": 600}) as live:
        live.start("node", "--metrics", port, "--state", tmp_path)
        seconds = itertools.count()

        def all_frozen():
            live.publish(during(blocks, second := next(seconds), second + 1), batch=30)
            frozen = 'pmus{site="all",status="frozen"} 2.0' in get(port, "/metrics")[1]
            return frozen and "can judge 0 of 2 PMUs" in get(port, "/healthz")[1]

        live.wait_until(all_frozen, "frozen PMUs")
        assert (get(port, "/healthz")[0], get(port, "/livez")[0]) == (503, 200)
        assert 'verdict{site="all",verdict="unknown"} 1.0' in get(port, "/metrics")[1]
