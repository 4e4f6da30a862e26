"""Variables of one length make a table, with the names that the file's lists of text give them."""

import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from modewatch.connectors.channels.names import Header
from modewatch.connectors.channels.vocabulary import canonical_unit, find_term
from modewatch.connectors.recordings.formats.columns import check_shape
from modewatch.connectors.recordings.formats.memory_arrays import add_clock
from modewatch.connectors.recordings.formats.variables.files import Variables, load_variables
from modewatch.connectors.recordings.formats.variables.hdf5 import is_chosen
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.stages import NoTableError, Origin, Series, Table
from modewatch.connectors.recordings.tables.layouts import table_series
from modewatch.connectors.recordings.time.stamps import is_time_name
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.input import MAX_RATE_HZ, MIN_RATE_HZ, InputSettings

_LEAST_SAMPLES = 16
_RATE = re.compile(r"(?i)fs|fps|(?:sampl(?:e|ing)|frame|data)?_?rate(?:_hz)?|sampl\w*_?freq\w*")
_STEP = re.compile(r"(?i)dt|ts|t_?step|time_?step|sampl\w*_?(?:time|period|interval)")
_LABEL = re.compile(r"(?i)names?|labels?|units?")
_INDEX = re.compile(r"axis1|index")  # pandas' names for the times


def variable_series(
    path: Path, form: str, settings: InputSettings, room: int, log: Log
) -> list[Series]:
    variables = load_variables(path, form, settings, log)
    chosen = _choose(path, variables, settings)
    used = {name for arrays in chosen for name in arrays}
    for name, array in variables.items():
        if name not in used and array.dtype.kind != "U" and array.size >= _LEAST_SAMPLES:
            log.column(Origin(path), (name,), "dropped", remark="another variable")
            log.tally("Skipped other variables, which input.variables can choose: {where}.", name)
    series = []
    for arrays in chosen:
        origin = Origin(path, _name_choice(arrays) if len(chosen) > 1 else "", "sample")
        width = sum(a.shape[1] * (1 + np.iscomplexobj(a)) for a in arrays.values())
        rows = len(next(iter(arrays.values())))
        check_shape(origin, rows, width, room, settings)
        room -= rows * width
        table = _make_table(origin, arrays, variables)
        if not _has_clock(arrays):
            rate_hz = settings.rate_hz or _find_rate(variables)
            add_clock(table, settings.model_copy(update={"rate_hz": rate_hz}))
        series += table_series(table, settings, log)
    return series


def _choose(path: Path, variables: Variables, settings: InputSettings) -> list[Variables]:
    """Return the arrays [sample, channel] of each table that is to be read."""
    arrays = _orient(variables)
    wanted = {n: a for n, a in arrays.items() if not settings.variables or is_chosen(n, settings)}
    choices = [choice for choice in _list_choices(wanted, arrays) if not _is_only_clock(choice)]
    if not settings.variables and any(map(_has_clock, choices)):
        choices = list(filter(_has_clock, choices))
    if len(choices) == 1 or (choices and settings.variables):
        return choices
    listed = ", ".join(f"{n} ({a.shape[0]:,} by {a.shape[1]:,})" for n, a in [*arrays.items()][:20])
    if choices:
        raise InputError(
            f"{path}: several variables could be the recording: {listed}; choose with, for example,"
            f" --set input.variables={_name_choice(choices[0])}"
        )
    if settings.variables:
        raise InputError(f"{path}: input.variables matches no signals among: {listed or 'nothing'}")
    raise NoTableError(
        f"{path}: no vector or matrix of {_LEAST_SAMPLES} samples or more; a MATLAB table or"
        " timeseries, or an array of three dimensions, must be saved as plain matrices"
    )


def _orient(variables: Variables) -> Variables:
    """Return the arrays of numbers as [sample, channel]. Time is the axis that a clock fits."""
    numbers = {n: a for n, a in variables.items() if a.dtype.kind != "U" and a.ndim in (1, 2)}
    lengths = {a.size for n, a in numbers.items() if a.ndim == 1 and _is_named_clock(n)}
    arrays = {}
    for name, array in numbers.items():
        array = array[:, None] if array.ndim == 1 else array
        across = [(length in lengths, length) for length in array.shape]
        array = array.T if across[1] > across[0] else array
        if len(array) >= _LEAST_SAMPLES and array.size:
            arrays[name] = array
    return arrays


def _list_choices(wanted: Variables, arrays: Variables) -> list[Variables]:
    """Group the arrays by their clock. A matrix that begins with its own stands alone."""
    clocks = {name: array for name, array in arrays.items() if _is_clock(name, array)}
    groups: dict[tuple[int, str], Variables] = defaultdict(dict)
    for name, array in wanted.items():
        fitting = [clock for clock, times in clocks.items() if len(times) == len(array)]
        nearest = max(fitting, key=lambda c: name.startswith(_parent_of(c)) * len(c), default="")
        if not nearest and array.shape[1] > 1 and _rises(array):
            groups[len(array), name][name] = array
        elif not nearest:
            groups[len(array), ""][name] = array
        else:  # clocks that are alike count as one
            clock = next(c for c in fitting if np.array_equal(clocks[c], clocks[nearest]))
            group = groups[len(array), clock]
            group[clock] = clocks[clock]
            if name not in clocks:
                group[name] = array
    return list(groups.values())


