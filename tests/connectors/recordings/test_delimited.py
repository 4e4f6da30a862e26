"""Files as people save them give the same result as a clean one."""

import gzip
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from modewatch.connectors.recordings.formats import text
from modewatch.schemas.errors import InputError

HERTZ = np.round(50 + np.sin(np.arange(60)) / 100, 4)
POWER = np.round(1200 + np.arange(60) / 4, 2)
HEADER = "Time [s],Málaga frequency [Hz],Málaga active power [MW]\n"
ROWS = [f"{k / 25:.2f},{HERTZ[k]:.4f},{POWER[k]:.2f}\n" for k in range(60)]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPACED_HEADER = "'Time' 'Málaga frequency' 'Málaga power'\n"

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "grouped digits": SEMICOLONS.replace(";12", ";1.2"),
    "quoted grouped digits": re.sub(r",1(2..\...)", r',"1,\1"', CLEAN),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": SPACED_HEADER + BODY.replace(",", "   "),
    "spaces and decimal commas": SPACED_HEADER + BODY.replace(",", " ").replace(".", ","),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "Event export, 2024\nStation,North,\n\n" + CLEAN,
    "title padded by a spreadsheet": "Event export,,\n2024,,\n" + CLEAN,
    "comments": "# made by a logger\n" + HEADER + ROWS[0] + "# pause\n" + "".join(ROWS[1:]),
    "numpy header": "# " + CLEAN,
    "empty rows": HEADER + "\n" + "".join(ROWS[:9]) + ",,\n \n" + "".join(ROWS[9:]) + "\n\n",
    "trailing delimiters": HEADER + BODY.replace("\n", ",\n"),
    "footer": CLEAN + "End of export\n",
    "totals": CLEAN + "Total,3000,72000\n",
    "joined files": HEADER + "".join(ROWS[:30]) + HEADER + "".join(ROWS[30:]),
    "cut short": CLEAN + "2.40,50.0",
    "reversed": HEADER + "".join(ROWS[::-1]),
    "shuffled": HEADER + "".join(np.random.default_rng(0).permutation(ROWS)),
    "every row twice": HEADER + "".join(row * 2 for row in ROWS),
    "row numbers": "," + HEADER + "".join(f"{k},{row}" for k, row in enumerate(ROWS)),
    "wrapped headings": 'Time,"Málaga frequency\n[Hz]","Málaga power\n[MW]"\n' + BODY,
    "unit row": "Time,Málaga frequency,Málaga power\ns,Hz,MW\n" + BODY,
    "merged cells": ",Málaga,\nTime,Frequency,Power\n" + BODY,
    "units in the cells": HEADER + re.sub(r",(.*),(.*)", r",\1 Hz,\2MW", BODY),
    "decomposed accents": CLEAN.replace("á", "a\u0301", 1),
    "padded with NUL": CLEAN.replace("[Hz]", "[Hz]\0\0"),
    "blank line within the header": "Time,Málaga,Málaga\n\nT,F,P\nsec,HZ,MW\n" + BODY,
}


@pytest.mark.parametrize("chunk_bytes", [text.CHUNK_BYTES, 500])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_as_the_clean_file(read, form, chunk_bytes, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk_bytes)
    (block,) = read(SAVED[form]).blocks
    assert (block.pmu, block.rate_hz, block.first_frame) == ("Málaga", 25, 0)
    assert [c.quantity for c in block.channels] == ["frequency", "active_power"]
    np.testing.assert_array_equal(block.values, [HERTZ, POWER])
    assert block.values.flags.c_contiguous


def with_row(index, row):
    return HEADER + "".join([*ROWS[:index], row, *ROWS[index + 1 :]])


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "No Data", " null ", "-9999", "inf", "3.4e38"])
def test_marks_of_missing_data_become_nan(read, gap):
    (block,) = read(with_row(5, f"0.20,50.0,{gap}\n")).blocks
    assert np.argwhere(np.isnan(block.values)).tolist() == [[1, 5]]


