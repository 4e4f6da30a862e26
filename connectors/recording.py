"""A recording has this form in memory, whatever format it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from modewatch.schemas.samples import Block, PmuConfiguration


class RecordingOutline(Protocol):
    """This much is known of a recording even if its samples are not in memory."""

    @property
    def name(self) -> str: ...
    @property
    def fleet(self) -> tuple[PmuConfiguration, ...]: ...
    @property
    def windows(self) -> range: ...
    @property
    def spans(self) -> Mapping[str, range]: ...
    @property
    def dated(self) -> bool: ...
    @property
    def time_zone(self) -> str | None: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def damaged(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class ColumnUse:
    """This says what became of one column of a file, or of one signal of a long table."""

    file: str
    header: str
    use: str  # a channel's quantity, "time", "key", "status" or "dropped"
    pmu: str = ""
    channel: str = ""
    unit: str = ""  # the file's own, before conversion
    remark: str = ""


@dataclass(frozen=True)
class Recording:
    """A recording holds the samples that were read, and the account of how they were read."""

    name: str
    blocks: tuple[Block, ...]  # one for each PMU
    dated: bool = False  # whether the clock is Unix time
    notes: tuple[str, ...] = ()  # what was assumed, repaired or dropped, a sentence each
    columns: tuple[ColumnUse, ...] = ()
    warnings: tuple[str, ...] = ()  # those of the notes that cast doubt on the results
    time_zone: str | None = None  # in which its dates are shown; unset is UTC
    damaged: tuple[str, ...] = ()  # the names of the files that were skipped for that reason
    # The latitude and longitude of each PMU whose device gives them.
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def fleet(self) -> tuple[PmuConfiguration, ...]:
        return tuple(PmuConfiguration(b.pmu, b.rate_hz, b.channels) for b in self.blocks)

    @property
    def spans(self) -> Mapping[str, range]:
        """Return the windows in which each PMU has rows."""
        return {block.pmu: block.windows for block in self.blocks}

    @property
    def windows(self) -> range:
        spans = [block.windows for block in self.blocks]
        return range(min(span.start for span in spans), max(span.stop for span in spans))

    def __repr__(self) -> str:
        rates_hz = ", ".join(f"{rate:g}" for rate in sorted({b.rate_hz for b in self.blocks}))
        return (
            f"<Recording {self.name!r}: pmus={len(self.blocks)},"
            f" channels={sum(len(block.channels) for block in self.blocks)}, rate_hz={rates_hz},"
            f" duration_s={len(self.windows) if self.blocks else 0}, notes={len(self.notes)},"
            f" warnings={len(self.warnings)}>"
        )
