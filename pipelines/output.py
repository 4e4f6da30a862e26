"""Write a replay's records as JSON lines, keeping in memory only what a report needs."""

from collections.abc import Iterable
from typing import BinaryIO

import msgspec
from msgspec.structs import replace

from modewatch.estimation.monitor.network_step import WindowRecords
from modewatch.pipelines.replay import Results
from modewatch.schemas.records import ModeRecord

# Shapes are nearly all of the records' bulk. Past this many entries, only some are kept.
_SHAPE_ENTRIES_KEPT = 400_000


def write_records(
    windows: Iterable[WindowRecords], count: int, modes: BinaryIO, alarms: BinaryIO, bands: BinaryIO
) -> Results:
    """Write all records of about `count` windows, and return them with their shapes thinned.

    Each mode keeps the shape of its strongest moment, and others at even intervals.
    """
    results, encoder = Results(), msgspec.json.Encoder()
    strongest: dict[tuple[str, str], tuple[int, ModeRecord]] = {}
    for number, findings in enumerate(windows):
        modes.write(encoder.encode_lines(findings.modes))
        alarms.write(encoder.encode_lines(findings.alarms))
        bands.write(encoder.encode_lines(findings.bands))
        results.alarms.extend(findings.alarms)
        results.statuses.append(findings.status)
        entries = sum(len(record.shape) for record in findings.modes)
        kept = number % (1 + entries * count // _SHAPE_ENTRIES_KEPT) == 0
        for record in findings.modes:
            key = record.mode_id, record.shape[0].unit
            best = strongest.get(key)
            if not best or record.shape[0].amplitude > best[1].shape[0].amplitude:
                strongest[key] = len(results.modes), record
            results.modes.append(record if kept else replace(record, shape=()))
    for index, record in strongest.values():
        results.modes[index] = record
    return results
