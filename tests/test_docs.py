"""The manual's commands, settings, Python and links.

A page's commands run in order, on synthetic files, with its addresses changed to our own. They use
the mock cluster, until the page starts real services. Dataflow's are merely parsed. CI runs the
README's commands that install, so here they are only held to what CI does.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
import typer
from live import DEADLINE_S, Command
from matpower import Case
from packaging.requirements import Requirement
from services import Stack
from stack import SERVICES
from stack.machine import spare_port

from modewatch.console.cli import build_app
from modewatch.console.printing.settings_reference import COMMAND, write_settings_reference
from modewatch.console.printing.settings_text import find_section, settings_text
from modewatch.schemas.settings import Settings, load_settings
from modewatch.schemas.settings.section import is_advanced, is_retired

ROOT = Path(__file__).parents[1]
README, BENCHMARKS = ROOT / "README.md", ROOT / "benchmarks/README.md"
GUIDE = ROOT / "docs/commissioning.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, BENCHMARKS, *MANUAL]
# What a command that serves until it is stopped prints once it is ready.
READY = {
    "run": "Running on",
    "node": "Running",
    "gateway": "Publishing to",
    "dashboard": "The dashboard is at",
    "watch": "The dashboard is at",
    "--live": "The dashboard is at",
    "--serve": "Serving at",
}
SETTINGS_PAGE = ROOT / "docs/reference/settings.md"
# The words for the unit that ends a setting's name. The first ending that fits counts.
UNITS = {
    "_per_s": "1/s",
    "_s": "second",
    "rate_hz": "frames a second",
    "_hz": "Hz",
    "_pct": "percent",
    "_db": "dB",
    "_mw": "MW",
    "_mva": "MVA",
    "_mb": "MB",
    "_days": "days",
    "cycles": "cycles",
    "floors": "detection thresholds",
    "_share": "fraction",
    "_ratio": "times",
    "_gain": "times",
    "_steps": "times",
}


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks_in(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands_in(page):
    """The words of each command in an `sh` block, an indented block or a table's cell."""
    text = page.read_text(encoding="utf-8").replace("\\\n", " ")
    lines = [line for block in blocks_in(page, "sh") for line in block.splitlines()]
    pattern = r"^    ((?:modewatch|infra/local) .+)$|\| `(modewatch \w+ [^`]+)` \|"
    lines += [block or cell for block, cell in re.findall(pattern, text, re.M)]
    return [
        shlex.split(command.strip().removeprefix(".venv/bin/").removesuffix("&"), comments=True)
        for line in lines
        for command in line.split("&&")
    ]


def sessions_in(page):
    """A page's commands that can run here, in a new list wherever it starts real services."""
    sessions = [[]]
    for program, *words in commands_in(page):
        if program == "infra/local":
            sessions.append([[program, *words]])
        elif program == "modewatch" and "dataflow" not in words:
            sessions[-1].append([word for word in words if word != "&"])
    return [session for session in sessions if session]


SESSIONS = {
    f"{name_of(page)}-{number}": session
    for page in PAGES
    if page != GUIDE  # which has a test of its own
    for number, session in enumerate(sessions_in(page), start=1)
}


def pages_with(language):
    pages = [page for page in PAGES if blocks_in(page, language)]
    assert pages, language
    return pytest.mark.parametrize("page", pages, ids=name_of)


def modewatch(*words):
    assert not build_app()(list(words), standalone_mode=False)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    small = "--pmus=5", "--rate=10", "--signals=frequency", "--ambient=none", "--duration=60"
    modewatch("simulate", *small, "--mode=0.7:0:10", f"--out={folder}/export.csv")
    modewatch("simulate", *small, "--pmus=2", "--duration=320", f"--out={folder}/archive/day.csv")
    (folder / "folder").mkdir()
    shutil.copy(folder / "export.csv", folder / "folder")
    settings = load_settings(graph={"pmus": [f"PMU-{number:03}" for number in range(1, 6)]})
    (folder / "modewatch.toml").write_text(settings_text(settings), encoding="utf-8")
    return folder


@pytest.fixture
def files(originals, tmp_path, monkeypatch):
    """A working directory of its own, with the files that the manual names."""
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "files"))


def test_the_commands_are_found():
    readme = [words[0] for words in SESSIONS["README.md-1"]]
    assert readme == ["demo", "replay", "commission", "watch", "node", "demo"]
    shown = {words[0] for session in SESSIONS.values() for words in session}
    assert shown - {"infra/local"} == set(typer.main.get_command(build_app()).commands)


def test_the_readme_installs_what_ci_does():
    ci = (ROOT / ".ci/run").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    setup = [words for words in commands_in(README) if words[0] not in ("modewatch", "pytest")]
    venv = ["python3", "-m", "venv", ".venv"]
    install = ["pip", "install", "-e"]
    assert setup == [venv, [*install, "."], venv, [*install, ".[test]"]]
    assert f"\n{shlex.join(venv)}\n" in ci and "modewatch" in project["scripts"]
    assert re.search(r"^pip_install -e '\.\[test\b", ci, re.M)
    names = {Requirement(line).name for line in project["optional-dependencies"]["test"]}
    assert {"pytest", "pytest-xdist"} <= names