def _parent_of(name: str) -> str:
    return name[: name.rfind(".") + 1]


def _is_named_clock(name: str) -> bool:
    own = name.rpartition(".")[2]
    return is_time_name((own,)) or bool(_INDEX.fullmatch(own))


def _is_clock(name: str, array: np.ndarray) -> bool:
    if array.shape[1] > 1 or np.iscomplexobj(array):
        return False
    numbers_things = array.dtype.kind != "f" or not (array[:200] % 1).any()
    unnamed = not (numbers_things or find_term(name)) and _rises(array)
    return _is_named_clock(name) or unnamed


def _rises(array: np.ndarray) -> bool:
    """Say whether the first column could be times: it never falls, and rises from the start."""
    steps = np.diff(array[:, 0].real.astype(float))
    return bool(not (steps < 0).any() and (steps[:200] > 0).mean() > 0.8)


def _has_clock(arrays: Variables) -> bool:
    name, array = next(iter(arrays.items()))
    return _is_clock(name, array) or (array.shape[1] > 1 and _rises(array))


def _is_only_clock(arrays: Variables) -> bool:
    return all(_is_clock(name, array) for name, array in arrays.items())


def _name_choice(arrays: Variables) -> str:
    names = [name for name, array in arrays.items() if not _is_clock(name, array)]
    parents = {_parent_of(name) for name in names}
    whole = len(names) > 1 and len(parents) == 1 and parents.pop().rstrip(".")
    return whole or (names[0] if len(names) == 1 else str(names).replace(" ", "").join('""'))


def _find_rate(variables: Variables) -> float | None:
    for name, array in variables.items():
        own = name.rpartition(".")[2]
        stated = _RATE.fullmatch(own) or _STEP.fullmatch(own)
        if stated and array.ndim == 0 and array.dtype.kind in "fiu" and array > 0:
            rate_hz = float(array if _RATE.fullmatch(own) else 1 / array)
            if MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
                return rate_hz
    return None


def _make_table(origin: Origin, arrays: Variables, variables: Variables) -> Table:
    table = Table(origin, [], [], 1)
    signals = [name for name, array in arrays.items() if not _is_clock(name, array)]
    shared = len(_parent_of(os.path.commonprefix(signals)))  # noqa: RUF071
    for name, array in arrays.items():
        if name in signals:
            headers = _make_headers(name, name[shared:], array, variables, len(signals) == 1)
        else:
            units = variables.get(f"{name}.unit", np.array([], str)).tolist()
            headers = [(" ".join(["time", *(f"[{unit}]" for unit in units)]),)]
        for header, column in zip(headers, array.T, strict=True):
            if np.iscomplexobj(column):
                table.headers += [(*header, "magnitude"), (*header, "angle", "deg")]
                table.columns += [
                    np.abs(column).astype(float),
                    np.angle(column, True).astype(float),
                ]
            else:
                table.headers.append(header)
                table.columns.append(column.astype(float))
    return table


def _make_headers(
    name: str, short: str, array: np.ndarray, variables: Variables, alone: bool
) -> list[Header]:
    """Head each column with the lists of text that have an entry for it, as rows of a header."""
    width, timed = array.shape[1], array.shape[1] > 1 and _rises(array)
    rows: list[list[str]] = []
    for key, texts in variables.items():
        beside = _parent_of(key) in (_parent_of(name), f"{name}.")
        if texts.dtype.kind != "U" or not (
            beside or (width > 1 and name.startswith(_parent_of(key)))
        ):
            continue
        cells = texts.tolist()
        if len(cells) == 1:  # it speaks for all the columns, if it is plainly about them
            own = key == f"{name}.unit" or (
                _parent_of(key) and _LABEL.fullmatch(key.rpartition(".")[2])
            )
            cells = cells * width if own and beside else []
        cells = ["time", *cells] if timed and len(cells) == width - 1 else cells
        if len(cells) == width and cells not in rows:
            rows.append(cells)
    # The row that tells most columns apart holds their names.
    rows.sort(key=lambda cells: (bool(canonical_unit(cells[-1])), -len(set(cells))))
    named = bool(rows) and len(set(rows[0])) == width and not canonical_unit(rows[0][-1])
    if not named:
        rows.insert(0, [f"{short} {i + 1}" for i in range(width)] if width > 1 else [short])
    elif find_term(short) or not (alone or width == 1):
        rows.append([short] * width)
    headers = list(zip(*rows, strict=True))
    return [("time",), *headers[1:]] if timed and alone and not named else headers
