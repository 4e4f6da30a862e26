"""The checks on the source tree's shape, and proof that they can fail."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = [marker.parent.name for marker in ROOT.glob("*/__init__.py")]
SOURCES = [path.relative_to(ROOT) for name in FOLDERS for path in (ROOT / name).rglob("*.py")]


def test_every_package_ships():
    packages = {".".join(["modewatch", *path.parent.parts]) for path in SOURCES}
    shipped = PYPROJECT["tool"]["setuptools"]["packages"]
    assert set(shipped) == {name.removesuffix(".library") for name in packages}


def test_no_two_classes_share_a_name():
    bodies = (ast.parse((ROOT / path).read_text()).body for path in SOURCES)
    names = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


# These modules are imported only when their protocol is switched on, and need its extra.
OF_EXTRAS = {Path(f"connectors/scada/{extra}.py"): extra for extra in ("dnp3", "iec104")}


@pytest.mark.parametrize("extra", [None, *OF_EXTRAS.values()])
def test_what_the_source_imports_is_declared(extra):
    def canonical(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    imported = set()
    for path in (path for path in SOURCES if OF_EXTRAS.get(path) in (None, extra)):
        pattern = r"^(?:from|import) (\w+)|import_module\(\"(\w+)"
        imported |= {a or b for a, b in re.findall(pattern, (ROOT / path).read_text(), re.M)}
    declared = set(map(canonical, PYPROJECT["project"]["dependencies"]))
    declared |= set(map(canonical, PYPROJECT["project"]["optional-dependencies"].get(extra, ())))
    providers = packages_distributions()
    foreign = (imported & providers.keys()) - sys.stdlib_module_names - {"modewatch"}
    assert {"numpy", "httplib2"} <= foreign
    assert [name for name in foreign if not declared & set(map(canonical, providers[name]))] == []


WRONG = [
    ("schemas", "modewatch.estimation"),
    ("estimation", "modewatch.connectors"),
    ("connectors", "modewatch.estimation"),
    ("transforms", "modewatch.pipelines"),
    ("pipelines", "modewatch.console"),
    ("estimation", "apache_beam"),
    ("schemas", "confluent_kafka"),
    ("estimation.numerics", "modewatch.estimation.node"),
    ("estimation.network", "modewatch.estimation.alarms"),
    ("connectors.intake", "modewatch.connectors.kafka"),
    ("connectors.recordings.time", "modewatch.connectors.recordings.formats"),
    ("console.report", "modewatch.console.commands"),
]
RIGHT = [("transforms", "apache_beam"), ("estimation.site", "modewatch.estimation.node")]


def test_the_import_check_refuses_only_wrong_directions(tmp_path, require_tool):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for path in SOURCES:
        empty = tmp_path / "modewatch" / (path.name if path.parts[0] == "library" else path)
        empty.parent.mkdir(parents=True, exist_ok=True)
        empty.touch()

    def check(imports):
        for package, imported in imports:
            with tmp_path.joinpath("modewatch", *package.split("."), "probe.py").open("a") as file:
                file.write(f"import {imported}\n")
        command = [require_tool("lint-imports"), "--no-cache"]
        wide = os.environ | {"COLUMNS": "500"}
        return subprocess.run(command, cwd=tmp_path, env=wide, capture_output=True, text=True)

    assert (allowed := check(RIGHT)).returncode == 0, allowed.stdout + allowed.stderr
    refused = check(WRONG)
    assert refused.returncode == 1
    for package, imported in WRONG:
        assert f"modewatch.{package}.probe -> {imported}" in " ".join(refused.stdout.split())


@pytest.mark.parametrize("path", ["estimation/node/step.py", "__init__.py"])
def test_the_linked_source_is_one_package(tmp_path, path):
    for name in (*FOLDERS, ".ci"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    subprocess.run([tmp_path / ".ci/link-source"], check=True)
    assert (tmp_path / "build/source/modewatch" / path).is_file()
