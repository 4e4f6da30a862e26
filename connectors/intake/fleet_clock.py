"""The fleet's time is the median of what its PMUs say, so that one wrong clock moves nothing.

The wall clock plays no part, since a recording may start at 0 and be played at any speed. To tell
who has fallen silent, each PMU has an odometer of the seconds of data that it has sent.
"""

from msgspec import Struct

from modewatch.schemas.settings.live import LiveSettings

# A PMU whose odometer is this far behind, beyond the grace period, no longer votes.
_QUIET_S = 2.0
# A leap in time is believed once it has been followed by this much consecutive data...
_STEADY_S = 2.0
# ...from most of the fleet, or from whoever is left once nobody else has spoken for this long.
_PATIENCE_S = 15.0


class PmuClock(Struct, array_like=True, gc=False):
    """This holds what one PMU says the time is."""

    start_s: float  # of its newest record
    time_s: float  # of its newest frame
    odometer_s: float
    steady_s: float = 0.0  # data since its clock last leapt
    distrusted: bool = False  # it was far off while the fleet kept time
    synchronised: bool = True  # by its own account


class FleetClock(Struct, array_like=True):
    time_s: float | None = None
    claims: dict[str, PmuClock] = {}
    odometer_s: float = 0.0  # the furthest of any PMU
    moved_at_s: float = 0.0  # the odometer when the time last moved
    quorum: int = 0  # how many voted then

    def hear(
        self, pmu: str, start_s: float, last_s: float, tolerance_s: float, period_s: float = 1.0
    ) -> PmuClock:
        """Note a record whose frames run from `start_s` to `last_s`, and are `period_s` apart."""
        clock = self.claims.get(pmu)
        if clock is None:
            clock = self.claims[pmu] = PmuClock(start_s, start_s, self.odometer_s)
        if not -tolerance_s <= start_s - clock.time_s <= tolerance_s:
            clock.start_s, clock.time_s, clock.steady_s = start_s, start_s, 0.0
        if last_s > clock.time_s:
            progress_s = min(last_s - clock.time_s, max(period_s, 1.0))
            clock.start_s, clock.time_s = start_s, last_s
            clock.steady_s += progress_s
            clock.odometer_s = max(clock.odometer_s + progress_s, self.odometer_s - 1)
            if clock.odometer_s > self.odometer_s:
                self.odometer_s = clock.odometer_s
        return clock

    def advance(self, settings: LiveSettings, hurried: bool = False) -> None:
        """Move to the median. The first time waits for all to speak, unless `hurried`.

        PMUs that have lost their time source vote only when no other does.
        """
        quiet_s = _QUIET_S + settings.grace_s
        heard = [c for c in self.claims.values() if c.odometer_s >= self.odometer_s - quiet_s]
        if self.time_s is None:
            if heard and (hurried or self.odometer_s >= quiet_s):
                voters = _prefer_synchronised(heard)
                self._move(_lower_median(voters).time_s, len(voters))
            return

        oldest_s = self.time_s - settings.clock_tolerance_s
        newest_s = self.time_s + settings.clock_tolerance_s
        voters = [
            clock
            for clock in heard
            if clock.time_s >= oldest_s and not (clock.distrusted and clock.start_s > newest_s)
        ]
        voters = _prefer_synchronised(voters)
        if not voters or (median := _lower_median(voters)).time_s <= self.time_s:
            return
        if median.start_s <= newest_s:
            for clock in heard:
                clock.distrusted = clock.time_s < oldest_s or clock.start_s > newest_s
            self._move(median.time_s, sum(clock.start_s <= newest_s for clock in voters))
            return
        leapt = [c for c in voters if c.start_s > newest_s and c.steady_s >= _STEADY_S]
        abandoned = self.odometer_s - self.moved_at_s > _PATIENCE_S
        if leapt and (2 * len(leapt) > self.quorum or abandoned):
            self._move(_lower_median(leapt).time_s, len(leapt))

    def _move(self, time_s: float, quorum: int) -> None:
        self.time_s, self.moved_at_s, self.quorum = time_s, self.odometer_s, quorum


def _prefer_synchronised(clocks: list[PmuClock]) -> list[PmuClock]:
    return [clock for clock in clocks if clock.synchronised] or clocks


def _lower_median(clocks: list[PmuClock]) -> PmuClock:
    return sorted(clocks, key=lambda clock: clock.time_s)[(len(clocks) - 1) // 2]
