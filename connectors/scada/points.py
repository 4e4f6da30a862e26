"""The points that the settings call for are defined here, with their units and meanings."""

from typing import Literal, NamedTuple

from modewatch.schemas.settings import Settings

PointScope = Literal["grid", "mode", "area"]
PointQuantity = Literal[
    "heartbeat",
    "watched",
    "assessing",
    "alarm",
    "priority",
    "frequency_hz",
    "damping_ratio_pct",
    "amplitude_mw",
    "amplitude_mhz",
]

NO_ESTIMATE = -9999.0  # since 0 would read as no damping, or as no oscillation
HEARTBEAT_WRAP = 32768
MEASUREMENTS: dict[PointQuantity, str] = {  # with their units
    "frequency_hz": "Hz",
    "damping_ratio_pct": "%",
    "amplitude_mw": "MW",
    "amplitude_mhz": "mHz",
}
_OF_GRID: tuple[PointQuantity, ...] = "heartbeat", "watched", "assessing", "alarm", "priority"
_OF_OTHERS: tuple[PointQuantity, ...] = "alarm", *MEASUREMENTS
_SUBJECTS = {"grid": "the grid", "mode": "the mode", "area": "the area's worst open alarm"}
_MEANINGS = {
    "heartbeat": f"Counts seconds, from 0 to {HEARTBEAT_WRAP - 1} and round again",
    "watched": "1 while the whole grid is watched",
    "assessing": "1 while it is too soon to tell whether a disturbance will die away",
    "alarm": "1 while an alarm is open in the {scope}, even if acknowledged or shelved",
    "priority": "The highest priority of any open alarm: 0 none, 1 low, 2 medium, 3 high",
    "frequency_hz": "The frequency of {subject}",
    "damping_ratio_pct": "The damping ratio of {subject}, negative if it grows",
    "amplitude_mw": "The largest amplitude of {subject} in active power, zero to peak",
    "amplitude_mhz": "The largest amplitude of {subject} in frequency, zero to peak",
}


class Point(NamedTuple):
    scope: PointScope
    name: str  # of the mode or area
    quantity: PointQuantity

    @property
    def is_binary(self) -> bool:
        return self.quantity in ("watched", "assessing", "alarm")

    @property
    def is_measurement(self) -> bool:
        return self.quantity in MEASUREMENTS

    @property
    def event_class(self) -> int:
        """Return DNP3's class: 1 for states, 2 for measurements and 3 for the heartbeat."""
        if self.quantity == "heartbeat":
            return 3
        return 2 if self.is_measurement else 1

    @property
    def meaning(self) -> str:
        meaning = _MEANINGS[self.quantity].format(scope=self.scope, subject=_SUBJECTS[self.scope])
        return meaning + f". With no estimate it is {NO_ESTIMATE:.0f}" * self.is_measurement


class PointValue(NamedTuple):
    value: float
    is_good: bool


def make_unknown(point: Point) -> PointValue:
    return PointValue(NO_ESTIMATE if point.is_measurement else 0, False)


def list_points(settings: Settings) -> list[Point]:
    modes = sorted({mode.name for mode in settings.known_modes})
    terminals, _ = settings.grid.contents
    areas = sorted({row.area for row in terminals if row.area})
    return [
        *(Point("grid", "", quantity) for quantity in _OF_GRID),
        *(Point("mode", name, quantity) for name in modes for quantity in _OF_OTHERS),
        *(Point("area", name, quantity) for name in areas for quantity in _OF_OTHERS),
    ]
