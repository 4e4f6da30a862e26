"""The gateway keeps these counts. All but `connected` and `buffered_records` only ever rise."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class DeviceCounters:
    """These counts are for one address.

    A frame here is one on the wire, which may hold many PMUs.
    """

    connected: bool = False  # data is arriving
    reconnects: int = 0
    frames_in: int = 0  # data frames with a good checksum
    bad_bytes: int = 0  # skipped to find the next frame
    configurations: int = 0  # new or changed
    bad_configurations: int = 0
    dropped_frames: int = 0  # no configuration fitted them
    missed_frames: int = 0  # skipped by the stamps of a running stream, as when UDP loses one
    leap_frames: int = 0  # left out, since Unix time has no room for an added second
    bad_data: int = 0  # frames of one PMU that its STAT calls absent or wrong
    bad_clock: int = 0  # frames of one PMU whose time is in doubt


@dataclass(slots=True)
class Counters:
    """These counts are for the whole gateway. A frame here is one PMU's."""

    devices: dict[str, DeviceCounters] = field(default_factory=dict)
    records_out: int = 0  # put in the buffer for the broker
    frames_out: int = 0
    buffered_records: int = 0  # in it now
    overflowed_frames: int = 0  # dropped because that buffer was full
    undelivered_frames: int = 0  # put in it, but refused by the broker or left at exit
