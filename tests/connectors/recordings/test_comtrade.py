"""COMTRADE records, written here byte by byte."""

import gzip
import struct

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from modewatch.connectors.recordings import read_recording
from modewatch.connectors.recordings.formats.comtrade.waveforms import WaveformError
from modewatch.schemas.errors import InputError

START_S = 1_709_553_600  # 12:00 UTC on 4 March 2024
COUNTS = np.arange(120)
# Name, phase, circuit, unit, multiplier and offset. Single precision would lose these microhertz.
PHASORS = ["Frequency,F,,Hz,0.000001,60", "V1,+m,,V,10,200000", "V1,+a,,rad,0.01,0"]
VALUES = [60 + COUNTS * 1e-6, 200 + COUNTS / 100, np.degrees(COUNTS / 100)]
CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def cfg(kind="ASCII", analogs=PHASORS, rates=((30, 120),), digitals=(), **given):
    fields = {"station": "Elm", "year": 2013, "start": "04/03/2024,12:00:00.000000"}
    fields |= {"zone": "0", "ratio": "1,1,P"} | given
    lines = [
        f"{fields['station']},PMU,{fields['year']}",
        f"{len(analogs) + len(digitals)},{len(analogs)}A,{len(digitals)}D",
        *(f"{n},{line},0,-32767,32767,{fields['ratio']}" for n, line in enumerate(analogs, 1)),
        *(f"{n},{name},,,0" for n, name in enumerate(digitals, 1)),
        *["60", len(rates) if rates[0][0] else 0, *(f"{rate},{last}" for rate, last in rates)],
        *[fields["start"], fields["start"], kind, "1"],
        *[f"{fields['zone']},0", "0,0"] * (fields["year"] == 2013),
    ]
    return "".join(f"{line}\r\n" for line in lines)


def dat(kind="ASCII", columns=(COUNTS,) * 3):
    rows = [(k + 1, round(k * 1e6 / 30), *row) for k, row in enumerate(zip(*columns, strict=True))]
    if kind == "ASCII":
        return "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    return b"".join(struct.pack(f"<II{len(columns)}{CODES[kind]}", *row) for row in rows)


def record(kind="ASCII", data=None, **fields):
    return {"r.cfg": cfg(kind, **fields), "r.dat": dat(kind) if data is None else data}


def cff(kind, **fields):
    data = dat(kind)
    head = f"--- file type: CFG ---\r\n{cfg(kind, **fields)}--- file type: HDR ---\r\nA test\r\n"
    size = f": {len(data)}" * (kind != "ASCII")
    return f"{head}--- file type: DAT {kind}{size} ---\r\n".encode() + data