@pytest.mark.parametrize(
    ("index", "row", "cause"),
    [
        (40, "1.60,fifty,1210\n", "line 42: 'fifty' in column 'Málaga frequency"),
        (40, "1.60,50.0\n", "line 42: 2 cells where the table has 3"),
        (40, "1.60,50,0,1210\n", "line 42: 4 cells"),
        (40, '1.60,"50.0,1210\n', "line 42: 2 cells"),
        (0, "about 0,50.0,1200.0\n", "line 2: 'about 0'"),
    ],
)
def test_a_bad_row_is_named_and_can_be_skipped(read, index, row, cause, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 500)
    with pytest.raises(InputError, match=rf"site\.csv: {cause}.*bad_rows=skip"):
        read(with_row(index, row))
    recording = read(with_row(index, row), bad_rows="skip")
    assert np.isfinite(recording.blocks[0].values[0]).sum() == 59
    assert any(f"line {index + 2}" in note for note in recording.notes)


def test_an_ambiguous_comma_needs_the_flag(read):
    content = "Time [ms];Power [MW]\n" + "".join(f"{40 * k};1,{200 + k}\n" for k in range(20))
    with pytest.raises(InputError, match=r"1,200.*input\.decimal=comma"):
        read(content)
    assert read(content, decimal="comma").blocks[0].values[0, 0] == 1.2
    assert read(content, decimal="point").blocks[0].values[0, 0] == 1200


def test_a_legacy_code_page_is_noted_and_can_be_named(read):
    content = CLEAN.replace("Málaga", "Тула").encode("cp1251")
    assert any("input.encoding" in note for note in read(content).notes)
    assert read(content).blocks[0].pmu == "Тула"
    content = CLEAN.replace("Málaga", "Łódź").encode("cp1250")
    assert read(content, encoding="cp1250").blocks[0].pmu == "Łódź"


def test_a_stamp_at_midnight_may_lack_its_time(read):
    stamps = ["24.03.2024 23:59:58", "24.03.2024 23:59:59", "25.03.2024", "25.03.2024 00:00:01"]
    (block,) = read([["Time", "F"], *zip(stamps, HERTZ, strict=False)]).blocks
    np.testing.assert_array_equal(block.values[0], HERTZ[:4])


@pytest.mark.parametrize(
    ("rates", "expected"), [((60, 30), [30]), ((25, 50), [25]), ((30, 50), [50, 30])]
)
def test_files_that_follow_each_other_may_differ_in_rate(read, rates, expected):
    times_s = [4 * i + np.arange(4 * rate) / rate for i, rate in enumerate(rates)]
    files = {
        f"{i}.csv": [["Time", "Elm P"], *zip(t, t + 1, strict=True)] for i, t in enumerate(times_s)
    }
    blocks = read(files).blocks
    assert [block.rate_hz for block in blocks] == expected
    for block in blocks:
        np.testing.assert_allclose(block.values[0], block.times_s() + 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        ("Dear reader,\nhello.\n", "no rows of numbers"),
        (b"PK\x03\x04abc", "xlsx"),
        (bytes(range(256)) * 4, "binary"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
        ("a," * 20_001 + "a\n" + "1," * 20_001 + "1\n", "over the limit of 20,000"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_unreadable_files_say_why(read, content, cause):
    with pytest.raises(InputError, match=rf"site\.csv: .*{cause}"):
        read(content)


def test_too_many_values_are_refused(read):
    with pytest.raises(InputError, match="max_values"):
        read(CLEAN, max_values=100)


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(sorted(SAVED)), st.integers(0, 400), st.binary(max_size=6), st.integers(0, 9)
)
def test_damage_gives_a_recording_or_a_message(assert_read_or_named, form, at, junk, lost):
    data = SAVED[form].encode() if isinstance(SAVED[form], str) else SAVED[form]
    assert_read_or_named(data[:at] + junk + data[at + lost :])


def test_reading_does_not_import_pandas(tmp_path):
    path = tmp_path / "long.csv"
    rows = [f"25/03/2024 10:00:{k / 25:05.2f},A freq,50.01,Good\n" for k in range(50)]
    path.write_text("".join(["Time,Tag,Value,Quality\n", *rows]))
    code = (
        "import sys; from modewatch.connectors.recordings import read_recording;"
        "read_recording(sys.argv[1:]); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "False\n"
