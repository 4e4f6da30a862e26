"""`modewatch commission` on synthetic archives, whose modes, lines and faults are known."""

import re
import tomllib
from contextlib import redirect_stdout
from dataclasses import replace
from io import BytesIO, TextIOWrapper

import numpy as np
import pytest
from archives import START_S, write_archive

from modewatch.connectors.recording import Recording
from modewatch.console.cli import build_app
from modewatch.console.printing.settings_text import format_value, write_comment
from modewatch.estimation.monitor.fleet_check import check_fleet
from modewatch.estimation.simulation import AmbientMode, BadClock, Event, Scenario, simulate
from modewatch.estimation.span.background import (
    estimate_background,
    find_steady_lines,
    measure_span,
)
from modewatch.pipelines.archives.proposed_limits import PlaceNames, name_signal
from modewatch.pipelines.replay import replay_windows
from modewatch.schemas.errors import InputError
from modewatch.schemas.estimates import Signal
from modewatch.schemas.limits import find_known_mode
from modewatch.schemas.samples import Block, Channel
from modewatch.schemas.settings import Settings, validate_settings
from modewatch.schemas.substations import GUESSED

FREQUENCY, POWER = Channel("f", "frequency", "Hz"), Channel("P", "active_power", "MW")
MODES = AmbientMode(0.4, 9.0, rms_hz=0.002, rms_mw=4.0), AmbientMode(0.8, 8.0, rms_mw=2.0)
HEALTHY = Scenario(pmus=3, rate_hz=10, duration_s=900, seed=1, ambient=MODES)


