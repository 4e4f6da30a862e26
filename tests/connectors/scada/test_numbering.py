"""Addresses stay, and a list that cannot be trusted is refused."""

import csv
import json

import pytest
from dashboards import ServerRig

from modewatch.connectors.events.facts import SettingsChange
from modewatch.connectors.scada.numbering import POINTS_FILE, number_points
from modewatch.connectors.scada.points import list_points
from modewatch.connectors.scada.service import ScadaService
from modewatch.console.cli import build_app
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings


def settings_with(*names):
    modes = [{"name": name, "frequency_hz": 1 + n} for n, name in enumerate(names)]
    return Settings(known_modes=modes)


def test_addresses_survive_additions_removals_and_reorderings(tmp_path, capsys):
    def export(*names):
        config = tmp_path / "settings.toml"
        config.write_text("".join(f'[[known_modes]]\nname="{n}"\nfrequency_hz=1\n' for n in names))
        build_app()(["points", f"--config={config}", f"--state={tmp_path}"], standalone_mode=False)
        rows = csv.DictReader(capsys.readouterr().out.splitlines())
        return [
            (row["name"], row["iec104_address"], row["dnp3_index"], row["in_use"])
            for row in rows
            if row["quantity"] == "alarm"
        ][1:]

    assert export("N", "M") == [("M", "6", "3", "yes"), ("N", "11", "4", "yes")]
    later = [("N", "11", "4", "yes"), ("'=A", "16", "5", "yes")]
    assert export("=A", "N") == [("M", "6", "3", "no"), *later]
    assert export("M", "N", "=A") == [("M", "6", "3", "yes"), *later]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda _: "", "damaged"),
        (lambda saved: json.dumps(saved)[:-30], "damaged"),
        (lambda saved: json.dumps(saved | {"points": saved["points"][:-5]}), "edited"),
        (lambda saved: json.dumps(saved | {"version": 2}), "version 2"),
    ],
)
def test_a_damaged_list_is_refused_and_left_alone(tmp_path, damage, words):
    path, wanted = tmp_path / POINTS_FILE, list_points(settings_with("M"))
    number_points(tmp_path, wanted)
    path.write_text(damaged := damage(json.loads(path.read_text())))
    with pytest.raises(InputError, match=words):
        number_points(tmp_path, wanted)
    assert path.read_text() == damaged


def test_a_point_is_served_only_once_its_address_is_saved(tmp_path, monkeypatch):
    rig = ServerRig()
    service = ScadaService(rig.store, rig.state.look, tmp_path, rig.state.note_trouble)
    number_points(tmp_path, list_points(settings_with("Exported meanwhile")))
    rig.state.change_settings(settings_with("Added"), SettingsChange(0, "", "", (), ()))

    def fail(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr("os.fsync", fail)
        service.update()
    assert "No space left" in rig.state.list_troubles()["point list"]
    assert "Added" not in service.export()
    service.update()
    names = [row["name"] for row in csv.DictReader(service.export().splitlines())]
    assert names[5::5] == ["Exported meanwhile", "Added"] and not rig.state.list_troubles()
