"""Settings that `commission` learns from one half of a healthy archive, tried on the other half.

That half must raise nothing. Then sines of three times a signal's proposed limit are added to that
signal alone, one after another, and each must raise an alarm at its frequency while it lasts. The
archives are synthetic, and any recordings that are named. A sine in one PMU's frequency alone,
beside a steady power, is what a bad clock makes: there a notice of that fault counts, apart.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import modewatch
from modewatch.connectors.clock_times import keep_windows
from modewatch.connectors.table_writer import write_table
from modewatch.estimation.monitor.fleet_check import list_signals
from modewatch.estimation.numerics.signals import derive_fleet_signals
from modewatch.estimation.simulation import TYPICAL_AMBIENT, Scenario, simulate
from modewatch.pipelines.replay import replay_windows
from modewatch.schemas.limits import find_rule
from modewatch.schemas.samples import ANGLE_DIFFERENCE, Block
from modewatch.schemas.settings import load_settings
from modewatch.schemas.substations import describe_grid

ACROSS = '[[signals]]\nname = "Across"\nangle = ["PMU-001", "PMU-003"]\n'


def simulate_archive(seed, minutes, path):
    """The modes have from half to three times their typical size, and the data has faults."""
    size = np.random.default_rng(seed).uniform(0.5, 3)
    modes = (replace(m, rms_hz=size * m.rms_hz, rms_mw=size * m.rms_mw) for m in TYPICAL_AMBIENT)
    scenario = Scenario(
        pmus=3,
        rate_hz=15,
        duration_s=60 * minutes,
        seed=seed,
        channels="frequency" if seed % 3 == 2 else "phasors",
        ambient=tuple(modes),
        spikes_per_hour=4,
        gaps_per_hour=2,
        switchings_per_hour=2,
    )
    write_table(simulate(scenario), path)
    return ACROSS if scenario.channels == "phasors" else ""


def commission(path, end_s, given, folder):
    (config := folder / "settings.toml").write_text(given)
    command = [Path(sys.executable).with_name("modewatch"), "commission", path, "--config", config]
    command += ["--parallelism", "1"]
    printed = subprocess.run([*command, "--end", str(end_s)], capture_output=True)
    if printed.returncode:
        sys.exit(printed.stderr.decode())
    config.write_bytes(printed.stdout)
    return load_settings(config)


def add_sines(recording, signal, limit, sines, sine_s):
    """Take derived signals. An angle difference gets its sine through its first term's angle."""
    is_difference, blocks = signal.channel == ANGLE_DIFFERENCE, []
    for block in recording.blocks:
        values, times_s = block.values.copy(), block.times_s()
        for row, channel in enumerate(block.channels):
            is_angle = channel.quantity == "voltage_angle"
            is_term = is_difference and is_angle and block.pmu == "PMU-001"
            if not (is_term or (block.pmu, channel) == (signal.pmu, signal.channel)):
                continue
            for start_s, hz in sines:
                amplitude = 3 * limit
                if channel.quantity == "voltage_magnitude":
                    amplitude *= np.nanmedian(values[row]) / 100
                elif channel.unit == "Hz" and not is_term:
                    amplitude *= 1e-3 * (360 / (2 * np.pi * hz) if is_angle else 1)
                during = (times_s >= start_s) & (times_s < start_s + sine_s)
                values[row] += during * amplitude * np.sin(2 * np.pi * hz * (times_s - start_s))
        blocks.append(Block(block.pmu, block.rate_hz, block.first_frame, block.channels, values))
    return replace(recording, blocks=tuple(blocks))


def watch(recording, settings):
    """Return the raised alarms, and the times of the notices of a measurement fault."""
    raised, faults_s = [], []
    for window in replay_windows(recording, settings, segment_s=600):
        raised += [alarm for alarm in window.alarms if alarm.state == "raised"]
        if any(notice.kind == "measurement-fault" for notice in window.status.notices):
            faults_s.append(window.status.time)
    return raised, faults_s


