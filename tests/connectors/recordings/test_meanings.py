"""Headers, units, phases and status words."""

import numpy as np
import pytest

from modewatch.schemas.errors import InputError

TIMES = np.arange(40) / 30
# Frequency, voltage and current, as modewatch holds them.
TERMINAL = {"f": 60.0, "V": 200.0, "V angle": 40.0, "I": 500.0, "I angle": 25.0}


def table(columns):
    values = [np.broadcast_to(value, TIMES.shape) for value in columns.values()]
    return [["Time", *columns], *zip(TIMES, *values, strict=True)]


def first_frames(recording):
    return {
        block.pmu: pytest.approx(
            {c.name: row[0] for c, row in zip(block.channels, block.values, strict=True)}
        )
        for block in recording.blocks
    }


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize(
    ("pmu", "headers"),
    [
        ("site", "Frequency,VoltageMag,VoltageAng,CurrentMag,CurrentAng"),
        ("site", "F,VM,VA,IM,IA"),
        ("site", "freq_hz,v_mag_kv,v_ang_deg,i_mag_a,i_ang_deg"),
        ("site", "Freq,V1 Mag,V1 Ang,I1 Mag,I1 Ang"),
        ("site", "f (Hz),U (kV),Angle (°),I (A),I phase (°)"),
        (
            "PMU-001",
            "@ frequency [Hz],@ voltage magnitude [kV],@ voltage angle [deg],"
            "@ current magnitude [A],@ current angle [deg]",
        ),
        ("Power Plant A", "@ Freq,@ Voltage,@ Voltage Angle,@ Current,@ Current Angle"),
        ("Ash 345 kV", "@:F,@:VPHM,@:VPHA,@:IPHM,@:IPHA"),
        ("GPA_ELM", "@-FQ,@:ABBV,@:ABBVH,@:ABBI,@:ABBIH"),
        (
            "Station A",
            "@:Frequency,@:V1LPM:Magnitude,@:V1LPM:Angle,@:I1SPM:Magnitude,@:I1SPM:Angle",
        ),
        ("OAK.L2", r"\\pi\@.FREQ,\\pi\@.V1M,\\pi\@.V1A,\\pi\@.I1M,\\pi\@.I1A"),
        ("bus7", "f_@,Vm_@,Va_@,Im_@,Ia_@"),
        ("Elm", "@.freq,@.VPM,@.VPA,@.IPM,@.IPA"),
        (
            "Elm",
            "@ Frequency,@ Positive Sequence Voltage Magnitude,@ Positive Sequence Voltage Angle,"
            "@ Current Pos Seq Mag,@ Current Pos Seq Angle",
        ),
    ],
)
def test_styles_of_naming(read, pmu, headers, case):
    names = case(headers.replace("@", pmu)).split(",")
    recording = read(table(dict(zip(names, TERMINAL.values(), strict=True))))
    assert first_frames(recording) == {pmu if pmu == "site" else case(pmu): TERMINAL}


@pytest.mark.parametrize(
    "rows",
    [
        ["Time,@,@,@,@,@", "T,F,VM,VA,IM,IA", "sec,HZ,KV,DEG,AMP,DEG", ",x,x,x,x,x"],
        ["Time,@,@,@,@,@", "T,F,VM,VA,IM,IA"],
        [",@,,,,", "Time,F,VM,VA,IM,IA", ",Hz,kV,deg,A,deg"],
        ["T,F,VM,VA,IM,IA", "Terminal,@,@,@,@,@"],
        ["Time,@,@,@,@,@", ",Frequency,Voltage,Voltage,Current,Current", ",,Mag,Angle,Mag,Angle"],
        ["Time,@,@,@,@,@", "s,Hz,kV,deg,A,deg"],
    ],
)
def test_headers_of_several_rows(read, rows):
    header = [[row.replace("@", "Sub:1:Ln:2")] for row in rows]
    assert first_frames(read(header + table(TERMINAL)[1:])) == {"Sub:1:Ln:2": TERMINAL}


def test_lines_join_the_pmu_that_has_their_frequency(read):
    columns = {"ELM:FREQ": 60, "ELM-BUS1:VM": 200, "ELM-OAK:IM": 5, "ELM-ASH:IM": 6, "ELM:DFDT": 1}
    recording = read(table(columns | {"ELM_2:FREQ": 59.9}))
    assert first_frames(recording) == {
        "ELM": {"f": 60, "BUS1 V": 200, "OAK I": 5, "ASH I": 6},
        "ELM_2": {"f": 59.9},
    }
    assert [c.header for c in recording.columns if c.use == "dropped"] == ["ELM:DFDT"]


def test_numbered_phasors_are_paired(read):
    (block,) = read(table({"ELM-FQ": 60, "ELM-PM1:ABBV": 200, "ELM-PA1:ABBVH": 40})).blocks
    assert [c.line for c in block.channels] == ["", "phasor 1", "phasor 1"]


def test_lines_that_are_named_like_phases_stay_apart(read):
    columns = {}
    for k in 1, 2, 3:
        columns |= {f"Current L{k} Mag": 100 * k, f"Current L{k} Angle": 20 + k}
    assert read(table(columns)).blocks[0].values[:, 0].tolist() == [100, 21, 200, 22, 300, 23]


def test_numbered_symbols_are_pmus_or_sequences(read):
    buses = read(table({"V1 [pu]": 1.0, "V2 [pu]": 1.02, "P1": 30, "P2": 40}))
    assert first_frames(buses) == {"1": {"V": 1, "P": 30}, "2": {"V": 1.02, "P": 40}}
    sequences = read(table({"V0 [kV]": 0.2, "V1 [kV]": 200, "V2 [kV]": 1.1}))
    assert first_frames(sequences) == {"site": {"V": 200}}


