"""Records become Arrow tables here, with a column for each field."""

from collections.abc import Sequence

import msgspec
import pyarrow as pa
from msgspec import Struct, inspect
from pyarrow import json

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


def _convert_type(kind: inspect.Type) -> pa.DataType:
    if isinstance(kind, inspect.StructType):
        return pa.struct([(field.encode_name, _convert_type(field.type)) for field in kind.fields])
    if isinstance(kind, inspect.CollectionType):
        return pa.list_(_convert_type(kind.item_type))
    if isinstance(kind, inspect.UnionType):
        (present,) = (one for one in kind.types if not isinstance(one, inspect.NoneType))
        return _convert_type(present)
    return _SCALARS[type(kind)]