def try_signal(half, signal, limit, settings, options):
    """Yield each frequency with its outcome. A short half is used several times."""
    sine_s, waiting = options.sine_s, list(options.hz)
    every_s = 3 * sine_s // 2
    first_s = find_unbroken_start(half, (len(waiting) + 1) * every_s)
    starts_s = range(first_s + sine_s, half.windows.stop - sine_s, every_s)
    assert starts_s, "the half is too short for a sine of that length"
    while sines := list(zip(starts_s, waiting, strict=False)):
        del waiting[: len(sines)]
        part = keep_windows(half, range(first_s, sines[-1][0] + sine_s))
        raised, faults_s = watch(add_sines(part, signal, limit, sines, sine_s), settings)
        for start_s, hz in sines:
            times_s = [alarm.time for alarm in raised if abs(alarm.frequency_hz / hz - 1) < 0.1]
            outcomes = {"raised": times_s, "taken for a clock fault": faults_s}
            during = (
                k for k, own in outcomes.items() if any(0 < t - start_s <= sine_s for t in own)
            )
            yield hz, next(during, "missed")


def find_unbroken_start(half, length_s):
    """Return the start of the stretch with the most data, in which all of the sines fit."""
    block = half.blocks[0]
    starts_s = range(
        half.windows.start, max(half.windows.stop - length_s, half.windows.start + 1), 300
    )
    return max(
        starts_s, key=lambda s: np.isfinite(block.during(range(s, s + length_s)).values).sum()
    )


def try_archive(path, given, folder, seed, outcomes, options):
    """Count the outcomes for one signal of each kind, and return the healthy half's alarms."""
    whole = modewatch.read(path)
    middle_s = (whole.windows.start + whole.windows.stop) // 2
    settings = commission(path, middle_s, given, folder)
    half = keep_windows(whole, range(middle_s, whole.windows.stop))
    false_alarms, _ = watch(half, settings)
    print(f"{path.stem}: {len(false_alarms)} alarms in the other {len(half.windows)} s", flush=True)
    for alarm in false_alarms:
        print(f"  {alarm.time:.0f} s: {alarm.message}")

    signals = list_signals(whole.fleet, settings)
    np.random.default_rng(seed).shuffle(signals)
    half = replace(half, blocks=tuple(derive_fleet_signals(half.blocks, settings.input.base_mva)))
    for signal in {signal.channel.unit: signal for signal in signals}.values():
        rule, unit = find_rule(signal, describe_grid(settings))
        tried = list(try_signal(half, signal, limit := rule.levels[unit][0], settings, options))
        outcomes.update(outcome for _, outcome in tried)
        rest = ", ".join(f"{hz} Hz {outcome}" for hz, outcome in tried if outcome != "raised")
        print(f"  {rule.where}, {unit} = {limit}: {rest or 'all raised'}", flush=True)
    return len(false_alarms)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", nargs="*", type=Path, help="healthy ones, to try as well")
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--hz", type=float, nargs="+", default=[0.2, 0.35, 0.7, 1.4, 4.0])
    parser.add_argument("--sine-s", type=int, default=120, help="how long each sine lasts")
    options = parser.parse_args()
    warnings.simplefilter("ignore", modewatch.InputWarning)

    outcomes, false_alarms = Counter(), 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for path in options.recordings:
            false_alarms += try_archive(path, "", folder, options.seed, outcomes, options)
        for seed in range(options.seed, options.seed + options.runs):
            given = simulate_archive(seed, options.minutes, path := folder / f"seed-{seed}.csv")
            false_alarms += try_archive(path, given, folder, seed, outcomes, options)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    print(f"{false_alarms} alarms in the healthy halves. Of {outcomes.total()} sines: {counts}.")
    return 1 if false_alarms or outcomes["missed"] else 0


if __name__ == "__main__":
    sys.exit(main())
