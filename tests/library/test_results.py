"""Results say what the commands say, as tables, text, HTML, figures and reports."""

import json
from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from direct import monitor
from swing import forcing, swing, terminals

import modewatch
from modewatch.console.cli import build_app
from modewatch.console.wording import format_amplitude
from modewatch.estimation.simulation import AmbientMode, Scenario, simulate
from modewatch.schemas.records import AlarmRecord, ModeRecord


def run(*words):
    assert not build_app()(list(map(str, words)), standalone_mode=False)


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def list_traces(figure, axis):
    return [trace for trace in figure.data if trace.yaxis == axis]


def test_a_replay_has_the_commands_records_and_report(frame, tmp_path):
    frame.to_parquet(tmp_path / "event.parquet")
    run("replay", tmp_path / "event.parquet", "--out", tmp_path)
    result = modewatch.replay(frame, name="event")
    assert result.alarms[0].frequency_hz == pytest.approx(0.7, abs=0.01)
    assert result.mode_table.to_pylist() == read_lines(tmp_path / "modes.jsonl")
    assert result.alarm_table.to_pylist() == read_lines(tmp_path / "alarms.jsonl")
    assert result.alarm_table.to_pandas()["state"][0] == "raised"
    written = result.write_report(str(tmp_path / "new" / "page.html"))
    assert written.read_bytes() == (tmp_path / "report.html").read_bytes()
    assert result.write_report(tmp_path / "new") == tmp_path / "new" / "report.html"
    assert result.verdict.startswith("Medium-priority alarm") and result.verdict in repr(result)
    assert "\nOnset: 10 s\n" in repr(result) and len(repr(result)) < 600


def test_an_estimate_has_the_commands_records_and_report(frame, tmp_path, capsys):
    frame.to_parquet(path := tmp_path / "event.parquet")
    flags = "--start=11", "--end=30", "--method=dekf", "--graph=line", "--json"
    run("estimate", path, *flags, "--report", tmp_path / "a.html")
    result = modewatch.estimate(frame, start=11, end=30, method="dekf", graph="line", name="event")
    assert result.mode_table.to_pylist() == json.loads(capsys.readouterr().out)
    (mode,) = result.modes
    assert (mode.frequency_hz, mode.damping_ratio_pct) == pytest.approx((0.7, 1), rel=0.02)
    assert result.write_report(tmp_path).read_bytes() == (tmp_path / "a.html").read_bytes()
    assert "0.70 Hz" in repr(result) and "DEKF" in repr(result) and len(repr(result)) < 400


@pytest.mark.parametrize(
    "start",
    [
        "2024-03-01 12:00:11",
        pd.Timestamp("2024-03-01 03:00:11Z"),
        np.datetime64("2024-03-01T12:00:11.000000000"),
        timedelta(seconds=11),
        11,
    ],
)
def test_a_span_may_start_at_a_date_in_the_zone_of_the_data(frame, start):
    frame["time"] = pd.Timestamp("2024-03-01 12:00") + pd.to_timedelta(frame["time"], unit="s")
    result = modewatch.estimate(frame, start=start, settings={"input": {"time_zone": "Asia/Tokyo"}})
    assert result.span.selection.start_s == pd.Timestamp("2024-03-01 03:00:11Z").timestamp()
    assert result.plot().data[0].x[0] == np.datetime64("2024-03-01T12:00:11")


def test_empty_tables_have_the_schema_of_full_ones(frame):
    full, empty = modewatch.replay(frame), modewatch.replay(frame[:200])
    for name, kind in ("mode_table", ModeRecord), ("alarm_table", AlarmRecord):
        table = getattr(empty, name)
        assert table.num_rows == 0 < getattr(full, name).num_rows
        assert table.schema == getattr(full, name).schema
        assert tuple(table.to_pandas().columns) == kind.__struct_fields__


FLAT = "modes", "shapes", "signals", "energy", "events", "alarms", "sources"


@pytest.fixture(scope="module")
def forced():
    blocks = swing(terminals("ALPHA", "BETA"), forcing(0, 0.55))
    found = monitor(blocks)
    recording, settings = modewatch.Recording("synthetic", tuple(blocks)), modewatch.Settings()
    return modewatch.ReplayResult(
        recording, settings, found.modes, found.alarms, found.statuses, []
    )


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_table_has_no_nested_cell_and_keeps_its_schema_when_empty(forced, name):
    table = forced.table(name)
    assert table.num_rows and not any(pa.types.is_nested(field.type) for field in table.schema)
    assert table.to_pandas().head(500).map(pd.api.types.is_scalar).all(axis=None)
    assert replace(forced, modes=[], alarms=[]).table(name).schema == table.schema


def test_the_flat_tables_hold_what_the_records_nest(forced):
    mode, alarm = forced.modes[-1], forced.alarms[-1]
    modes, shapes, _, _, events, alarms, sources = (forced.table(n).to_pandas() for n in FLAT)
    assert modes["amplitude"].iloc[-1] == mode.measured.amplitude
    own = shapes[(shapes["time"] == mode.time) & (shapes["mode_id"] == mode.mode_id)]
    assert list(own["phase_deg"]) == [entry.phase_deg for entry in mode.shape]
    assert alarms["peak_amplitude"].iloc[-1] == alarm.peak.amplitude
    assert alarms["location_level"].iloc[-1] == alarm.location.level
    assert list(sources[sources["time"] == alarm.time]["share"]) == [s.share for s in alarm.sources]
    assert list(events["start"]) == [forced.alarms[0].time]
    with pytest.raises(modewatch.InputError, match="no table 'mode'; choose from modes, shapes"):
        forced.table("mode")