def commission(blocks, folder, *flags):
    length_s = round(blocks[0].end_s)
    write_archive(blocks, folder / "archive", [0, length_s // 3, length_s])
    with redirect_stdout(TextIOWrapper(printed := BytesIO())) as stdout:
        words = ["commission", str(folder / "archive"), "--parallelism", "1", *map(str, flags)]
        build_app()(words, standalone_mode=False)
        stdout.flush()
        return printed.getvalue().decode()


def load(text):
    return validate_settings(tomllib.loads(text))


def comments_of(text):
    return " ".join(re.findall(r"^# (.*)", text, re.MULTILINE))


def raised(blocks, settings):
    """The channels take the names that they get when they are read from a file."""
    named = (Block(b.pmu, b.rate_hz, 0, (FREQUENCY, POWER), b.values) for b in blocks)
    recording = Recording("", tuple(named))
    assert not check_fleet(recording.fleet, settings)
    windows = replay_windows(recording, settings, segment_s=900)
    return [alarm for window in windows for alarm in window.alarms if alarm.state == "raised"]


def power_of(block):
    return block.values[[channel.unit for channel in block.channels].index("MW")]


def add_sine(block, amplitude_mw, hz, start_s=0):
    times_s = block.times_s()
    power_of(block)[:] += (times_s >= start_s) * amplitude_mw * np.sin(2 * np.pi * hz * times_s)


def limit_of(settings, where):
    return next(rule.mw[0] for rule in settings.limits if rule.where == where)


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    return load(commission(simulate(HEALTHY), tmp_path_factory.mktemp("healthy")))


def test_each_mode_is_named_and_no_range_reaches_its_neighbour(healthy):
    low, high = (find_known_mode(mode.frequency_hz, healthy) for mode in MODES)
    assert low.frequency_hz + low.tolerance_hz < high.frequency_hz - high.tolerance_hz
    assert len(healthy.limits) == 6 and not healthy.exceptions


def test_other_healthy_data_raises_nothing_and_three_limits_raise_an_alarm(healthy):
    blocks = simulate(replace(HEALTHY, seed=2))
    add_sine(blocks[0], 3 * limit_of(healthy, "PMU-001 P"), 1.2, start_s=800)
    (alarm,) = raised(blocks, healthy)
    assert alarm.time > 800 and alarm.frequency_hz == pytest.approx(1.2, abs=0.03)


def test_an_event_in_most_of_the_archive_does_not_raise_the_limits(healthy, tmp_path):
    event = Event(0.6, 0.0, start_s=300, amplitude_mw=60, amplitude_hz=0.02)
    text = commission(simulate(replace(HEALTHY, events=(event,))), tmp_path)
    assert limit_of(load(text), "PMU-001 P") < 1.5 * limit_of(healthy, "PMU-001 P")
    assert "add 0 alarms, remove 0 and keep 1" in comments_of(text)
    assert "#[[exceptions]]" not in text


def test_a_weak_mode_is_named_and_never_excused(tmp_path):
    weak = AmbientMode(0.7, 2.0, rms_hz=0.003, rms_mw=8.0)
    text = commission(simulate(replace(HEALTHY, duration_s=1200, ambient=(weak,))), tmp_path)
    known = find_known_mode(0.7, load(text))
    assert (known.alert_pct, known.alarm_pct) == (None, None)
    assert "under its alert level" in comments_of(text) and "- Kept:" in text
    assert "#[[exceptions]]" not in text


def test_large_healthy_modes_raise_the_limit_over_their_own_swells(tmp_path):
    large = replace(HEALTHY, pmus=1, ambient=(AmbientMode(0.3, 10.0, rms_mw=22.0),))
    settings = load(text := commission(simulate(large), tmp_path))
    assert "add 0 alarms, remove 1 and keep 0" in comments_of(text)
    other = simulate(replace(large, seed=2))
    assert raised(other, Settings()) and not raised(other, settings)
    assert 60 < limit_of(settings, "PMU-001 P") <= 100


def test_a_line_is_excepted_only_once_someone_accepts_it(tmp_path):
    blocks = simulate(replace(HEALTHY, duration_s=480))
    add_sine(blocks[1], 8, 1.9)
    text = commission(blocks, tmp_path)
    assert raised(blocks, load(text))
    start = text.index("#[[exceptions]]")
    accepted = load(text[:start] + re.sub(r"(?m)^#(?=\S)", "", text[start:]))
    (exception,) = accepted.exceptions
    assert (exception.where, exception.frequency_hz) == ("PMU-002", pytest.approx(1.9, abs=0.01))
    assert 8 < exception.up_to_mw < 20 and exception.expiry_s > START_S + 300 * 86400
    assert not raised(blocks, accepted)


def test_the_given_settings_are_kept_wherever_the_output_is_saved(tmp_path):
    (tmp_path / "terminals.csv").write_text("pmu,area\nPMU-001,North\n")
    (config := tmp_path / "given.toml").write_text(
        '[grid]\nterminals = "terminals.csv"\n[alarms]\nclear_s = 33\n'
        '[[limits]]\nwhere = "North"\nmw = [7, 70, 700]\n'
        '[[known_modes]]\nname = "Ours"\nfrequency_hz = 0.4\nalert_pct = 6\n'
    )
    blocks = simulate(replace(HEALTHY, duration_s=420))
    settings = load(commission(blocks, tmp_path, "--config", config))
    assert settings.alarms.clear_s == 33 and settings.grid.contents[0][0].area == "North"
    assert [mode.name for mode in settings.known_modes if mode.frequency_hz < 0.5] == ["Ours"]
    assert [rule.where for rule in settings.limits if rule.mw] == [
        "North",
        "PMU-002 P",
        "PMU-003 P",
    ]


def test_doubtful_channels_are_listed_and_sound_ones_are_not(tmp_path):
    rng = np.random.default_rng(0)
    clock = BadClock(start_s=100, pmu=5)
    blocks = simulate(replace(HEALTHY, pmus=8, duration_s=360, bad_clocks=(clock,)))
    power_of(blocks[0])[:] = 0
    power_of(blocks[1])[900:] = power_of(blocks[1])[900]
    power_of(blocks[2])[rng.random(3600) < 0.3] = np.nan
    power_of(blocks[3])[:] += rng.normal(0, 40, 3600)
    power_of(blocks[4])[:] += 1e5
    text = commission(blocks, tmp_path)
    listed = re.findall(r"^# - PMU-00(\d)[^:]*: (.*)", text, re.MULTILINE)
    for number, word in enumerate(["dead", "frozen", "gappy", "noisy", "implausible", "clock"], 1):
        assert any(own == str(number) and word in reason for own, reason in listed), word
    assert not {"7", "8"} & {own for own, _ in listed}
    assert limit_of(load(text), "PMU-004 P") == 20


def test_a_short_archive_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"too short .* 200 s"):
        commission(simulate(replace(HEALTHY, duration_s=200)), tmp_path)


def test_any_name_matches_its_own_signal_alone_and_stays_text():
    names = ["A*", "AB", "A?", "A[B]", 'Q "x" # y', "two\n[alarms]\nfloors = 99\x7f", "AB P"]
    signals = [Signal(name, POWER) for name in names]
    places = PlaceNames(signals, Settings())
    for signal in signals:
        where = places.find(name_signal(signal), signal.pmu)
        if signal.pmu == "AB":  # "AB P" is also a PMU
            assert where is None
            continue
        text = "\n".join([*write_comment(signal.pmu), f"where = {format_value(where)}"])
        assert tomllib.loads(text) == {"where": where}
        assert [s for s in signals if GUESSED.rank_place(where, s.pmu, "", "P") is not None] == [
            signal
        ]


@pytest.mark.parametrize(("line_mw", "spike_mw"), [(30, 0), (3, 5000)])
def test_a_background_leaves_out_lines_spikes_and_a_minority_of_events(line_mw, spike_mw):
    rng, times_s = np.random.default_rng(0), np.arange(1200) / 10
    spans = 500 + rng.normal(0, 2, (20, 1200)) + line_mw * np.sin(2 * np.pi * 2.345 * times_s)
    spans[:, 600] += spike_mw
    spans[:3] += rng.normal(0, 50, (3, 1200))
    readings = [measure_span(span, POWER, 10, Settings()) for span in spans]
    # This white noise has 4/5 of its power from 1 to 5 Hz.
    assert estimate_background(readings).rms == pytest.approx(2 * 0.8**0.5, rel=0.05)
    (line,) = find_steady_lines(readings)
    assert (line.frequency_hz, line.amplitude) == pytest.approx((2.345, line_mw), rel=0.05)
