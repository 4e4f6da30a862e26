"""A synthetic recording is written as a CSV file, with the truth beside it as JSON."""

import cmath
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rich.progress import Progress

from modewatch.connectors.files import open_replacement
from modewatch.connectors.table_writer import write_table
from modewatch.console.printing.terminal import terminal
from modewatch.estimation.simulation import Scenario, TrueMode, simulate

_TRUTH_VERSION = 1


def write_synthetic(
    scenario: Scenario, truth: tuple[TrueMode, ...], out: Path, truth_path: Path
) -> None:
    conditions = asdict(scenario)
    del conditions["ambient"], conditions["events"]
    document = {
        "version": _TRUTH_VERSION,
        "synthetic": True,
        "recording": out.name,
        "scenario": conditions,
        "modes": [_describe(true, scenario.pmu_names) for true in truth],
    }
    console = terminal(stderr=True)
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    # The truth is put in place last, and only if its recording was.
    with progress, open_replacement(truth_path) as file:
        file.write(json.dumps(document, indent=2).encode() + b"\n")
        task = progress.add_task("Simulating", total=scenario.frames)
        write_table(simulate(scenario), out, lambda rows: progress.advance(task, rows))


def _describe(true: TrueMode, pmus: tuple[str, ...]) -> dict[str, Any]:
    shape = [
        {"pmu": pmu, "relative_amplitude": abs(z), "phase_deg": math.degrees(cmath.phase(z))}
        for pmu, z in zip(pmus, true.shape, strict=True)
    ]
    return {"kind": true.kind} | asdict(true.mode) | {"shape": shape}
