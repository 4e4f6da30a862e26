"""A filter expression chooses the signals. The publisher applies it, and explains little."""

from importlib.resources import files

from modewatch.connectors.c37118.config import make_printable
from modewatch.connectors.sttp.library import DataSet, FilterExpressionParser
from modewatch.connectors.sttp.metadata import KINDS

_TABLE = "ActiveMeasurements"
DEFAULT_FILTER = f"FILTER {_TABLE} WHERE SignalType IN ({', '.join(map(repr, KINDS))})"
_EXAMPLE = f"FILTER {_TABLE} WHERE Device LIKE 'NORTH%'"


def explain_no_match(expression: str) -> str:
    """Say why a subscription may have no signals.

    Only then is the filter parsed, since a publisher may know more columns than sttpapi does.
    """
    if not expression:
        return "it offers this subscriber no frequency, phasor or analog"
    cause = "seems to match no frequency, phasor or analog"
    if fault := _find_fault(expression):
        cause = f"seems to be wrong ({make_printable(fault.partition(' expecting {')[0][:200])})"
    return f"the filter {cause}; it should be like {_EXAMPLE}"


def _find_fault(expression: str) -> str:
    schema, _ = DataSet.from_xml((files("sttp.transport") / f"{_TABLE}Schema.xml").read_bytes())
    parser, _ = FilterExpressionParser.from_dataset(schema, expression, _TABLE, None, True)
    faults: list[str] = []
    parser.set_parsingexception_callback(faults.append)
    error = parser.evaluate(False, False)
    return faults[0] if faults else str(error or "")
