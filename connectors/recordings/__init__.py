"""From files as utilities export them to one block of samples for each PMU.

A format need only yield a `Table`, `Series` or `Signal` (see `stages`); the later steps are shared:

    files → formats → delimited, workbooks, parquet → Table → layouts → Series
                    → comtrade_records → Series
                    → captures → Signal
    Series → meanings, units → Signal → assembly → Block
"""

from collections.abc import Sequence
from pathlib import Path

from modewatch.connectors.recording import Recording
from modewatch.connectors.recordings.assembly.blocks import assemble_blocks
from modewatch.connectors.recordings.formats.files import read_series, recording_name
from modewatch.connectors.recordings.log import Log
from modewatch.connectors.recordings.meaning.identification import identify_signals
from modewatch.connectors.recordings.meaning.units import normalise_units
from modewatch.schemas.settings.input import InputSettings

__all__ = ["read_recording"]

_DEFAULTS = InputSettings()


def read_recording(paths: Sequence[Path], settings: InputSettings = _DEFAULTS) -> Recording:
    """Read files and folders as one recording, or raise an InputError that says why not."""
    paths = [Path(path) for path in paths]
    log = Log()
    signals = identify_signals(read_series(paths, settings, log), settings, log)
    dated = signals[0].clock.dated
    normalise_units(signals, settings, log)
    blocks = assemble_blocks(signals, settings, log)
    return Recording(
        recording_name(paths), blocks, dated, log.notes(), tuple(log.columns), tuple(log.warnings)
    )
