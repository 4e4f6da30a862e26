"""sttpapi is imported only here, since it is an extra.

We use its TSSC decoder, its parser of filter expressions and its constants, but not its subscriber.
That opens a plain socket itself, so it cannot be given TLS. It also inflates and queues without
limit, and it goes on in silence, with no data, once TSSC is out of sequence.
"""

from modewatch.schemas.errors import InputError

try:
    from sttp.data.dataset import DataSet
    from sttp.data.filterexpressionparser import FilterExpressionParser
    from sttp.ticks import Ticks
    from sttp.transport.compactmeasurement import CompactStateFlags
    from sttp.transport.constants import (
        CompressionModes,
        DataPacketFlags,
        OperationalEncoding,
        OperationalModes,
        ServerCommand,
        ServerResponse,
        StateFlags,
    )
    from sttp.transport.tssc.decoder import Decoder as TsscDecoder
except ImportError:
    raise InputError(
        "STTP needs the sttp extra; in the clone, run pip install -e '.[sttp]'"
    ) from None

__all__ = [
    "CompactStateFlags",
    "CompressionModes",
    "DataPacketFlags",
    "DataSet",
    "FilterExpressionParser",
    "OperationalEncoding",
    "OperationalModes",
    "ServerCommand",
    "ServerResponse",
    "StateFlags",
    "Ticks",
    "TsscDecoder",
]