def test_the_derived_powers_are_those_of_the_phasors(forced):
    block, signals = forced.recording.blocks[1], forced.table("signals").to_pandas()
    kv, voltage_deg, amperes, current_deg = block.values
    mva = 3e-3 * kv * amperes * np.exp(1j * np.radians(voltage_deg - current_deg))
    own = signals[signals["pmu"] == block.pmu].pivot(
        index="time", columns="channel", values="value"
    )
    np.testing.assert_allclose(own["P"] + 1j * own["Q"], mva)
    np.testing.assert_array_equal(own.index, block.times_s())


def test_a_replay_and_an_estimate_give_the_same_flow_of_energy(forced):
    def measure_flows(result):
        energy = (
            result.table("energy")
            .to_pandas()
            .pivot(index="time", columns="pmu", values="energy_mw_rad")
        )
        return (energy.loc[60] - energy.loc[40]).to_dict()

    flows = measure_flows(forced)
    assert flows["ALPHA_L1"] < 0 < flows["ALPHA_L5"]  # it comes from G1, and goes on to BETA
    found = modewatch.estimate(forced.recording, start=40, end=60)
    assert measure_flows(replace(found, modes=found.modes[:1])) == pytest.approx(flows, rel=0.02)


def test_an_ambient_estimate_is_shown_at_its_typical_size_and_with_no_fit(tmp_path):
    blocks = simulate(Scenario(pmus=2, rate_hz=15, duration_s=600, ambient=(AmbientMode(0.7, 9),)))
    found = modewatch.estimate(modewatch.Recording("synthetic", tuple(blocks)), method="ambient")
    top = found.modes[0].shape[0]
    page = found.write_report(tmp_path).read_text(encoding="utf-8").partition("<main")[2]
    for shown in page.partition("</main>")[0], found._repr_html_():
        assert "By the mode meter" in shown and "Typical amplitude" in shown
        assert format_amplitude(top.amplitude, top.unit) in shown and "explain" not in shown
    assert [trace.name for trace in found.plot().data][:1] == ["measured"]


def test_a_long_table_keeps_every_record_in_order(frame):
    result = modewatch.estimate(frame)
    result.modes[:] = [msgspec.structs.replace(result.modes[0], time=i) for i in range(12_000)]
    assert result.mode_table["time"].to_pylist() == list(range(12_000))


def test_what_was_not_watched_never_reads_as_healthy(frame):
    frame.iloc[:, 1:] = 60 + np.random.default_rng(1).normal(0, 2e-4, (len(frame), 3))
    assert "No alarm:" in repr(modewatch.replay(frame))
    gappy = frame.drop(index=range(600, 1000))
    for result, words in [
        (modewatch.replay(frame[:60]), "no all-clear"),
        (modewatch.replay(gappy), "Partly unknown"),
        (modewatch.estimate(frame), "No alarms were looked for"),
    ]:
        title = result.plot().layout.title.text.replace("<br>", " ")
        for shown in repr(result), result._repr_html_(), title:
            assert words in shown and "No alarm:" not in shown


@pytest.mark.parametrize("function", [modewatch.replay, modewatch.estimate])
def test_views_escape_names_and_show_warnings(frame, function):
    frame = frame.rename(columns=lambda name: name.replace("Elm", "<b>Elm & Co"))
    with pytest.warns(modewatch.InputWarning):
        result = function(frame.assign(time=0.033 * frame.index), name="<i>\x1b")
    html, figure = result._repr_html_(), str(result.plot().to_dict()["layout"])
    assert "&lt;b&gt;Elm &amp; Co" in html and "&lt;b&gt;Elm &amp; Co" in figure
    assert "<b>" not in html + figure and "<i>" not in html and "\x1b" not in repr(result)
    assert "rate is probably 30/s" in html and "rate is probably 30/s" in repr(result)


def test_the_figures_draw_the_results(frame):
    figure = modewatch.replay(frame).plot()
    np.testing.assert_allclose(list_traces(figure, "y")[0].y, frame.iloc[:, 1], atol=1e-4)
    assert np.median(list_traces(figure, "y2")[0].y) == pytest.approx(0.7, abs=0.01)
    assert np.median(list_traces(figure, "y3")[0].y) == pytest.approx(1, abs=0.2)
    assert {"unknown", "medium priority"} <= {trace.name for trace in list_traces(figure, "y4")}
    measured, fitted = modewatch.estimate(frame).plot().data
    assert 0 < np.std(np.subtract(measured.y, fitted.y)) < 4e-4


@pytest.mark.filterwarnings("ignore::pandas.errors.DtypeWarning")
@pytest.mark.parametrize(
    "options", [{"header": [0, 1, 2, 3]}, {"header": [0, 1, 2, 3], "index_col": 0}, {}], ids=str
)
def test_the_iso_new_england_alarm_from_a_data_frame(shared, options):
    frame = pd.read_csv(shared / "recordings/isone-case3.csv", **options)
    alarms = modewatch.replay(frame).alarm_table.to_pandas()
    assert alarms["alarm_id"].nunique() == 1
    first, last = alarms.iloc[0], alarms.iloc[-1]
    assert (first["state"], last["state"]) == ("raised", "cleared")
    assert 30 <= first["time"] <= 66 and 110 <= last["time"] <= 165
    assert alarms["frequency_hz"].median() == pytest.approx(1.138, abs=0.02)
    assert last["sources"][0]["pmu"].startswith("Sub:2:")
