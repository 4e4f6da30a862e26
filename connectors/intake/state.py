"""The intake saves its place in the stream, and the windows that are still open."""

from msgspec import Struct, field

from modewatch.connectors.intake.assembler import Assembly


class IntakeState(Struct, array_like=True):
    """This state is consistent whenever `poll` has yielded or returned.

    A restart resumes from its packed form.
    """

    offsets: dict[int, int]
    assembly: Assembly = field(default_factory=Assembly)
    dead_letters: int = 0
    span: tuple[int, int] | None = None  # a past range of windows to replay; None is live
    ended: bool = False  # the range is done
    silences: int = 0  # 1: open windows were closed for silence; 2: and an empty one after them
    stamps: dict[int, int] = {}  # of the records before `offsets`
    reader: int = 0  # of those that share the partitions
    readers: int = 1

    def reads(self, partition: int) -> bool:
        return partition % self.readers == self.reader
