"""Independent masters read a server on loopback, which is shown made-up records."""

import csv
import random
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import c104
import opendnp3 as dnp
import pytest
from dashboards import Script, ServerRig, Topics, get
from live import Live
from masters import Dnp3Ems, Iec104Ems, wait_for
from stack.machine import spare_port

from modewatch.connectors.events.facts import SettingsChange
from modewatch.connectors.scada import outstations
from modewatch.connectors.scada.points import NO_ESTIMATE
from modewatch.console.dashboard import state
from modewatch.console.dashboard.server import serve_dashboard
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.scada import ScadaSettings

NORTH = {"name": "North", "frequency_hz": 0.7}
EMS = {"dnp3": Dnp3Ems, "iec104": Iec104Ems}
both = pytest.mark.parametrize("protocol", EMS)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(state, "UPDATE_EVERY_S", 0.02)
    monkeypatch.setattr(outstations, "_TICK_S", 0.02)
    monkeypatch.setattr(outstations, "_LAST_EVENTS_S", 1.0)


@contextmanager
def serving(folder, protocol, known_modes=(NORTH,), **scada):
    scada = {f"{protocol}_port": spare_port(), "masters": ["127.0.0.1"]} | scada
    with state.open_log(folder) as log:
        rig = ServerRig(log, scada=scada, known_modes=known_modes)
        rig.port, rig.ems = scada[f"{protocol}_port"], EMS[protocol]()
        with rig.state.running():
            rig.ems.configure(rig.state.scada.export())
            yield rig


def settle(rig, script):
    """Run a window, and wait until the outstations have its values."""
    rig.run(1, script)
    table = rig.state.scada.outstations._table
    wait_for(lambda: next(iter(table.values.values()), (None,))[0] == rig.now)


@both
def test_a_master_follows_an_alarm_and_cannot_command(tmp_path, protocol):
    script = Script()
    with serving(tmp_path, protocol) as rig, rig.ems.connected(rig.port) as ems:
        ems.sees("North alarm", 0, is_good=False)
        ems.sees("watched", 0)
        rig.run(1, script)
        ems.sees("North alarm", 0)
        ems.sees("North damping_ratio_pct", NO_ESTIMATE, is_good=False)

        before, script.modes = time.time(), {0.7: 0.63}
        rig.take(alarm := script.raise_alarm(priority="high"))
        rig.run(1, script)
        ems.sees("North alarm", 1)
        ems.sees("priority", 3)
        ems.sees("North damping_ratio_pct", pytest.approx(0.63, abs=1e-6))
        ems.sees("North frequency_hz", pytest.approx(0.7, abs=1e-6))
        ems.sees("North amplitude_mw", 40)
        for point in "North alarm", "North damping_ratio_pct":
            assert before - 0.001 <= ems.events(point)[-1].time <= time.time()

        assert set(ems.try_commands()) == {True}
        script.modes = {0.7: -0.25}
        rig.run(1, script)
        ems.sees("North damping_ratio_pct", -0.25)

        rig.now += 9
        ems.sees("North alarm", 1, is_good=False)
        ems.sees("North damping_ratio_pct", NO_ESTIMATE, is_good=False)
        rig.take(script.clear(alarm))
        rig.run(1, script)
        ems.sees("North alarm", 0)
        ems.sees("priority", 0)
        ems.sees("heartbeat", 13)


@both
def test_a_hung_update_and_a_stop_are_bad_quality(tmp_path, protocol, monkeypatch):
    monkeypatch.setattr(outstations, "_FRESH_S", 0.5)
    with ExitStack() as masters:
        with serving(tmp_path, protocol) as rig:
            ems = masters.enter_context(rig.ems.connected(rig.port))
            rig.run(1, Script())
            ems.sees("alarm", 0)
            with rig.latest.lock:
                ems.sees("alarm", 0, is_good=False)
                ems.sees("watched", 0, is_good=False)
                wait_for(lambda: "not being updated" in str(rig.state.list_troubles()))
            ems.sees("alarm", 0)
            wait_for(lambda: not rig.state.list_troubles())
        ems.sees("alarm", 0, is_good=False)


@both
def test_an_alarm_waits_for_a_master_that_is_away_though_the_queue_overflows(tmp_path, protocol):
    script = Script()
    with serving(tmp_path, protocol, max_events=20) as rig:
        with rig.ems.connected(rig.port) as ems:
            settle(rig, script)
            ems.sees("North alarm", 0)
        rig.take(alarm := script.raise_alarm())
        settle(rig, script)
        rig.take(script.clear(alarm))
        for step in range(25):
            script.modes = {0.7: 6 + step}
            settle(rig, script)
        with ems.connected(rig.port):
            ems.sees("North damping_ratio_pct", 30)
            assert [e[:2] for e in ems.events("North alarm")[-2:]] == [(1, True), (0, True)]
            assert 1 < len(ems.events("North damping_ratio_pct")) < 20
            if protocol == "dnp3":
                assert "EVENT_BUFFER_OVERFLOW" in set().union(*ems.indications)
                wait_for(lambda: not ems.indications[-1])


