"""What Windows does differently, imitated on Linux. None of this has been run on Windows."""

import errno
import json
import os
import select
import selectors
import socket
import subprocess
import sys
import time
from concurrent.futures import process
from pathlib import Path
from types import SimpleNamespace

import pytest
from live import DEADLINE_S, MODEWATCH
from synchrophasors import CONFIG, frames

from modewatch.connectors import devices, files
from modewatch.connectors.c37118.config import encode_config
from modewatch.connectors.c37118.names import Names
from modewatch.connectors.locks import hold_lock, remove_lock
from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.console import event_files
from modewatch.pipelines.archives.partial_output import open_partial_output
from modewatch.pipelines.host.workers import open_workers
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.gateway import GatewaySettings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitation reads /proc")

WINDOWS = SimpleNamespace(platform="win32", executable=sys.executable)
RECORDING = Path(__file__).parents[1] / "console/data/wecc179-nd1.csv"


@pytest.fixture
def open_files_stay(monkeypatch):
    """A file that is open can be neither removed nor renamed, nor written over by renaming."""

    def guard(call):
        def guarded(*paths, dir_fd=None):
            folder = f"/proc/self/fd/{dir_fd}" if dir_fd else "."
            for path in (Path(folder, path).resolve() for path in paths):
                if any(held.resolve() == path for held in Path("/proc/self/fd").iterdir()):
                    raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return call(*paths, **({"dir_fd": dir_fd} if dir_fd else {}))

        return guarded

    for name in "unlink", "replace":
        monkeypatch.setattr(os, name, guard(getattr(os, name)))
    monkeypatch.setattr(files, "sys", WINDOWS)
    monkeypatch.setattr(files, "_SHARING_WAIT_S", 0.2)


def test_a_replay_leaves_no_folder_behind_for_its_lock(open_files_stay, tmp_path):
    with open_partial_output(tmp_path / "new/out", ["a.csv"]) as output:
        output.scratch.mkdir()
        (output.folder / "modes.jsonl").touch()
    assert not list(tmp_path.iterdir())


def test_a_lock_that_another_has_taken_is_not_removed(tmp_path):
    with hold_lock(path := tmp_path / "lock", ""):
        remove_lock(path)
        assert path.exists()
    remove_lock(path)
    assert not path.exists()


def test_a_file_is_replaced_once_its_reader_has_done(open_files_stay, tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("old")
    with path.open() as reader:
        waiting = SimpleNamespace(monotonic=lambda: 0, sleep=lambda _: reader.close())
        monkeypatch.setattr(files, "time", waiting)
        with files.open_replacement(path) as file:
            file.write(b"new")
    assert path.read_text() == "new"


def test_a_file_in_a_spreadsheet_is_named_and_all_output_stays_as_it_was(open_files_stay, tmp_path):
    names = ["alarms.jsonl", "events.csv", "report.html"]
    for name in names:
        (tmp_path / name).write_text("old")
    with (
        (tmp_path / "events.csv").open(),
        pytest.raises(InputError, match=f"{tmp_path}/events.csv: .* another program has it open"),
        open_partial_output(tmp_path, ["a.csv"]) as output,
    ):
        for name in names:
            (output.folder / name).write_text("new")
        output.publish(names)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3


def run(*words, **environment):
    command, given = [*MODEWATCH, *map(str, words)], os.environ | environment
    done = subprocess.run(command, env=given, capture_output=True, timeout=5 * DEADLINE_S)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


@pytest.fixture
def polish(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(
        RECORDING.read_bytes().replace(b"Gen", "Łódź".encode())
    )
    return path


def test_redirected_output_is_utf_8_whatever_the_code_page(polish):
    narrow = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
    assert "Łódź" in run("replay", polish, "--out", polish.parent / "out", **narrow).decode()


def test_a_chosen_code_page_escapes_what_it_lacks_and_leaves_json_whole(polish):
    assert "\\u0141ód\\u017a" in run("inspect", polish, PYTHONIOENCODING="cp1252").decode("cp1252")
    modes = json.loads(run("estimate", polish, "--json", PYTHONIOENCODING="cp1252"))
    assert modes[0]["shape"][0]["pmu"].startswith("Łódź")


def test_time_zones_are_known_with_no_database_in_the_system():
    run("inspect", RECORDING, "--set=input.time_zone=Europe/Warsaw", PYTHONTZPATH="")


@pytest.mark.parametrize(
    ("number", "winsock"),
    [
        (errno.EADDRINUSE, 10048),
        (errno.ECONNREFUSED, 10061),
        (errno.EHOSTUNREACH, 10065),
        (-2, 11001),
    ],
)
def test_winsocks_errors_read_as_the_others_do(number, winsock):
    causes = {describe_socket_error(OSError(n, "Connect call failed")) for n in (number, winsock)}
    assert causes == {os.strerror(number) if number > 0 else "no such address"}


def test_a_rare_winsock_error_keeps_the_systems_words():
    assert describe_socket_error(OSError(10055, "A queue was full")) == "A queue was full"


def test_more_devices_are_heard_than_one_select_can_watch(monkeypatch):
    def limited(*arguments, call=select.select):
        if max(map(len, arguments[:3])) > 512:
            raise ValueError("too many file descriptors in select()")
        return call(*arguments)

    monkeypatch.setattr(select, "select", limited)
    monkeypatch.setattr(selectors.SelectSelector, "_select", staticmethod(limited))
    monkeypatch.setattr(selectors, "DefaultSelector", selectors.SelectSelector)
    monkeypatch.setattr(devices, "sys", WINDOWS)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind(("127.0.0.1", 0))
        places = [(f"127.1.{n // 200}.{n % 200 + 1}", sender.getsockname()[1]) for n in range(600)]
        settings = GatewaySettings(devices=[f"udp-listen://{host}:{port}" for host, port in places])
        clients = devices.make_clients(settings, Names(), lambda _: None, lambda _: None)
        for place in places:
            sender.sendto(b"".join([encode_config(CONFIG), *frames(5)]), place)
    deadline = time.monotonic() + DEADLINE_S

    def are_all_heard():
        return all(client.counters.frames_in for client in clients)

    devices.run_clients(clients, lambda: are_all_heard() or time.monotonic() > deadline)
    assert are_all_heard()


def test_there_may_be_more_workers_than_one_pool_can_hold(monkeypatch):
    monkeypatch.setattr(process, "sys", WINDOWS)
    with pytest.raises(ValueError, match="61"):
        process.ProcessPoolExecutor(64)
    with open_workers(64) as workers:
        assert workers.count == 64


def test_the_recorders_process_has_its_own_console_and_a_short_command(tmp_path, monkeypatch):
    flags = {"CREATE_NEW_PROCESS_GROUP": 0x200, "CREATE_NO_WINDOW": 0x8000000}
    for name, value in (flags | {"BELOW_NORMAL_PRIORITY_CLASS": 0x4000}).items():
        monkeypatch.setattr(subprocess, name, value, raising=False)

    def start(command, creationflags, call=subprocess.run, **options):
        assert all(creationflags & flag for flag in flags.values())
        assert len(subprocess.list2cmdline(command)) < 32_767
        return call(command, **options)

    monkeypatch.setattr(subprocess, "run", start)
    monkeypatch.setattr(event_files, "sys", WINDOWS)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    settings = Settings(input={"channels": [f"Channel {n}" for n in range(5000)]})
    failure = event_files.make_in_process(tmp_path / "Łódź", settings)
    assert "No such file" in failure and "Łódź" in failure
