"""One table of names, and synthetic phasors, through a table, COMTRADE and a C37.118 stream."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.channels import vocabulary
from modewatch.connectors.channels.names import read_header
from modewatch.connectors.recordings import read_recording
from modewatch.estimation.numerics.signals import derive_signals

RATE_HZ, FRAMES, HZ = 30, 90, 60.05
V, I = cmath.rect(200e3, 0.3), cmath.rect(520, 0.02)
MW = 3e-6 * (V * I.conjugate()).real
TURN = cmath.rect(1, -math.tau / 3)


def phases(z, turn=TURN):
    return [z, z * turn, z * turn**2]


def between(z):
    a, b, c = phases(z)
    return [a - b, b - c, c - a]


def sequences(z):
    return [0.001 * z * TURN, z, 0.002j * z]


# The voltages' names and values, the currents', and the power of each line in units of MW above.
NAMES = [
    ("VA,VB,VC", phases(V), "IA,IB,IC", phases(I), [1]),
    ("UL1,UL2,UL3", phases(V), "IL1,IL2,IL3", phases(I), [1]),
    ("U1,U2,U3", phases(V), "I1,I2,I3", phases(I), [1]),
    ("VAPM,VBPM,VCPM", phases(V), "IAPM,IBPM,ICPM", phases(I), [1]),
    ("VAYPM,VBYPM,VCYPM", phases(V), "IAWPM,IBWPM,ICWPM", phases(I), [1]),
    ("V_A,V_B,V_C", phases(V, 1 / TURN), "I_A,I_B,I_C", phases(I, 1 / TURN), [1]),
    ("VAB,VBC,VCA", between(V), "IA,IB,IC", phases(I), [1]),
    ("Voltage A,Voltage B,Voltage C", phases(V), "Current Pos Seq", [I], [1]),
    ("V0,V1,V2", sequences(V), "I0,I1,I2", sequences(I), [1]),
    ("V1", [V], "IL1,IL2,IL3", [I, 0.5 * I, 0.25 * I], [1, 0.5, 0.25]),
    ("VA,VB,VC", phases(V), "IL1,IL2", [I, 0.5 * I], [1, 0.5]),
    ("ELM V1", [V], "ELM OAK I1,ELM ASH I1", [I, -I], [1, -1]),
    ("RED,YELLOW,BLUE", phases(V), "X1,X2,X3", phases(I), [1]),
    ("CH1,CH2,CH3", phases(V), "CH4,CH5,CH6,CH7,CH8,CH9", phases(I) + phases(I / 2), [1, 0.5]),
]


def list_phasors(voltage_names, voltages, current_names, currents):
    """Return each one's name, whether it is a current, and its values."""
    turning = np.exp(1j * math.tau * (HZ - 60) * np.arange(FRAMES) / RATE_HZ)
    return [
        (name, current, z * turning)
        for current, names, values in ((0, voltage_names, voltages), (1, current_names, currents))
        for name, z in zip(names.split(","), values, strict=True)
    ]


def as_table(folder, phasors):
    columns = {"Time": np.arange(FRAMES) / RATE_HZ}
    for name, current, z in phasors:
        columns[f"{name} magnitude [{'A' if current else 'V'}]"] = np.abs(z)
        columns[f"{name} angle [deg]"] = np.angle(z, deg=True)
    path = folder / "elm.csv"
    np.savetxt(path, np.transpose([*columns.values()]), delimiter=",", header=",".join(columns))
    return path


def as_comtrade(folder, phasors):
    channels = [
        (name, unit, values)
        for name, current, z in phasors
        for unit, values in (("A" if current else "V", np.abs(z)), ("deg", np.angle(z, deg=True)))
    ]
    lines = ["ELM,1,1999", f"{len(channels)},{len(channels)}A,0D"]
    lines += [f"{n},{c[0]},,,{c[1]},1,0,0,-1e9,1e9,1,1,P" for n, c in enumerate(channels, 1)]
    lines += ["60", "1", f"{RATE_HZ},{FRAMES}", *["18/03/2024,09:00:00.000000"] * 2, "ASCII", "1"]
    (folder / "elm.cfg").write_text("\n".join(lines) + "\n")
    rows = [np.arange(FRAMES) + 1, np.zeros(FRAMES), *(c[2] for c in channels)]
    np.savetxt(folder / "elm.dat", np.transpose(rows), "%.10g", ",")
    return folder / "elm.cfg"


