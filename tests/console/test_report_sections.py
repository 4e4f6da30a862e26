"""Ambient modes, band alerts and sources, from the monitor to the report and the summary."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from direct import monitor
from msgspec.structs import replace as changed
from swing import forcing, swing, terminals

from modewatch.connectors.recording import Recording
from modewatch.console.printing.summary import print_records
from modewatch.console.report import render_report, verdict_sentence
from modewatch.estimation.simulation import AmbientMode, Event, LoadStep, Scenario, simulate
from modewatch.schemas.settings import Settings

QUIET = Scenario(pmus=2, duration_s=500, ambient=(AmbientMode(0.7, 9),))
DEAF = {"trigger_db": 90}  # no filter starts, so that all records are ambient


@pytest.fixture
def shown(capsys):
    def show(blocks, settings=None):
        """The headline, the page's sections by id, and what a replay prints."""
        run = monitor(blocks, settings)
        records = Recording("synthetic", tuple(blocks)), run.modes, run.alarms, run.statuses
        page = render_report(*records, settings or Settings())
        print_records(*records)
        sections = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL))
        return verdict_sentence(*records), sections, capsys.readouterr().out

    return show


def data_of(section):
    return [json.loads(text) for text in re.findall(r'json">(.*?)</script>', section)]


def test_an_ambient_mode_is_a_trend_and_never_an_oscillation(shown):
    sentence, sections, printed = shown(simulate(QUIET), Settings(detection=DEAF))
    assert "no oscillation stood out" in sentence
    assert re.search(r"Ambient damping +last [\d.]+ ± [\d.]+% at 0\.[67]\d Hz", printed)
    assert "modes" not in sections
    assert not any("fitted" in chart for chart in data_of(sections["signals"]))
    trend, compass = data_of(sections["ambient"])
    (line,) = trend["modes"]
    assert (line["t"], set(line["run"])) == (list(range(300, 501, 10)), {0})
    assert min(line["dampingStd"]) > 0.3
    assert len(compass["arrows"]) == 2
    assert "Mode in background noise" in printed
    assert "Largest amplitude" not in printed


def test_a_ringdown_of_an_ambient_mode_is_shown_apart_from_it(shown):
    _, sections, _ = shown(simulate(replace(QUIET, load_steps=(LoadStep(400, kick=60),))))
    assert len(data_of(sections["ambient"])[0]["modes"][0]["t"]) > 15
    assert "ringdown" in sections["modes"]
    assert "<td>ambient</td>" not in sections["modes"]


def test_an_ambient_alert_is_not_called_an_oscillation(shown):
    weak = replace(QUIET, duration_s=600, ambient=(AmbientMode(0.7, 2.5),))
    sentence, sections, _ = shown(simulate(weak), Settings(alarms={"floors": 100}))
    assert re.match(r"\w+-priority alarm: the 0.70 Hz mode has \S+ damping in background", sentence)
    assert f"badge {sentence.partition('-')[0].lower()}" in sections["ambient"]
    assert "sources" not in sections


def test_an_alarm_on_a_bands_limit_has_a_true_frequency_and_a_peak(shown):
    small = Scenario(pmus=1, duration_s=90, events=(Event(0.5, 0, amplitude_hz=0.004),))
    settings = Settings(alarms={"floors": 100}, bands={"thresholds": {"MW": (0, 1, 0, 0)}})
    sentence, sections, _ = shown(simulate(small), settings)
    assert "(band-energy)" in sections["alarms"]
    assert re.search(r"oscillation at 0.50 Hz, up to ±", sentence)


def test_sources_and_cause_are_shown_as_text(shown):
    blocks = swing(terminals("G1", "GAMMA"), forcing(0, 0.45, mw=(30, 0, 15)))
    blocks[0] = changed(blocks[0], pmu="<b>[red]\x1b")
    sentence, sections, printed = shown(blocks)
    assert "forced oscillation at 0.45 Hz" in sentence
    for words, name in ((sections["sources"], "&lt;b&gt;[red]"), (printed, "<b>[red]?")):
        assert "looks forced: it has strong harmonics" in words
        assert words.rindex(f"at or behind {name}") > 0 < words.index("beyond the line at GAMMA")
    assert "\x1b" not in printed


def test_the_reason_for_naming_nobody_outlives_the_alarm(shown):
    event = Scenario(pmus=2, channels="frequency", events=(Event(0.8, 0, 20, 60),))
    _, sections, printed = shown(simulate(event))
    assert "cleared" in printed
    for words in (sections["sources"], printed):
        assert "not known (no line" in words
        assert "looks forced: it has kept its size" in words


@pytest.mark.parametrize(("hz", "duration_s"), [(0.05, 400), (14, 40)])
def test_the_fit_follows_slow_and_fast_oscillations(shown, hz, duration_s):
    scenario = Scenario(pmus=2, duration_s=duration_s, events=(Event(hz, 0, 15),))
    sentence, sections, _ = shown(simulate(scenario))
    assert "Range watched:" in sentence
    close_up = data_of(sections["signals"])[1]
    measured, fitted = (close_up[name] for name in ("measured", "fitted"))
    fit = np.array(fitted["y"], float)
    error = fit - np.interp(fitted["t"], measured["t"], np.array(measured["y"], float))
    assert np.isfinite(error).mean() > 0.7
    assert np.nanstd(error) < 0.35 * np.nanstd(fit)
