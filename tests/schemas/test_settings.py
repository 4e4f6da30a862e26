import pytest

from modewatch.console.options import resolve_settings
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import load_settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_editors_save_it(tmp_path, encoding):
    path = tmp_path / "s.toml"
    path.write_text('[graph]\r\npmus = ["Zürich"]\r\n', encoding=encoding, newline="")
    assert load_settings(path).graph.pmus == ("Zürich",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"[alarms]\nalrm_pct = 2", "s.toml: alarms.alrm_pct: no such setting"),
        (b"[alarms]\nalarm_pct = 9", "s.toml: alarms: need critical_pct <= alarm_pct"),
        (b"[alarms]\nhold_s = nan", "alarms.hold_s"),
        (b"version = 2", "s.toml: version"),
        (b"\n[alarms", "not valid TOML"),
        (b"\n# Z\xfcrich", "line 2: not UTF-8"),
    ],
)
def test_mistakes_name_their_place(tmp_path, text, message):
    (tmp_path / "s.toml").write_bytes(text)
    with pytest.raises(InputError, match=message):
        load_settings(tmp_path / "s.toml")


def test_flags_lie_over_the_file(tmp_path):
    (tmp_path / "s.toml").write_text("[alarms]\nhold_s = 1\nclear_s = 2\n[input]\nrate_hz = 5")
    settings = resolve_settings(tmp_path / "s.toml", ["alarms.hold_s=3"], rate_hz=25)
    assert (settings.alarms.hold_s, settings.alarms.clear_s, settings.input.rate_hz) == (3, 2, 25)


def test_an_unknown_unit_of_a_band_threshold_is_kept_with_one_warning(tmp_path, caplog):
    path = tmp_path / "s.toml"
    path.write_text("[bands.thresholds]\nmvar = [1, 1, 1, 0]\nMWatt = [20, 10, 5, 0]")
    for _ in range(2):
        assert list(load_settings(path).bands.thresholds) == ["Mvar", "MWatt"]
    (message,) = caplog.messages
    assert "'MWatt'" in message and "Hz, MW, Mvar, kV, pu, A" in message
