"""Every form of the same samples reads as the file of them does."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest

import modewatch
from modewatch import InputError, InputWarning, Settings

START = pd.Timestamp("2024-03-01 12:00", tz="UTC")


def index_by(frame, make, name=None):
    return frame.drop(columns="time").set_axis(pd.Index(make(frame["time"])).rename(name))


def make_durations(seconds):
    return pd.to_timedelta(seconds, unit="s")


def make_dates(seconds):
    return START + make_durations(seconds)


def split_headers(frame):
    names = [tuple(name.split()) for name in frame.columns[1:]]
    return frame.set_index("time").set_axis(pd.MultiIndex.from_tuples(names), axis=1)


def write_three_headers(frame):
    head = "Time,Elm,Oak,Ash\n,frequency,frequency,frequency\nms,Hz,Hz,Hz\n"
    body = frame.assign(time=1000 * frame["time"]).to_csv(index=False, header=False)
    return io.BytesIO((head + body).encode())


def lengthen(frame):
    named = frame.rename(columns=lambda name: name.split()[0])
    return named.melt("time", var_name="pmu", value_name="frequency [Hz]")


UNDATED = {
    "time in a column": lambda f: f,
    "time in the last column": lambda f: f[[*f.columns[1:], "time"]],
    "time in the index": lambda f: f.set_index("time"),
    "time in both": lambda f: f.set_index("time", drop=False),
    "an unnamed index of seconds": lambda f: index_by(f, np.asarray),
    "an index of durations": lambda f: index_by(f, make_durations),
    "durations named for another unit": lambda f: index_by(f, make_durations, "time_ms"),
    "rows numbered from elsewhere": lambda f: f.set_axis(np.arange(len(f)) ** 2),
    "levels of columns": split_headers,
    "levels of columns, reset": lambda f: split_headers(f).reset_index(),
    "levels of columns, with time last": lambda f: (
        split_headers(f).reset_index().iloc[:, [1, 2, 3, 0]]
    ),
    "nullable": lambda f: f.convert_dtypes(),
    "backed by Arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.astype(str),
    "sparse": lambda f: f.astype(pd.SparseDtype(float)),
    "long": lengthen,
    "long with categories": lambda f: lengthen(f).astype({"pmu": "category"}),
    "long with levels of rows": lambda f: lengthen(f).set_index(["time", "pmu"]),
    "three header rows": lambda f: pd.read_csv(write_three_headers(f), header=[0, 1, 2]),
    "three header rows and an index": lambda f: pd.read_csv(
        write_three_headers(f), header=[0, 1, 2], index_col=0
    ),
    "header rows among the data": lambda f: pd.read_csv(write_three_headers(f)),
    "all header rows among the data": lambda f: pd.read_csv(write_three_headers(f), header=None),
    "Polars": pl.from_pandas,
    "Polars, lazy": lambda f: pl.from_pandas(f).lazy(),
    "Polars, long": lambda f: pl.from_pandas(lengthen(f)).cast({"pmu": pl.Categorical}),
    "Polars with header rows among the data": lambda f: pl.read_csv(write_three_headers(f)),
    "Arrow": pa.Table.from_pandas,
    "Arrow with levels of columns": lambda f: pa.Table.from_pandas(split_headers(f)),
    "an Arrow batch": pa.RecordBatch.from_pandas,
    "a structured array": lambda f: f.to_records(index=False),
    "frames in turn": lambda f: [f[:500], f[500:]],
    "a Series for each PMU": lambda f: [column for _, column in f.set_index("time").items()],
}
DATED = {
    "in UTC": lambda f: index_by(f, make_dates),
    "in a zone": lambda f: index_by(f, make_dates, "when").tz_convert("Asia/Tokyo"),
    "with no zone": lambda f: index_by(f, make_dates).tz_localize(None),
    "as periods": lambda f: index_by(f, make_dates).tz_localize(None).to_period("us"),
    "in a column": lambda f: f.assign(time=make_dates(f["time"])),
    "as objects": lambda f: f.assign(time=make_dates(f["time"]).dt.round("us").astype(object)),
    "as Unix milliseconds": lambda f: index_by(
        f, lambda t: (1000 * (START.timestamp() + t)).round().astype(int)
    ),
    "in Polars": lambda f: pl.from_pandas(f.assign(time=make_dates(f["time"]))),
    "in Arrow": lambda f: pa.Table.from_pandas(index_by(f, make_dates)),
}


def assert_holds(recording, frame, start_s=0):
    assert [block.pmu for block in recording.blocks] == ["Elm", "Oak", "Ash"]
    for block, name in zip(recording.blocks, frame.columns[1:], strict=True):
        assert (block.rate_hz, block.start_s) == (30, start_s)
        assert [(c.quantity, c.unit) for c in block.channels] == [("frequency", "Hz")]
        np.testing.assert_allclose(block.values[0], frame[name], rtol=1e-14)


@pytest.mark.filterwarnings("error::modewatch.InputWarning")
@pytest.mark.parametrize("form", [*UNDATED, *DATED])
def test_tables(frame, form):
    recording = modewatch.read((UNDATED | DATED)[form](frame))
    assert recording.dated == (form in DATED)
    assert_holds(recording, frame, START.timestamp() * recording.dated)


def test_repeated_headings_lose_the_marks_that_readers_give_them():
    rows = "".join(f"{i / 30},60.01,{i % 7},59.99,{i % 5}\n" for i in range(90))
    text = f"Time,Elm,Elm,Oak,Oak\nT,F,P,F,P\nsec,Hz,MW,Hz,MW\n{rows}".encode()
    for reader in pd.read_csv, pl.read_csv, pyarrow.csv.read_csv:
        blocks = modewatch.read(reader(io.BytesIO(text))).blocks
        assert [(b.pmu, len(b.channels)) for b in blocks] == [("Elm", 2), ("Oak", 2)]


def test_paths(frame, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    first, second = tmp_path / "event-1.csv", tmp_path / "event-2.parquet"
    frame[:500].to_csv(first, index=False)
    frame[500:].to_parquet(second)
    both = [str(first), str(second)]
    forms = tmp_path, str(tmp_path), "~", both, tmp_path.iterdir(), np.array(both), pd.Series(both)
    for data in *forms, (first, frame[500:]):
        assert_holds(modewatch.read(data), frame)


def test_a_flawed_table_has_the_notes_of_its_file_and_is_left_as_it_was(frame, tmp_path):
    frame.iloc[50:60, 1], frame.iloc[70:75, 2], frame.iloc[90, 3] = 0, -9999, np.nan
    flawed = index_by(frame, make_dates).tz_localize(None).sample(frac=1, random_state=0)
    flawed["Elm voltage angle [rad]"] = 0.5
    flawed.to_parquet(tmp_path / "event")
    before = flawed.copy(deep=True)
    from_table, from_file = modewatch.read(flawed, name="event"), modewatch.read(tmp_path / "event")
    assert len(from_file.notes) >= 4
    assert (from_table.notes, from_table.columns) == (from_file.notes, from_file.columns)
    for ours, theirs in zip(from_table.blocks, from_file.blocks, strict=True):
        np.testing.assert_array_equal(ours.values, theirs.values)
    pd.testing.assert_frame_equal(flawed, before)


def test_gaps_and_words_among_numbers(frame):
    mixed = frame.astype({frame.columns[1]: object, frame.columns[2]: "Float64"})
    mixed.iloc[0, 1], mixed.iloc[6, 1], mixed.iloc[7, 2] = "Bad Input", None, pd.NA
    frame.iloc[0, 1] = frame.iloc[6, 1] = frame.iloc[7, 2] = np.nan
    assert_holds(modewatch.read(mixed), frame)
    mixed.iloc[100, 1] = "sixty"
    with pytest.raises(InputError, match=r"table: row 100: 'sixty'.*\"bad_rows\": \"skip\""):
        modewatch.read(mixed)


def test_data_with_no_times_takes_a_rate(frame):
    bare = frame.drop(columns="time")
    assert_holds(modewatch.read(bare, rate_hz=30), frame)
    for array in bare.to_numpy(), bare.to_numpy().T:
        assert_holds(modewatch.read(array, rate_hz=30, names=bare.columns), frame)
    assert_holds(modewatch.read(frame.to_numpy(), names=frame.columns), frame)
    with pytest.warns(InputWarning, match="skips rows"):
        modewatch.read(bare.drop(index=[40, 41]), rate_hz=30)


@pytest.mark.parametrize("make", [np.asarray, np.transpose, pd.DataFrame])
def test_unnamed_channels_are_all_kept_even_one_that_only_rises(make):
    y = np.c_[np.linspace(2, 3, 300), np.sin(np.arange(300))]
    (block,) = modewatch.read(make(y), rate_hz=30).blocks
    assert block.start_s == 0
    np.testing.assert_array_equal(block.values, y.T)


def test_an_unnamed_column_that_keeps_the_rate_is_the_clock(frame):
    recording = modewatch.read(frame.to_numpy(), rate_hz=30)
    assert [use.use for use in recording.columns] == ["time", *["frequency"] * 3]


def test_an_array_is_not_changed_and_its_mask_is_kept(frame):
    values = frame.iloc[:, 1].to_numpy(copy=True)
    values[5] = -9999
    masked = np.ma.masked_array(values, np.arange(len(values)) == 9)
    (block,) = modewatch.read(masked, rate_hz=30).blocks
    assert np.flatnonzero(np.isnan(block.values[0])).tolist() == [5, 9]
    assert values[5] == -9999 and np.isfinite(values).all()


def test_names_settle_an_array_whose_time_could_be_either_axis():
    y = np.random.default_rng(0).normal(size=(150, 100))
    with pytest.warns(InputWarning, match="150 samples of 100 channels"):
        modewatch.read(y, rate_hz=10)
    blocks = modewatch.read(y, rate_hz=10, names=[f"Bus {i} P [MW]" for i in range(150)]).blocks
    assert [block.values.shape for block in blocks] == [(1, 100)] * 150


def test_settings_in_any_form_lie_under_the_keywords(frame, tmp_path):
    (tmp_path / "a.toml").write_text('[input]\nrate_hz = 10\nchannels = ["Oak*"]')
    table = {"input": {"rate_hz": 10, "channels": ["Oak*"]}}
    for settings in table, Settings(**table), tmp_path / "a.toml", str(tmp_path / "a.toml"):
        (block,) = modewatch.read(frame, settings=settings, rate_hz=np.int64(60)).blocks
        assert (block.pmu, block.rate_hz) == ("Oak", 60)
    assert table["input"]["rate_hz"] == 10


@pytest.mark.parametrize("function", [modewatch.read, modewatch.estimate, modewatch.replay])
def test_warnings_point_at_the_callers_line(frame, function):
    with pytest.warns(InputWarning, match="use rate_hz=30") as caught:
        function(frame.assign(time=0.033 * frame.index))
    assert [Path(w.filename) for w in caught if w.category is InputWarning] == [Path(__file__)]


REFUSED = {
    "type NoneType: expected a path": lambda f: modewatch.read(None),
    "type BytesIO": lambda f: modewatch.read(write_three_headers(f)),
    "type dict.*make a DataFrame": lambda f: modewatch.read(f.to_dict("list")),
    "list of float.*numpy array": lambda f: modewatch.read([60.0, 60.1], rate_hz=30),
    "no file or folder": lambda f: modewatch.read([]),
    "absent.csv: No such file": lambda f: modewatch.read("absent.csv"),
    "table has no rows": lambda f: modewatch.read(f[:0]),
    "no column of times.*rate_hz=N": lambda f: modewatch.read(f.drop(columns="time")),
    "not a table of named columns": lambda f: modewatch.read(pa.chunked_array([[1.0]])),
    "'V' holds complex": lambda f: modewatch.read(f.assign(V=1j)),
    "array: complex": lambda f: modewatch.read(np.ones(90, complex), rate_hz=30),
    "only numbers": lambda f: modewatch.read(np.full((90, 2), "a"), rate_hz=30),
    "the shape is": lambda f: modewatch.read(np.ones((90, 2, 2)), rate_hz=30),
    "2 names fit no axis": lambda f: modewatch.read(f.to_numpy(), names=["a", "b"]),
    "names are for an array": lambda f: modewatch.read(f, names=["a"]),
    "column_stack": lambda f: modewatch.read([np.ones(90), np.ones(90)], rate_hz=30),
    "1,200 rows of 4 columns: over the limit": lambda f: modewatch.read(
        f, settings={"input": {"max_values": 1000}}
    ),
    "input.rate: no such setting": lambda f: modewatch.read(f, settings={"input": {"rate": 1}}),
    "settings must be": lambda f: modewatch.read(f, settings=30),
    "rate_hz: .*greater than": lambda f: modewatch.read(f, rate_hz=0),
    "channels='Yew' matches no column": lambda f: modewatch.read(f, channels="Yew"),
    "read already": lambda f: modewatch.replay(modewatch.read(f), rate_hz=60),
    "has dates and table 1 has none.*separately$": lambda f: modewatch.read(
        [index_by(f, make_dates), f]
    ),
    "'soon' is no time": lambda f: modewatch.estimate(f, start="soon"),
    "estimate.method": lambda f: modewatch.estimate(f, method="fft"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(frame, message):
    with pytest.raises(InputError, match=message):
        REFUSED[message](frame)