def test_the_readmes_test_command_collects_tests():
    (words,) = [words for words in commands_in(README) if words[0] == "pytest"]
    command = [sys.executable, "-m", *words, "--collect-only", "--quiet", __file__]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=DEADLINE_S)
    assert done.returncode == 0 and "::test_commands[" in done.stdout, done.stdout + done.stderr


def test_the_commands_for_dataflow_parse():
    group = typer.main.get_command(build_app())
    found = [words[1:] for page in PAGES for words in commands_in(page) if "dataflow" in words]
    assert {name for name, *_ in found} == {"replay", "run"}
    for name, *words in found:
        assert group.commands[name].make_context(name, words).params["runner"] == "dataflow"


class Terminal(ExitStack):
    """Runs commands as a reader would. Leaving it stops those that serve, and their services."""

    def __init__(self, bootstrap, folder, capfd):
        super().__init__()
        self.bootstrap, self.folder, self.capfd = bootstrap, folder, capfd
        self.ports, self.serving = {"4712": str(spare_port())}, {}

    def start_services(self, words):
        stack = Stack(Path(tempfile.mkdtemp(dir=self.folder)))
        self.enter_context(stack.kept())
        stack.run(*words)
        for kind in SERVICES.values():
            for variable, port in kind(self.folder, False).default_ports.items():
                self.ports[str(port)] = stack.environment[variable]
        self.bootstrap = stack.status("kafka")["bootstrap"]

    def run(self, words):
        words, target = (words[:-2], words[-1]) if ">" in words else (words, None)
        words = self._with_our_addresses(words)
        monitored = self.serving.keys() & {"run", "node"}
        if kind := next((word for word in words if word in READY), None):
            self.serving[kind] = self._serve(words, READY[kind])
        elif words[0] == "tail" and monitored:
            self._serve(words, '"state":"raised"')
        else:
            if words[0] == "tail":
                words = ["tail", "pmu.samples", *words[2:], "--idle=0.2"]
            self.capfd.readouterr()
            modewatch(*words)
            printed = self.capfd.readouterr().out
            assert printed
            if target:
                Path(target).write_text(printed, encoding="utf-8")

    def _with_our_addresses(self, words):
        def ours(address):
            return f"127.0.0.1:{self.ports.get(address[1]) or self.bootstrap.split(':')[1]}"

        words = [re.sub(r"(?:localhost|pdc\.example):(\d+)", ours, word) for word in words]
        words = [re.sub(r"^(tcp://.*)/\d+$", r"\1/1", word) for word in words]
        if words[0] in ("run", "node", "gateway", "dashboard", "publish", "tail"):
            words += [f"--bootstrap={self.bootstrap}"]
        if words[0] == "run" and "--job-endpoint" not in words:
            words += [
                f"--job-endpoint=127.0.0.1:{self.ports['8099' if 'flink' in words else '8073']}"
            ]
        if words[0] == "publish":
            words += ["--speed=0"]
        if "--topic" in words:
            words += [f"--bootstrap={self.bootstrap}", "--speed=0"]
        if words[0] in ("dashboard", "watch") or "--live" in words:
            words += ["--port=0"]
        if "--serve" in words:
            words += [f"--port={self.ports['4712']}"]
        return words

    def _serve(self, words, ready):
        command = Command(words, Path(tempfile.mkdtemp(dir=self.folder), words[0]), {})
        self.callback(command.kill)
        wait_for(command, ready)
        self.callback(lambda: command.stop() == 0 or pytest.fail(command.stderr))
        return command


def wait_for(command, text):
    deadline = time.monotonic() + DEADLINE_S
    while True:
        ended = command.process.poll() is not None
        if text in command.stdout:
            return
        assert not ended and time.monotonic() < deadline, command.stdout + command.stderr
        time.sleep(0.02)


@pytest.mark.parametrize("session", SESSIONS.values(), ids=SESSIONS)
def test_commands(session, files, mock_kafka, tmp_path, capfd, request):
    with Terminal(mock_kafka.bootstrap, tmp_path, capfd) as terminal:
        for words in session:
            if words[0] == "infra/local":
                request.getfixturevalue("real_services")
                terminal.start_services(words[1:])
            else:
                terminal.run(words)
        for client in terminal.serving.keys() & {"gateway", "watch"}:
            if "--serve" in terminal.serving:
                wait_for(terminal.serving[client], ": streaming")


def write_grid_files(folder):
    """Write the guide's sheet, and a synthetic model with a bus for each of its substations."""
    (sheet,) = blocks_in(GUIDE, "csv")
    (folder / "terminals.csv").write_text(sheet, encoding="utf-8")
    case = Case()
    for number, name in enumerate(["ASH", "BIRCH", "CEDAR", "ELM"], start=1):
        case.add_bus(number, 345, name=name)
    for number in 1, 3, 4:
        case.add_branch(2, number, 0.05j)
    case.add_machine(1, 0, 1000, 4)
    case.write(folder)


