"""From a simulated device through a `watch` process to a master of each protocol, on loopback."""

import time
from contextlib import ExitStack

import pytest
from dashboards import address_of, get
from live import DEADLINE_S, Live
from masters import Dnp3Ems, Iec104Ems, wait_for
from stack.machine import spare_port
from synchrophasors import device

from modewatch.estimation.simulation import Event, Scenario, simulate

OSCILLATION = Event(0.8, 1.0, start_s=40, end_s=70, amplitude_mw=100, amplitude_hz=0.05)


def test_masters_follow_an_oscillation_and_see_the_data_stop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = simulate(Scenario(pmus=3, duration_s=1800, events=(OSCILLATION,)))
    masters = {spare_port(): Dnp3Ems(), spare_port(): Iec104Ems()}
    scada = dict(zip(["dnp3_port", "iec104_port"], masters, strict=True), masters=["127.0.0.1"])
    with (
        Live("127.0.0.1:1", tmp_path, dashboard={"port": 0}, scada=scada) as live,
        ExitStack() as stack,
    ):
        with live.config.open("a") as config:
            config.write('\n[[known_modes]]\nname = "North"\nfrequency_hz = 0.8\n')
        points = live.start("points")
        assert points.wait() == 0
        device_port = spare_port()
        watch = live.start(
            "watch", f"tcp://127.0.0.1:{device_port}/1", "--set=gateway.longest_retry_s=0.2"
        )
        url = address_of(live, watch)
        assert get(f"{url}api/points.csv") == (200, points.stdout)
        for port, ems in masters.items():
            ems.configure(points.stdout)
            stack.enter_context(ems.connected(port)).sees("North alarm", 0, is_good=False)

        with device(blocks, 10, device_port):
            for ems in masters.values():
                ems.sees("North alarm", 1, deadline_s=DEADLINE_S)
            for ems in masters.values():
                ems.sees("North alarm", 0, deadline_s=DEADLINE_S)
                ems.sees("priority", 0)
        stopped = time.time()
        for ems in masters.values():
            ems.sees("North alarm", 0, is_good=False)
            ems.sees("watched", 0)
            assert ems.events("North alarm")[-1].time - stopped < 10
            dampings = [event.value for event in ems.events("North damping_ratio_pct")]
            assert pytest.approx(OSCILLATION.damping_ratio_pct, abs=0.1) in dampings
        assert watch.stop() == 0
        assert "Traceback" not in watch.stderr
        for ems in masters.values():
            wait_for(lambda ems=ems: ems["watched"] == (0, False))
