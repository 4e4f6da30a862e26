"""Results are turned into Arrow tables here: of records as they are, and with no nested cells."""

from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np
import pyarrow as pa
from msgspec import Struct, inspect
from pyarrow import json

from modewatch.console.report.contents import ReportContents
from modewatch.console.report.energy import EnergyCurve
from modewatch.console.report.signals import PlottedSignal, signals_of
from modewatch.schemas.records import AlarmRecord, ModeRecord

_BATCH_RECORDS = 5000
_SCALARS = {
    inspect.BoolType: pa.bool_(),
    inspect.IntType: pa.int64(),
    inspect.FloatType: pa.float64(),
    inspect.StrType: pa.string(),
    inspect.LiteralType: pa.string(),
}


def tabulate(records: Sequence[Struct], kind: type[Struct]) -> pa.Table:
    """Return records of that kind as a table, whose schema does not depend on the records."""
    schema = pa.schema(list(_convert_type(inspect.type_info(kind))))
    batches, encoder = [], msgspec.json.Encoder()
    # By way of JSON, since Arrow imports pandas to convert Python's objects, and is slower at it.
    for first in range(0, len(records), _BATCH_RECORDS):
        lines = encoder.encode_lines(records[first : first + _BATCH_RECORDS])
        options = json.ReadOptions(block_size=len(lines)), json.ParseOptions(schema)
        batches += json.read_json(pa.BufferReader(lines), *options).to_batches()
    return pa.Table.from_batches(batches, schema)


def tabulate_alarms(alarms: Sequence[AlarmRecord]) -> pa.Table:
    """Spread the peak and the location over columns, and leave out the lists."""
    table = _spread(tabulate(alarms, AlarmRecord))
    return table.select([field.name for field in table.schema if not pa.types.is_list(field.type)])


def tabulate_shapes(modes: Sequence[ModeRecord]) -> pa.Table:
    keys = ["time", "network", "mode_id", "frequency_hz"]
    return _explode(tabulate(modes, ModeRecord), keys, "shape")


def tabulate_sources(alarms: Sequence[AlarmRecord]) -> pa.Table:
    return _explode(tabulate(alarms, AlarmRecord), ["time", "network", "alarm_id"], "sources")


def tabulate_signals(contents: ReportContents) -> pa.Table:
    """Give a row to each sample of each monitored signal, whether measured or derived."""
    signals = (s for block in contents.blocks for s in signals_of(block, contents.settings))
    series = ((_label_signal(s), s.times_s, s.values) for s in signals)
    return _stack(series, ["pmu", "channel", "quantity", "unit"], "value")


def tabulate_energy(curves: Iterable[tuple[str, EnergyCurve]], key: str) -> pa.Table:
    """Each curve comes with the id of its alarm or mode, for the column `key`."""
    series = (((own, c.pmu, c.channel), c.times_s, c.energy_mw_rad) for own, c in curves)
    return _stack(series, [key, "pmu", "channel"], "energy_mw_rad")


def _label_signal(signal: PlottedSignal) -> tuple[str, ...]:
    """A voltage angle is monitored as its rate of change."""
    channel = signal.channel
    quantity = "frequency_deviation" if channel.quantity == "voltage_angle" else channel.quantity
    return signal.pmu, channel.name, quantity, channel.unit


def _stack(
    series: Iterator[tuple[tuple[str, ...], np.ndarray, np.ndarray]], keys: list[str], name: str
) -> pa.Table:
    """Put series one under another, with their labels in the columns `keys`."""
    fields = [("time", pa.float64()), *((key, pa.string()) for key in keys), (name, pa.float64())]
    schema, batches = pa.schema(fields), []
    for labels, times_s, values in series:
        repeated = (pa.repeat(label, len(times_s)) for label in labels)
        columns = [times_s, *repeated, pa.array(values, mask=np.isnan(values))]
        batches.append(pa.record_batch(columns, schema=schema))
    return pa.Table.from_batches(batches, schema)


def _spread(table: pa.Table) -> pa.Table:
    """Give each field of a struct a column, such as peak_amplitude."""
    flat = table.flatten()
    return flat.rename_columns([name.replace(".", "_") for name in flat.column_names])


def _explode(table: pa.Table, keys: list[str], column: str) -> pa.Table:
    """Give a row to each entry of a column of lists, after the keys of its record."""
    lists = table[column].combine_chunks()
    entries, rows = lists.flatten(), table.select(keys).take(lists.value_parent_indices())
    for field, values in zip(entries.type, entries.flatten(), strict=True):
        rows = rows.append_column(field, values)
    return rows


def _convert_type(kind: inspect.Type) -> pa.DataType:
    if isinstance(kind, inspect.StructType):
        return pa.struct([(field.encode_name, _convert_type(field.type)) for field in kind.fields])
    if isinstance(kind, inspect.CollectionType):
        return pa.list_(_convert_type(kind.item_type))
    if isinstance(kind, inspect.UnionType):
        (present,) = (one for one in kind.types if not isinstance(one, inspect.NoneType))
        return _convert_type(present)
    return _SCALARS[type(kind)]
