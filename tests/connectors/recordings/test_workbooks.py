"""Workbooks as people build them give the same result as a clean table."""

import gzip
import io
import zipfile
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
import xlsxwriter
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from modewatch.connectors.recordings.formats import unpacking
from modewatch.schemas.errors import InputError

START = datetime(2024, 3, 4, 23, 59, 59)  # so that one stamp falls at midnight
FIRST_FRAME = round(START.replace(tzinfo=UTC).timestamp() * 30)
STAMPS = [START + timedelta(seconds=k / 30) for k in range(90)]
SERIALS = [(t - datetime(1899, 12, 30)) / timedelta(days=1) for t in STAMPS]
HERTZ = (60 + np.sin(np.arange(90)) / 300).tolist()
POWER = np.round(1.001 + np.arange(90) / 100, 3).tolist()
HEADER = ["Time", "Elm frequency", "Elm power [MW]"]
BODY = [list(row) for row in zip(STAMPS, HERTZ, POWER, strict=True)]
CLEAN = [HEADER, *BODY]


def xlsx(sheets, merged=(), hidden=(), **options):
    file = io.BytesIO()
    options |= {"default_date_format": "dd/mm/yyyy hh:mm:ss", "in_memory": True}
    with xlsxwriter.Workbook(file, options) as book:
        for name, rows in (sheets if isinstance(sheets, dict) else {"Sheet1": sheets}).items():
            sheet = book.add_worksheet(name)
            for corners in merged:
                sheet.merge_range(*corners, "")
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
            if name in hidden:
                sheet.hide()
    return file.getvalue()


def xls(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="m/d/yy h:mm")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[dated] * isinstance(cell, datetime))
    book.save(file)
    return file.getvalue()


def with_times(names, *columns):
    return [[*names, *HEADER[1:]], *zip(*columns, HERTZ, POWER, strict=True)]


def long_rows():
    rows = [[HEADER[i], row[0], row[i]] for i in (1, 2) for row in BODY]
    return [["Tag", "Timestamp", "Value"], *rows]