@pytest.mark.parametrize(
    ("header", "value", "settings", "expected"),
    [
        ("Voltage [V]", 200e3, {}, 200),
        ("Voltage", 200e3, {}, 200),
        ("Voltage", 230, {"voltage_unit": "V"}, 0.23),
        ("Voltage [kV]", 345, {"voltage": "line-to-line"}, 345 / 3**0.5),
        ("Voltage (kV L-L)", 345, {}, 345 / 3**0.5),
        ("VAB [kV]", 345, {}, 345 / 3**0.5),
        ("Current [kA]", 1.5, {}, 1500),
        ("Power in kW", 1500, {}, 1.5),
        ("P [pu]", 1.5, {"base_mva": 1000}, 1500),
        ("Q (kvar)", 1500, {}, 1.5),
        ("Angle [rad]", np.pi / 2, {}, 90),
        ("Speed [pu]", 1.001, {"nominal_hz": 50}, 50.05),
        ("Speed [rpm]", 1803, {}, 60.1),
        ("Frequency", 59_980, {}, 59.98),
        ("Frequency deviation [mHz]", -20, {}, -0.02),
    ],
)
def test_units_are_normalised(read, header, value, settings, expected):
    assert read(table({header: value}), **settings).blocks[0].values[0, 0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("write", [np.radians, np.array])
def test_the_frequency_tells_radians_from_degrees(read, write):
    degrees = 1 + 360 * 0.01 * TIMES
    (block,) = read(table({"Frequency": 60.01, "Angle": write(degrees)})).blocks
    np.testing.assert_allclose(block.values[1], degrees)


def test_an_angle_that_may_be_either_needs_the_flag(read):
    rows = table({"Angle": 1 + TIMES})
    with pytest.raises(InputError, match=r"input\.angle_unit"):
        read(rows)
    assert read(rows, angle_unit="rad").blocks[0].values[0, 0] == pytest.approx(57.29578)


@pytest.mark.parametrize("turn", [-120, 120])
def test_three_phases_give_the_positive_sequence(read, turn):
    columns = {}
    for k, (phase, size) in enumerate(zip("ABC", (199, 200, 201), strict=True)):
        columns |= {f"V{phase} Mag": size, f"V{phase} Ang": 40 + turn * k, f"P{phase} [MW]": 9 + k}
    assert first_frames(read(table(columns))) == {"site": {"V": 200, "V angle": 40, "P": 30}}
    beside = read(table(columns | {"V1 Mag": 202, "V1 Ang": 41}))
    assert first_frames(beside) == {"site": {"V": 202, "V angle": 41, "P": 30}}


def test_unknown_columns_are_kept_and_can_be_mapped(read):
    rows = table({"PPA:12": 3.5, "Gate [%]": 80, "PPA:13": 7})
    (block,) = read(rows).blocks
    assert [(c.name, c.quantity, c.unit) for c in block.channels] == [
        ("PPA:12", "other", ""),
        ("Gate", "other", "%"),
        ("PPA:13", "other", ""),
    ]
    rules = [
        {"match": "ppa:*", "quantity": "ignore"},
        {"match": "PPA:12", "pmu": "Elm", "quantity": "active_power", "unit": "GW"},
    ]
    assert first_frames(read(rows, columns=rules)) == {"Elm": {"P": 3500}, "site": {"Gate": 80}}


def test_words_in_a_name_are_not_taken_for_its_quantity(read):
    recording = read(table({"Current River MW": 5, "Sub F Temperature": 20}))
    assert first_frames(recording) == {"Current River": {"P": 5}, "site": {"Sub F Temperature": 20}}


def test_channels_are_chosen_by_glob(read):
    rows = table({"A freq [Hz]": 60, "A power [MW]": 5, "B power [MW]": 6})
    assert first_frames(read(rows, channels=["*[MW]"])) == {"A": {"P": 5}, "B": {"P": 6}}
    with pytest.raises(InputError, match="matches no column"):
        read(rows, channels=["C*"])


def spoiled(value, **at):
    cells = np.full(len(TIMES), value, object)
    for row, cell in at.items():
        cells[int(row.removeprefix("row"))] = cell
    return cells


def gaps(block):
    return [np.flatnonzero(np.isnan(row)).tolist() for row in block.values]


@pytest.mark.parametrize("form", ["{}", "0x{:04X}", "{:04X}"])
def test_status_words_blank_bad_frames(read, form):
    good, invalid, adrift, trigger = map(form.format, (0, 0x8000, 0x2000, 0x0800))
    status = spoiled(good, row3=invalid, row5=adrift, row7=trigger)
    rows = table({"A freq": 60, "A angle": 40, "A STAT": status, "B freq": 60})
    assert list(map(gaps, read(rows).blocks)) == [[[3], [3]], [[]]]
    assert "synchronised: 1 (A). Their phases against other PMUs" in " ".join(read(rows).notes)
    assert gaps(read(rows, use_status=False).blocks[0]) == [[], []]


def test_zeros_are_gaps_only_where_no_grid_could_give_them(read):
    columns = {
        "F": spoiled(60, row0=0, row2=0),
        "VM": spoiled(200, row4=0),
        "VA": spoiled(40, row4=17, row6=0),
        "IM": spoiled(500, row4=0, row8=0),
        "B frequency": spoiled(0.01, row9=0),
    }
    assert list(map(gaps, read(table(columns)).blocks)) == [[[0, 2], [4], [4], [4]], [[]]]


def test_a_dead_terminal_stays_and_is_reported(read):
    recording = read(table({"A F": 60, "A VM": 200, "B F": 0, "B VM": "NaN"}))
    assert np.isnan(recording.blocks[1].values).all()
    assert "PMUs with no data at all: B." in recording.notes