def test_the_guide_to_commissioning_can_be_followed(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    ((simulate, init, inspect, replay),) = sessions_in(GUIDE)
    terminal = Terminal("", tmp_path, capfd)
    terminal.run(simulate)
    terminal.run(init)
    drafted, _ = load_settings(path := Path("modewatch.toml")).grid.contents
    write_grid_files(tmp_path)
    *added, grid = blocks_in(GUIDE, "toml")
    text = re.sub(r"\[grid]\n(.+\n)+", grid, path.read_text(encoding="utf-8"))
    path.write_text("\n".join([text, *added]), encoding="utf-8")
    filled, _ = load_settings(path).grid.contents
    assert [(row.pmu, row.line) for row in filled] == [(row.pmu, row.line) for row in drafted]

    modewatch(*inspect, "--json")
    found = json.loads(capfd.readouterr().out)
    assert not found["warnings"] and [own["bus"] for own in found["buses"]] == [1, 2, 3, 4, 4]
    assert {own["rule"] for own in found["limits"]} == {None, "South export", "North"}
    terminal.run(inspect)
    modewatch(*replay)
    printed = capfd.readouterr().out
    assert "North-South 0.70" in printed and "a pump" in printed
    assert re.search(r"Source +not known \(", printed)


@pages_with("toml")
def test_settings(page, tmp_path):
    write_grid_files(tmp_path)
    for text in blocks_in(page, "toml"):
        (tmp_path / "example.toml").write_text(text, encoding="utf-8")
        assert load_settings(tmp_path / "example.toml") != Settings()


@pages_with("python")
def test_python(page, files, capsys):
    for code in blocks_in(page, "python"):
        exec(code, {})
        assert capsys.readouterr().out, code


def find_in_pages(pattern):
    found = [
        (page, match)
        for page in PAGES
        for match in re.findall(pattern, page.read_text(encoding="utf-8"))
    ]
    assert found, pattern
    return found


def test_links():
    for page, (path, anchor) in find_in_pages(r"\]\((?!http)([^)#]*)#?([^)]*)\)"):
        target = page.parent / path if path else page
        assert target.exists(), (name_of(page), path)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.M)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in anchors, (name_of(page), path, anchor)


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((docs/[^)#]*\.md)", README.read_text(encoding="utf-8"))
    assert {ROOT / path for path in listed} == set(MANUAL)


def test_every_benchmark_is_described():
    scripts = (ROOT / "benchmarks").glob("*.py")
    runnable = {path.name for path in scripts if "__main__" in path.read_text(encoding="utf-8")}
    described = re.findall(r"^\| `(\w+\.py)` \|", BENCHMARKS.read_text(encoding="utf-8"), re.M)
    assert set(described) == runnable - {"n4sid_peer.py"}  # replay_speed.py runs that


def list_settings(model=Settings, prefix=""):
    for name, field in model.model_fields.items():
        if section := find_section(field):
            yield from list_settings(section, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def test_the_files_that_are_named_exist():
    folders = "benchmarks|connectors|console|estimation|examples|infra|library|pipelines|schemas"
    pattern = rf"(?<![\w/.])(?:{folders}|tests|transforms)/[a-z_][\w/.-]*\w"
    assert [
        (name_of(page), p) for page, p in find_in_pages(pattern) if not (ROOT / p).exists()
    ] == []


def test_the_settings_that_are_named_exist():
    known = {name for name, _ in list_settings()}
    for page, name in find_in_pages(rf"`((?:{'|'.join(Settings.model_fields)})\.\w+)[` ]"):
        assert name in known or name.endswith((".py", ".jsonl", ".sqlite")), (name_of(page), name)


def test_the_page_of_settings_is_up_to_date():
    page = SETTINGS_PAGE.read_text(encoding="utf-8")
    assert page == write_settings_reference(), f"It is stale. Run: {COMMAND}"


def test_every_setting_is_on_that_page_and_described_with_its_unit():
    page = write_settings_reference()
    for name, field in list_settings():
        if is_retired(field):
            assert f"`{name}`" in page, name
            continue
        unit = next((words for end, words in UNITS.items() if name.endswith(end)), "")
        assert field.description and unit in field.description, name
        assert name == "version" or f"| `{name.split('.')[-1]}` |" in page, name


def test_that_page_gives_the_alarm_levels_first_and_the_tuning_last():
    ordinary, _, tuning = write_settings_reference().partition("\n## Advanced settings\n")
    assert re.findall(r"^\| `(\w+)`", ordinary, re.M)[:2] == ["alert_pct", "alarm_pct"]
    advanced = [name.split(".")[-1] for name, field in list_settings() if is_advanced(field)]
    assert sorted(re.findall(r"^\| `(\w+)`", tuning, re.M)) == sorted(advanced)
    assert {"evidence", "trigger_db"} <= set(advanced) and "`evidence`" not in ordinary