SAVED = {
    **{kind: record(kind) for kind in ("ASCII", *CODES)},
    **{f"{kind} CFF": {"r.cff": cff(kind)} for kind in ("ASCII", "BINARY")},
    "1999": record("BINARY", year=1999),
    "gzip": {"r.cfg.gz": gzip.compress(cfg().encode()), "r.dat.gz": gzip.compress(dat())},
    "capitals and companions": {"R.CFG": cfg(), "R.DAT": dat(), "R.HDR": "1,2\n3,4\n5,6\n"},
    "UTF-16": {"r.cfg": cfg().encode("utf-16"), "r.dat": dat().decode().encode("utf-16")},
    "UTF-16 CFF": {"r.cff": cff("ASCII").decode().encode("utf-16")},
    "BOM": {"r.cff": b"\xef\xbb\xbf" + cff("ASCII")},
    "end-of-file marks": {"r.cfg": cfg() + "\x1a", "r.dat": dat() + b"\r\n\x1a"},
    "stamps alone": record("BINARY", rates=((0, 120),)),
    "no count": record(rates=((0, 0),)),
    "a time code": record(start="04/03/2024,06:30:00.000000", zone="-5h30"),
    "a short stamp": record(start="4/3/24,12:00:00"),
    "blank ratios": record(ratio=",,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_block(read, form):
    recording = read(SAVED[form])
    (block,) = recording.blocks
    assert (block.pmu, block.rate_hz, block.first_frame) == ("Elm", 30, START_S * 30)
    assert [channel.name for channel in block.channels] == ["f", "V", "V angle"]
    np.testing.assert_allclose(block.values, VALUES, rtol=1e-14)
    assert not recording.warnings


def test_either_file_names_the_record(tmp_path):
    (tmp_path / "r.cfg").write_text(cfg())
    (tmp_path / "r.dat").write_bytes(dat())
    for names in ["r.cfg"], ["r.dat"], ["r.dat", "r.cfg"]:
        assert read_recording([tmp_path / n for n in names]).blocks[0].values.shape == (3, 120)


def test_two_rates_keep_the_time_axis(read):
    times_s = np.append(np.arange(61) / 50, 1.2 + np.arange(1, 60) / 25)
    data = dat(columns=[np.round(times_s * 100)] * 3)
    recording = read(record(data=data, rates=((50, 61), (25, 120))))
    (block,) = recording.blocks
    assert (block.rate_hz, block.values.shape[1]) == (25, 90)
    np.testing.assert_allclose(block.values[1] - 200, block.times_s() - START_S, atol=1e-6)
    assert any("between 25 and 50" in note for note in recording.notes)


def test_rates_that_do_not_divide_form_two_pmus(read):
    blocks = read(record(rates=((50, 51), (20, 120)))).blocks
    spans = {b.pmu: (b.times_s()[[0, -1]] - START_S).round(4).tolist() for b in blocks}
    assert spans == {"Elm": [0, 1], "Elm (20/s)": [1.05, 4.45]}


@pytest.mark.parametrize(
    ("kind", "data", "samples", "cause"),
    [
        ("BINARY", dat("BINARY") + b"\r\n", 120, "r.dat is 2 bytes too long"),
        ("BINARY", dat("BINARY")[:-20], 118, "r.dat is cut short: 118 samples, not the 120"),
        ("ASCII", dat()[:-9], 119, "r.dat is cut short: 119 samples, not the 120"),
        ("ASCII", dat(columns=[np.arange(130)] * 3), 130, "r.dat is too long: 130 samples"),
    ],
    ids=range(4),
)
def test_data_of_the_wrong_length_is_named_and_never_padded(read, kind, data, samples, cause):
    recording = read(record(kind, data))
    assert any(cause in warning for warning in recording.warnings)
    np.testing.assert_allclose(recording.blocks[0].values[1], 200 + np.arange(samples) / 100)


@pytest.mark.parametrize(
    ("station", "encoding", "stated"),
    [
        ("ПС Тула 220", "cp1251", None),
        ("Estação de Medição", "cp1252", None),
        ("터파크", "utf-8", None),
        ("南桥变电站", "gbk", "gbk"),
    ],
)
def test_station_names_stay_intact(read, station, encoding, stated):
    whole = cff("ASCII", station=station).decode().encode(encoding)
    for files in {"r.cff": whole}, {"r.cfg": cfg(station=station).encode(encoding), "r.dat": dat()}:
        assert [block.pmu for block in read(files, encoding=stated).blocks] == [station]


@pytest.mark.parametrize(
    ("kind", "mark"), [("ASCII", ""), ("ASCII", " 99999"), ("BINARY", -32768), ("FLOAT32", -3.4e38)]
)
def test_missing_values(read, kind, mark):
    (block,) = read(record(kind, dat(kind, [COUNTS, [*COUNTS[:119], mark], COUNTS]))).blocks
    assert np.argwhere(np.isnan(block.values)).tolist() == [[1, 119]]


def test_the_phasor_schema(read):
    """Several PMUs, three phases, rectangular parts, transformer ratios and the status word."""
    analogs = ["Ash:Frequency,F,,Hz,1,0", "Oak:Frequency,F,,Hz,1,0", "Oak:df/dt,df,,Hz/s,1,0"]
    analogs += [f"Ash:Bus {p},{p}{part},1,0" for p in "ABC" for part in ("m,,V", "a,,deg")]
    analogs += ["Oak:North,+r,,A,1,0", "Oak:North,+i,,A,1,0"]
    row = [60, 60, 0, 66, 10, 67, -110, 68, 130, 3, 4, 0, 0]
    data = dat(columns=[*([value] * 120 for value in row), [0] * 119 + [1], [1] * 120])
    digitals = ["Oak_SYNC", "Oak_PMUERR", "Oak_DTVLD", "Breaker"]
    ash, oak = read(record(data=data, analogs=analogs, digitals=digitals, ratio="900,3,S")).blocks
    assert [c.name for c in ash.channels] == ["f", "Bus V", "Bus V angle"]
    assert [c.name for c in oak.channels] == ["f", "North I", "North I angle"]
    np.testing.assert_allclose(ash.values[:, -1], [60, 20.1, 10])
    np.testing.assert_allclose(oak.values[:, 0], [60, 1500, 53.130102])
    assert np.isnan(oak.values[:, -1]).all()


def test_names_alone_can_tell_pmus_apart(read):
    analogs = ["Ash frequency,,,Hz,0.001,60", "Oak frequency,,,Hz,0.001,60", "Oak P,,,MW,1,0"]
    blocks = read(record(analogs=analogs)).blocks
    assert {b.pmu: [c.name for c in b.channels] for b in blocks} == {
        "Ash": ["f"],
        "Oak": ["f", "P"],
    }


@pytest.mark.parametrize(("rate_hz", "is_waveform"), [(4800, True), (240, True), (240, False)])
def test_a_waveform_is_named_with_what_to_do(read, rate_hz, is_waveform):
    wave = np.round(1000 * np.sin(2 * np.pi * (60 if is_waveform else 1) * COUNTS / rate_hz + 1))
    files = record(data=dat(columns=[wave]), analogs=["IA,A,,A,1,0"], rates=((rate_hz, 120),))
    if not is_waveform:
        assert read(files).blocks[0].rate_hz == 240
        return
    with pytest.raises(WaveformError, match=r"holds waveforms.*Export the synchrophasor") as caught:
        read(files)
    assert caught.value.waveform.traces[0].max == wave.max()
    beside = read(files | {"s.cff": cff("ASCII")})
    assert any("waveforms" in note and "r.cfg" in note for note in beside.notes)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"r.cfg": cfg()}, r"r\.dat, is missing"),
        ({"r.dat": dat()}, r"no r\.cfg beside it"),
        ({"r.dat": dat("BINARY")}, r"no r\.cfg beside it"),
        (record("BINARY", dat("BINARY32")), "out of step"),
        (record(data=dat().replace(b",7,7,7", b",7,7")), r"r\.dat: line 8: 4 values"),
        (record(analogs=["V,,,V,big,0"]), r"r\.cfg: line 3: .*damaged"),
        (record("TEXT", b""), "type of data"),
        (record(rates=((30, 10**12),), data=b""), "cut short: 0 samples"),
    ],
    ids=range(8),
)
def test_unreadable_records_say_why(read, files, cause):
    with pytest.raises(InputError, match=cause):
        read(files)


@settings(
    max_examples=200,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from([cff("ASCII"), cff("BINARY"), cff("FLOAT32", rates=((60, 9), (30, 120)))]),
    st.integers(0, 500),
    st.binary(max_size=3) | st.text("0123456789,-\n", max_size=4).map(str.encode),
    st.integers(0, 9),
)
def test_damage_gives_a_recording_or_a_message(assert_read_or_named, data, at, junk, lost):
    assert_read_or_named(data[:at] + junk + data[at + lost :])


def test_every_public_record_is_read_or_named(shared):
    for path in (shared / "formats/comtrade").iterdir():
        if path.name == "sample_float32.cff":
            (block,) = read_recording([path]).blocks
            assert (block.pmu, block.rate_hz, block.values.shape) == ("EXAMPLE", 100, (1, 301))
            continue
        with pytest.raises(InputError, match="beside it" if "missing" in path.name else "waveform"):
            read_recording([path])