@both
def test_a_long_list_grows_by_a_reload_and_is_read_whole(tmp_path, protocol):
    many = [{"name": f"M{n}", "frequency_hz": 1 + n} for n in range(120)]
    with serving(tmp_path, protocol) as rig:
        before = dict(rig.ems.addresses)
        script = Script()
        settings = Settings(scada=rig.state.settings.scada, known_modes=many)
        rig.state.change_settings(settings, SettingsChange(0, "", "", (), ()))
        rig.ems.configure(wait_for(lambda: "M119" in (text := rig.state.scada.export()) and text))
        assert before.items() < rig.ems.addresses.items()
        settle(rig, script)
        with rig.ems.connected(rig.port) as ems:
            wait_for(lambda: len({at for at, heard in ems.heard[:] if not heard.time}) == 610)
            ems.sees("M99 alarm", 0)
            assert ems["North alarm"] == (0, False)
        rows = csv.DictReader(rig.state.scada.export().splitlines())
        assert {row["name"] for row in rows if row["in_use"] == "no"} == {"North"}


def test_dnp3_reads_ranges_and_refuses_integers(tmp_path):
    with serving(tmp_path, "dnp3") as rig, rig.ems.connected(rig.port) as ems:
        wait_for(lambda: sum(not heard.time for _, heard in ems.heard[:]) == 10)
        count = len(ems.heard)
        ems.master.ScanAllObjects(dnp.GroupVariationID(30, 1), ems.handler)
        wait_for(lambda: {"OBJECT_UNKNOWN"} in ems.indications)
        ems.master.ScanRange(dnp.GroupVariationID(30, 5), 2, 3, ems.handler)
        read = wait_for(lambda: [at for at, heard in ems.heard[count:] if not heard.time][1:])
        assert read == [ems.addresses["North damping_ratio_pct"]]


def test_iec104_keeps_events_while_data_transfer_is_stopped(tmp_path):
    script = Script()
    with serving(tmp_path, "iec104") as rig, rig.ems.connected(rig.port) as ems:
        settle(rig, script)
        ems.sees("alarm", 0)
        ems.connection.mute()
        wait_for(lambda: ems.connection.state == c104.ConnectionState.OPEN_MUTED)
        rig.take(alarm := script.raise_alarm())
        settle(rig, script)
        rig.take(script.clear(alarm))
        settle(rig, script)
        assert ems["alarm"] == (0, True)
        ems.connection.unmute()
        wait_for(lambda: [e.value for e in ems.events("alarm")[-2:]] == [1, 0])


@both
def test_an_unlisted_master_gets_nothing(tmp_path, protocol):
    with serving(tmp_path, protocol, masters=["127.0.0.2"]) as rig:
        with rig.ems.connected(rig.port, is_listed=False) as ems:
            wait_for(lambda: "127.0.0.1 was refused" in str(rig.state.list_troubles()))
            with socket.create_connection(("127.0.0.1", rig.port), 30) as stranger:
                assert stranger.recv(1) == b""
        assert ems.heard == []


@both
def test_nonsense_and_idle_connections_leave_a_master_served(tmp_path, protocol):
    with serving(tmp_path, protocol) as rig, ExitStack() as stack:
        for seed in range(12):
            other = stack.enter_context(socket.create_connection(("127.0.0.1", rig.port), 30))
            with suppress(ConnectionError):
                other.sendall(random.Random(seed).randbytes(5000 * (seed % 2)))
            if not seed:
                oldest = other
        with rig.ems.connected(rig.port) as ems:
            rig.run(1, Script())
            ems.sees("alarm", 0)
        assert oldest.recv(1) == b""


def test_what_cannot_be_served_is_refused_at_the_start(tmp_path, monkeypatch):
    def refusal(**scada):
        with pytest.raises(InputError) as caught, serving(tmp_path, "dnp3", **scada):
            pass
        return str(caught.value)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        expected = f"cannot serve DNP3 on 127.0.0.1, port {port}: Address already in use"
        assert refusal(dnp3_port=port) == expected
    monkeypatch.delitem(sys.modules, "modewatch.connectors.scada.dnp3")
    monkeypatch.setitem(sys.modules, "dnp3.application.fragment", None)
    assert refusal().endswith("pip install -e '.[dnp3]'")
    rig = ServerRig(scada={"iec104_port": port, "masters": ["127.0.0.1"]})
    with pytest.raises(InputError, match="--state"), rig.state.running():
        pass
    with pytest.raises(ValueError, match="list the masters"):
        Settings(scada={"iec104_port": port})


def test_the_extras_are_imported_only_on_demand():
    code = "import sys, modewatch.console.dashboard.server; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "modewatch.connectors.scada.outstations" in modules
    assert not {"dnp3", "hat", "c104", "opendnp3"} & set(modules)


def test_the_dashboard_serves_what_is_on_the_topics(tmp_path, mock_kafka):
    with Live(mock_kafka.bootstrap, tmp_path) as live:
        scada = ScadaSettings(dnp3_port=spare_port(), masters=["127.0.0.1"])
        settings, ems = live.settings.model_copy(update={"scada": scada}), Dnp3Ems()
    with (
        state.open_log(tmp_path) as log,
        serve_dashboard(settings, port=0, log=log) as url,
        ems.connected(scada.dnp3_port),
    ):
        ems.configure(get(f"{url}api/points.csv")[1])
        ems.sees("alarm", 0, is_good=False)
        with Topics(settings).playing(Script()):
            ems.sees("alarm", 0)
