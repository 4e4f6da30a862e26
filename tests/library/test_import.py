"""Each step of the library loads only what it needs."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import modewatch

ROOT = Path(__file__).parents[2]
HEAVY = {"numpy", "pyarrow", "pydantic", "numba", "apache_beam", "pandas", "polars", "plotly"}


def list_loaded(code, *arguments):
    program = f"import sys, modewatch\n{code}\nprint(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", program, *arguments], text=True)
    return HEAVY & set(printed.split())


def test_importing_loads_nothing_heavy():
    assert not list_loaded("modewatch.__version__, dir(modewatch)")


def test_reading_loads_neither_numba_nor_beam_nor_pandas(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv")
    code = """
import numpy, pyarrow.csv
modewatch.read(sys.argv[1])
modewatch.read(pyarrow.csv.read_csv(sys.argv[1]))
modewatch.read(numpy.ones((90, 2)), rate_hz=30)
"""
    assert list_loaded(code, tmp_path / "a.csv") == {"numpy", "pyarrow", "pydantic"}


def test_an_estimate_and_its_views_load_neither_beam_nor_pandas(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv")
    code = """
import polars
found = modewatch.estimate(polars.read_csv(sys.argv[1]))
assert found.mode_table.num_rows
repr(found), found._repr_html_(), found.plot()
"""
    assert HEAVY - list_loaded(code, tmp_path / "a.csv") == {"apache_beam", "pandas"}


def test_every_listed_name_exists_and_no_other():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert modewatch.__version__ == project["version"]
    for name in set(modewatch.__all__) - {"__version__"}:
        assert getattr(modewatch, name).__name__ == name
    with pytest.raises(AttributeError, match="replai"):
        _ = modewatch.replai
