"""Values confirm or overrule names. All data is synthetic."""

import re
import tomllib

import numpy as np
import pytest
from direct import monitor

from modewatch.estimation.numerics.signals import derive_signals

T = np.arange(600) / 30
SWING = np.sin(2 * np.pi * 0.8 * T)


def table(columns, named=True):
    values = [np.broadcast_to(value, T.shape) for value in columns.values()]
    return [["Time", *columns]] * named + [*zip(T, *values, strict=True)]


def phasors(off_hz=0.1):
    """Return a voltage in kV and a current in A, which give 300 ± 20 MW."""
    turning = np.exp(2j * np.pi * (off_hz * T + 0.1))
    return (200 + 0.1 * SWING) * turning, (500 + 100 / 3 * SWING) * turning


def power_of(recording):
    (block,) = recording.blocks
    signals = derive_signals(block, 100)
    (row,) = signals.values[[c.quantity == "active_power" for c in signals.channels]]
    return row


def assert_one_line(recording):
    np.testing.assert_allclose(power_of(recording), 300 + 20 * SWING, atol=0.2)


def quantities(recording):
    return [c.quantity for block in recording.blocks for c in block.channels]


@pytest.mark.parametrize(
    "names",
    [
        "Real Voltage,Imag. Voltage,Real Current,Imag. Current",
        "Elm V_re,Elm V_im,Elm I_re,Elm I_im",
        "Vr,Vi,Ir,Ii",
        "Re(V),Im(V),Re(I),Im(I)",
        "Elm Real [kV],Elm Imag [kV],Elm Real [A],Elm Imag [A]",
        "Voltage X,Voltage Y,Current X,Current Y",
        "x1,y1,x2,y2",
    ],
)
def test_real_and_imaginary_parts_make_a_phasor(read, names):
    parts = [part for z in phasors() for part in (z.real, z.imag)]
    assert_one_line(read(table(dict(zip(names.split(","), parts, strict=True)))))


@pytest.mark.parametrize("write", [np.degrees, np.array], ids=["degrees", "radians"])
@pytest.mark.parametrize("off_hz", [0.1, 0.002], ids=["wrapping", "hardly turning"])
@pytest.mark.parametrize("turns", [[0], [0, -1, 1]], ids=["one phase", "three"])
@pytest.mark.parametrize("in_blocks", [False, True], ids=["in pairs", "magnitudes first"])
def test_phasors_with_no_names_at_all(read, write, off_hz, turns, in_blocks):
    columns = [60 + off_hz]
    for z in phasors(off_hz):
        zs = [z * np.exp(2j * np.pi * k / 3) for k in turns]
        pairs = [(np.abs(z), write(np.angle(z))) for z in zs]
        columns += [
            part for run in (zip(*pairs, strict=True) if in_blocks else pairs) for part in run
        ]
    recording = read(table(dict(enumerate(columns)), named=False))
    assert_one_line(recording)
    assert "by their values" in recording.warnings[0]


def test_an_angle_that_wraps_is_no_voltage_whatever_its_name(read):
    v, _ = phasors()
    recording = read(table({"Elm Voltage": np.abs(v), "Elm Voltage [kV]": np.angle(v, deg=True)}))
    assert quantities(recording) == ["voltage_magnitude", "voltage_angle"]


def test_a_va_of_many_thousands_is_no_angle(read):
    assert read(table({"VA": 130e3 + SWING})).blocks[0].values[0, 0] == pytest.approx(130)


def test_two_flows_that_swing_against_each_other_are_no_phasor(read):
    assert quantities(read(table({"a": 100 * SWING + 50, "b": 50 - 100 * SWING}))) == ["other"] * 2


def test_a_frequency_stays_near_its_nominal(read):
    assert quantities(read(table({"x": 60 + 0.1 * SWING}))) == ["frequency"]
    assert quantities(read(table({"x": 60 + T**2 / 10}))) == ["other"]
    assert quantities(read(table({"Wind speed": 12 + SWING}))) == ["other"]


def test_counts_flags_and_statistics_are_left_out(read):
    columns = {f"Elm P ({name})": 300 + off for name, off in (("Min", -1), ("Mean", 0), ("Max", 1))}
    recording = read(table(columns | {"Elm P (Count)": 40, "Tripped": (T > 5) * 1}))
    assert recording.blocks[0].values[:, 0].tolist() == [300]
    assert read(table({"Elm P max": 301})).blocks[0].values[0, 0] == 301


@pytest.mark.parametrize(("volts", "power", "mw"), [(1.02, 7, 700), (1.02, 700, 700), (230, 7, 7)])
def test_power_beside_per_unit_voltages_is_per_unit_if_it_can_be(read, volts, power, mw):
    assert power_of(read(table({"Bus 1 V": volts, "Bus 1 P": power})))[0] == pytest.approx(mw)


def test_an_unknown_column_is_named_with_the_line_that_settles_it(read):
    rows = table({'Tag "7" [x]*': 300 + 20 * SWING})
    (warning,) = read(rows).warnings
    line = re.search(r"columns = \[.*\}\]", warning)[0]
    line = line.replace("...", "active_power", 1).replace("...", "MW")
    settled = read(rows, **tomllib.loads(line))
    assert quantities(settled) == ["active_power"] and not settled.warnings


@pytest.mark.parametrize(("share", "alarms"), [(0.0002, 0), (0.002, 1)])
def test_an_unknown_column_needs_more_than_a_wobble_for_an_alarm(read, share, alarms):
    t = np.arange(1200) / 10
    noise = np.random.default_rng(0).normal(0, 2e-5, len(t))
    values = 2.3 * (1 + noise + share * np.sin(2 * np.pi * 0.9 * t) * (t > 40))
    assert len(monitor(read([*zip(t, values, strict=True)]).blocks).raised) == alarms


def test_a_sentinel_in_a_real_part_is_a_gap(read):
    v, _ = phasors()
    real = np.where(T == 1, -9999, v.real)
    (block,) = read(table({"Real Voltage": real, "Imag Voltage": v.imag})).blocks
    assert np.flatnonzero(np.isnan(block.values).any(axis=0)).tolist() == [30]


@pytest.mark.parametrize("pmu", ["Ciudad Real", "Solar 100MW"])
@pytest.mark.parametrize("rows", [["Time,@ Freq,@ V,@ V angle"], ["Time,@,@,@", "T,F,VM,VA"]])
def test_a_word_in_a_places_name_is_no_part_or_unit(read, pmu, rows):
    header = [[row.replace("@", pmu)] for row in rows]
    (block,) = read(header + table({0: 50, 1: 230, 2: -40}, named=False)).blocks
    assert (block.pmu, block.values[:, 0].tolist()) == (pmu, [50, 230, -40])


def test_values_do_not_overrule_the_settings(read):
    v, _ = phasors()
    rules = [
        {"match": "a", "quantity": "active_power", "unit": "MW"},
        {"match": "b", "quantity": "reactive_power", "unit": "Mvar"},
    ]
    (block,) = read(table({"a": v.real, "b": v.imag}), columns=rules).blocks
    np.testing.assert_allclose(block.values, [v.real, v.imag])