def as_stream(folder, phasors):
    station = Station("ELM", 1, tuple(Phasor(name, bool(current)) for name, current, _ in phasors))
    config, codec = Config(1, (station,), RATE_HZ), BlockCodec(station)
    frames = [encode_config(config)]
    for k in range(FRAMES):
        polar = [part for _, _, z in phasors for part in cmath.polar(z[k])]
        frames.append(data_frame(config, 51_000_000_000 + k, codec.encode([*polar, HZ, 0])))
    (folder / "elm.bin").write_bytes(b"".join(frames))
    return folder / "elm.bin"


ROUTES = pytest.mark.parametrize("write", [as_table, as_comtrade, as_stream])


def read_powers(path):
    signals = [derive_signals(block, 100) for block in read_recording(path).blocks]
    return sorted(
        row[-1] / MW
        for block in signals
        for channel, row in zip(block.channels, block.values, strict=True)
        if channel.quantity == "active_power"
    )


@ROUTES
@pytest.mark.parametrize("case", NAMES, ids=[f"{case[0]};{case[2]}" for case in NAMES])
def test_every_route_gives_each_lines_power(tmp_path, write, case):
    *phasors, powers = case
    assert read_powers(write(tmp_path, list_phasors(*phasors))) == pytest.approx(
        sorted(powers), 1e-4
    )


@ROUTES
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    marks=st.sampled_from(["A B C", "a b c", "L1 L2 L3", "1 2 3", "R S T", "R Y B", "AN BN CN"]),
    form=st.sampled_from(["{}{}", "{}_{}", "ELM {}{}", "ELM.{}{}"]),
    angle=st.floats(-math.pi, math.pi),
    lag=st.floats(-1, 1),
    turn=st.sampled_from([TURN, 1 / TURN]),
    unbalance=st.floats(0, 0.1),
)
def test_three_phases_round_trip(tmp_path_factory, write, marks, form, angle, lag, turn, unbalance):
    v, i = cmath.rect(abs(V), angle), cmath.rect(abs(I), angle - lag)
    currents = np.add(phases(i, turn), phases(unbalance * i, 1 / turn))
    names = [",".join(form.format(kind, mark) for mark in marks.split()) for kind in "VI"]
    phasors = list_phasors(names[0], phases(v, turn), names[1], currents)
    expected = 3e-6 * (v * i.conjugate()).real / MW
    assert read_powers(write(tmp_path_factory.mktemp("a"), phasors)) == pytest.approx(
        [expected], 1e-4
    )


def test_a_line_that_is_dead_at_first_is_grouped_once_it_is_live(tmp_path):
    phasors = list_phasors("P1,P2,P3", phases(V), "P4,P5,P6", phases(I))
    for _, current, z in phasors:
        z[:30] *= not current
    assert read_recording(as_stream(tmp_path, phasors)).blocks[0].values.shape[1] == FRAMES
    assert np.nansum(read_powers(tmp_path / "elm.bin")) == pytest.approx(1, 1e-4)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    pmu=st.sampled_from(["Elm", "Oak Hill 2", "Gen 159", "Вяз", "榆树", "SUB_7"]),
    signal=st.sampled_from(
        [
            ("frequency", "frequency", "Hz mHz pu"),
            ("speed", "frequency", "pu rpm rad/s"),
            ("voltage", "voltage", "V kV pu"),
            ("current", "current", "A kA"),
            ("P", "active_power", "W kW MW pu"),
            ("reactive power", "reactive_power", "var kvar Mvar"),
        ]
    ),
    brackets=st.sampled_from(["()", "[]", "{}", "（）", "【】", "［］", "〔〕", "«»", "⟨⟩"]),
    separator=st.sampled_from([" ", ":", "_", "."]),
    data=st.data(),
)
def test_names_and_units_round_trip(pmu, signal, brackets, separator, data):
    word, kind, units = signal
    unit = data.draw(st.sampled_from(units.split()))
    r = read_header((f"{pmu}{separator}{word} {unit.join(brackets)}",))
    assert (r.name, r.kind, r.unit) == (pmu, kind, unit)


def test_a_new_scheme_takes_one_line_of_vocabulary(monkeypatch):
    assert not read_header(("Elm#Wirk#3",)).kind
    scheme = vocabulary._compile(r"^(.*)#Wirk#3$"), r"\1 power [kW]"
    monkeypatch.setattr(vocabulary, "_SCHEMES", [scheme])
    r = read_header(("Elm#Wirk#3",))
    assert (r.name, r.kind, r.unit) == ("Elm", "active_power", "kW")
