"""Synthetic files, laid out as simulators and historians write theirs."""

import numpy as np
import pytest

from modewatch.schemas.errors import InputError

T = np.arange(300) / 30


def ringdown(t):
    return np.exp(-0.1 * t) * np.sin(2 * np.pi * 0.8 * t)


def under(header, *columns, t=T):
    values = [np.broadcast_to(column, t.shape) for column in columns]
    return [*([row] for row in header.split("\n")), *zip(t, *values, strict=True)]


def firsts(recording):
    return {
        f"{block.pmu}: {c.name}": pytest.approx(row[0], abs=1e-6)
        for block in recording.blocks
        for c, row in zip(block.channels, block.values, strict=True)
    }


LAYOUTS = {
    "PSS/E": (
        "time,1,2,3,4,5\nTime(s),POWR 11[ELM 20.000]1,SPD 11[ELM 20.000]1,ANGL 11[ELM 20.000]1,"
        "EFD 11[ELM 20.000]1,POWR 11 TO 12 CKT '1'",
        (5, 0, 3, 2.5, 5),
        {
            "11[ELM 20.000]1: f": 0,
            "11[ELM 20.000]1: V angle": 3,
            "11[ELM 20.000]1: P": 500,
            "11 TO 12 CKT '1': P": 5,
        },
    ),
    "ANDES": (
        "Time [s],delta GENCLS 1,omega GENCLS 1,Pe GENCLS 1,a Bus 3,v Bus 3",
        (np.pi / 4, 1, 7, np.pi / 6, 1.02),
        {
            "GENCLS 1: f": 60,
            "GENCLS 1: V angle": 45,
            "GENCLS 1: P": 700,
            "Bus 3: V": 1.02,
            "Bus 3: V angle": 30,
        },
    ),
    "PowerFactory": (
        "Cases\\Power\\Run.ElmRes,Net\\G1.ElmSym,Net\\G1.ElmSym,Net\\B2.ElmTerm,Net\\B2.ElmTerm\n"
        "b:tnow in s,s:xspeed in p.u.,m:Psum:bus1 in MW,m:u1 in p.u.,m:phiu in deg",
        (1, 7, 1.02, 3),
        {"G1: f": 60, "G1: P": 7, "B2: V": 1.02, "B2: V angle": 3},
    ),
    "PowerFactory's long names": (
        "All calculations,G1,G1\nTime in s,Speed in p.u.,Total Active Power in MW",
        (1, 7),
        {"G1: f": 60, "G1: P": 7},
    ),
    "Dynawo": (
        "time,G1_generator_omegaPu,G1_generator_PGenPu,G1_generator_QGen,NETWORK_B2_Upu_value",
        (1, 7, 120, 1.02),
        {"G1: f": 60, "G1: P": 700, "G1: Q": 120, "NETWORK_B2: V": 1.02},
    ),
    "JSIS": (
        "Time,ELM.VPM,ELM.VPA,ELM.F\nType,VPM,VPA,F\nSecond,kV,DEG,Hz\n"
        "Time,Bus voltage magnitude,Bus voltage angle,Bus frequency",
        (300, 10, 60),
        {"ELM: f": 60, "ELM: V": 300, "ELM: V angle": 10},
    ),
    "PhasorPoint": (
        "ts,f,dfdt,v_elm_m,v_elm_a,i_elm_I1_m,i_elm_I1_a",
        (50, 0, 2e5, 40, 500, 20),
        {
            "site: f": 50,
            "site: elm V": 200,
            "site: elm V angle": 40,
            "site: elm I": 500,
            "site: elm I angle": 20,
        },
    ),
    "BTrDB": (
        "Time,elm/ L1MAG (Min),elm/ L1MAG (Mean),elm/ L1MAG (Max),elm/ L1MAG (Count)",
        (7199, 7200, 7201, 4),
        {"elm: V": 7.2},
    ),
    "SEL RTAC": ("Timestamp,ELM:Freq,ELM:SlewRate,ELM:OFDetect", (60, 0.1, 0), {"ELM: f": 60}),
    "brackets": (
        "Time,Elm P【MW】,Oak P（kW）",
        ("(300.5)", 2000),
        {"Elm: P": -300.5, "Oak: P": 2},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("saved", ["plainly", "with semicolons", "in UTF-16 with tabs"])
def test_a_programs_layout(read, layout, saved):
    header, values, expected = LAYOUTS[layout]
    text = "".join(",".join(map(str, row)) + "\n" for row in under(header, *values))
    head, body = text[: len(header)], text[len(header) :]
    if saved == "with semicolons":
        text = (head.replace(",", ";") + body.replace(",", ";").replace(".", ",")).replace(
            "\n", "\r\n"
        )
    elif saved != "plainly":
        text = text.replace(",", "\t").encode("utf-16")
    recording = read(text)
    assert firsts(recording) == expected
    assert not recording.warnings and all(np.isfinite(b.values).all() for b in recording.blocks)


def test_a_speed_near_zero_is_a_deviation_in_per_unit(read):
    (block,) = read(under("t,G1 speed", 1e-3 * ringdown(np.maximum(T - 1, 0)))).blocks
    np.testing.assert_allclose(block.values[0], 0.06 * ringdown(np.maximum(T - 1, 0)))


STEPS = {
    "random": np.random.default_rng(1).uniform(0.005, 0.06, 600),
    "doubling": np.repeat([0.01, 0.02, 0.04, 0.08], [400, 100, 100, 100]),
    "closing in on an event": np.r_[[1 / 30] * 30, 1e-4, 1e-4, 0, 1e-4, [1 / 30] * 500],
    "from a microsecond": np.r_[1e-6 * 2.0 ** np.arange(16), [0.05] * 300],
}


@pytest.mark.parametrize("steps", STEPS)
def test_a_variable_step_is_resampled(read, steps):
    t = np.r_[0, np.cumsum(STEPS[steps])]
    angle = (100 * t + 180) % 360 - 180
    recording = read(under("time,G1 P [MW],G1 angle [deg]", 500 + 50 * ringdown(t), angle, t=t))
    (block,) = recording.blocks
    assert "resampled" in " ".join(recording.notes) and block.end_s > t[-1] - 0.1
    np.testing.assert_allclose(block.values[0], 100 * block.times_s(), atol=1e-3)
    np.testing.assert_allclose(block.values[1], 500 + 50 * ringdown(block.times_s()), atol=0.2)


def test_resampling_keeps_a_step_sharp_and_a_gap_empty(read):
    t = np.r_[0, np.cumsum(STEPS["random"])]
    t = np.r_[t[t < 5], 5.01, 5.01, t[(t > 5.01) & ((t < 10) | (t > 13))]]
    after = np.arange(len(t)) > np.argmax(t == 5.01)
    (block,) = read(under("time,P [MW]", 500 + 100 * after, t=t)).blocks
    times_s, (power,) = block.times_s(), block.values
    assert np.isnan(power[(times_s > 10) & (times_s < 13)]).all()
    np.testing.assert_allclose(power[times_s < 9.9], 500 + 100 * (times_s[times_s < 9.9] > 5.01))


def test_a_devices_lost_frames_stay_gaps(read):
    t = np.flatnonzero(np.random.default_rng(0).random(3000) > 0.4) / 30
    (block,) = read(under("time,P [MW]", 500 + ringdown(t), t=t)).blocks
    assert np.isfinite(block.values).sum() == len(t)


def influx(key="_field"):
    rows = [["#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string"]]
    rows.append([f",result,table,_start,_time,_value,{key},_measurement"])
    for table, (field, value) in enumerate([("active_power", 300), ("frequency", 50)]):
        stamps = (f"2024-03-18T09:00:{k / 10:04.1f}Z" for k in range(100))
        rows += [["", "", table, "2024-03-18T09:00:00Z", t, value, field, "Elm"] for t in stamps]
    return rows


@pytest.mark.parametrize("key", ["_field", "what"])
@pytest.mark.parametrize("rate_hz", [None, 10])
def test_influxdb_keeps_its_signals_apart(read, key, rate_hz):
    recording = read(influx(key), rate_hz=rate_hz)
    assert firsts(recording) == {"Elm: f": 50, "Elm: P": 300}
    assert recording.blocks[0].values.shape == (2, 100)


@pytest.mark.parametrize("rate_hz", [None, 30])
def test_two_signals_end_to_end_are_never_joined(read, rate_hz):
    with pytest.raises(InputError, match=r"line 302: the times start again.*key_columns"):
        read(under("Time,P", 300 + T) + under("Time,P", 50 + T)[1:], rate_hz=rate_hz)


def test_grafana_has_whole_seconds_and_a_unit_in_each_cell(read):
    rows = [["sep=,"], ['"Time","ELM:FREQ","ELM:P"']]
    for k in range(300):
        rows.append([f"2024-03-18 09:00:{k // 30:02}", "60.01 Hz", ["998 kW", "1.02 MW"][k % 2]])
    (block,) = read(rows).blocks
    assert block.rate_hz == 30
    np.testing.assert_allclose(block.values[:, :2], [[60.01, 60.01], [0.998, 1.02]])


@pytest.mark.parametrize(
    "header", ["Year,Month,Day,Hour,Minute,Second,Hz", "YYYY,MM,DD,hh,mm,ss,f", None]
)
def test_a_time_in_six_columns_runs_over_the_new_year(read, header):
    rows = [
        [2023, 12, 31, 23, 59, 55 + t, 50] if t < 5 else [2024, 1, 1, 0, 0, t - 5, 50] for t in T
    ]
    (block,) = read([[header]] * bool(header) + rows).blocks
    assert (block.start_s, block.values.shape) == (1_704_067_195, (1, 300))
    rows[40][1] = 13
    with pytest.raises(InputError, match="13 is no month"):
        read([[header]] * bool(header) + rows)


def test_a_whole_stamp_is_preferred_to_its_fields(read):
    rows = [[f"2024-03-18 09:00:{t:06.3f}", 9, 0, int(t), 50] for t in T]
    recording = read([["Timestamp,Hour,Minute,Second,f"], *rows], channels="f")
    assert recording.blocks[0].values.shape == (1, 300) and not recording.warnings