SAVED = {
    "clean": lambda: xlsx(CLEAN),
    "gzip": lambda: gzip.compress(xlsx(CLEAN)),
    "xls": lambda: xls(with_times(["Time"], SERIALS)),
    "the 1904 system": lambda: xlsx(CLEAN, date_1904=True),
    "serials": lambda: xlsx(with_times(["Time"], SERIALS)),
    "stamps as text": lambda: xlsx(with_times(["Time"], [t.isoformat() for t in STAMPS])),
    "date and time cells": lambda: xlsx(
        with_times(["Date", "Time"], [t.date() for t in STAMPS], [t.time() for t in STAMPS])
    ),
    "date and time serials": lambda: xlsx(
        with_times(["Date", "Time"], [s // 1 for s in SERIALS], [s % 1 for s in SERIALS])
    ),
    "numbers as text": lambda: xlsx(
        [HEADER, *([t, str(f).replace(".", ","), p] for t, f, p in BODY)]
    ),
    "titles and totals": lambda: xlsx(
        [["Event report"], ["Made", date(2024, 3, 5)], [], *CLEAN, [], ["Average", 60.0, 1.4]],
        merged=[(0, 0, 0, 2)],
    ),
    "away from the corner": lambda: xlsx([[], [], *([None, None, *row] for row in CLEAN)]),
    "merged header": lambda: xlsx(
        [["Time", "Elm"], [None, "Frequency", "Power"], [None, "Hz", "MW"], *BODY],
        merged=[(0, 0, 2, 0), (0, 1, 0, 2)],
    ),
    "remarks beside": lambda: xlsx([HEADER, [*BODY[0], None, "peak", 60.003], *BODY[1:]]),
    "empty rows": lambda: xlsx([*CLEAN[:9], [], [], *CLEAN[9:]]),
    "long": lambda: xlsx(long_rows()),
    "long with merged tags": lambda: xlsx(
        [row if i in (0, 1, 91) else [None, *row[1:]] for i, row in enumerate(long_rows())],
        merged=[(1, 0, 90, 0), (91, 0, 180, 0)],
    ),
    "a clock for each signal": lambda: xlsx(
        [
            ["Time", HEADER[1], "Time", HEADER[2]],
            *([*a[:2], b[0], b[2]] for a, b in zip(BODY, BODY[::-1], strict=True)),
        ]
    ),
    "a CSV file in one column": lambda: xlsx([[";".join(map(str, row))] for row in CLEAN]),
    "sheets by time": lambda: xlsx({"2": [HEADER, *BODY[40:]], "1": CLEAN[:41]}),
    "sheets by quantity": lambda: xlsx({"f": [r[:2] for r in CLEAN], "P": [r[::2] for r in CLEAN]}),
    "cover, list and empty sheets": lambda: xlsx(
        {
            "Cover": [["Station", "Elm"], ["Rate", 30], ["Start", START], ["Nominal", 60]],
            "Data": CLEAN,
            "Channels": [["No", "Name", "kV"], *([k, f"Bus {k}", 345] for k in range(60))],
            "Sheet3": [],
        }
    ),
    "a hidden sheet": lambda: xlsx({"Data": CLEAN, "Old": [HEADER, *BODY[::-2]]}, hidden=["Old"]),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_table(read, form):
    (block,) = read(SAVED[form]()).blocks
    assert (block.pmu, block.rate_hz, block.first_frame) == ("Elm", 30, FIRST_FRAME)
    assert [c.quantity for c in block.channels] == ["frequency", "active_power"]
    np.testing.assert_allclose(block.values, [HERTZ, POWER], rtol=1e-15)


def test_date_cells_of_an_xls_file(read):
    stamps = [START + timedelta(seconds=k) for k in range(90)]  # its writer drops fractions
    (block,) = read(xls(with_times(["Time"], stamps))).blocks
    assert (block.rate_hz, block.first_frame * 30) == (1, FIRST_FRAME)


def test_sheets_name_their_pmus_and_can_be_chosen(read):
    rows = [["Time", "Frequency", "P"], *BODY]
    book = xlsx({"Elm 1.5": rows, "Oak": rows})
    assert [block.pmu for block in read(book).blocks] == ["Elm 1.5", "Oak"]
    assert [block.pmu for block in read(book, sheets="o*").blocks] == ["Oak"]
    assert [block.pmu for block in read(xlsx(rows)).blocks] == ["site"]
    with pytest.raises(InputError, match=r"no sheet 'Ash' among 'Elm 1.5', 'Oak'"):
        read(book, sheets="Ash")


def test_a_bad_cell_is_named_by_sheet_and_row(read):
    rows = [[], *CLEAN[:50], [STAMPS[49], "sixty", 1.0], *CLEAN[51:]]
    with pytest.raises(InputError, match=r"\[Data\]: row 52: 'sixty'"):
        read(xlsx({"Data": rows}))


def zipped(name):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, "Time,F\n")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: xlsx(CLEAN)[:-40], "damaged or cut short"),
        (lambda: xls(CLEAN)[:2000], "damaged or cut short"),
        (lambda: xlsx([]), "empty"),
        (lambda: zipped("export.csv"), "zip archive; unpack it"),
        (lambda: zipped("content.xml"), "save it as xlsx"),
        (lambda: b"<html><table><tr><td>1", "HTML or XML"),
        (lambda: xlsx([*CLEAN, *[[]] * 900_000, [None] * 16_000 + [1]]), "delete stray cells"),
    ],
)
def test_unreadable_workbooks_say_why(read, content, cause):
    with pytest.raises(InputError, match=rf"site\.csv.*{cause}"):
        read(content())


def test_size_is_judged_by_what_it_unpacks_to(read, monkeypatch):
    book = xlsx(CLEAN)
    with pytest.raises(InputError, match="max_values"):
        read(book, max_values=200)
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", 2 * len(book))
    for content in book, gzip.compress(book + bytes(2 * len(book))):
        with pytest.raises(InputError, match="must be unpacked whole"):
            read(content)


@settings(
    max_examples=100,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.sampled_from([xlsx(CLEAN), xls(CLEAN)]), st.integers(0, 9000), st.binary(max_size=4))
def test_damage_gives_a_recording_or_a_message(assert_read_or_named, book, at, junk):
    assert_read_or_named(book[:at] + junk + book[at + len(junk) :])
