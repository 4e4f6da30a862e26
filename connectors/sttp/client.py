"""A client keeps a live subscription to an STTP publisher."""

from modewatch.connectors.c37118.config import Config, Station
from modewatch.connectors.c37118.device_client import DeviceClient
from modewatch.connectors.c37118.stream import list_names
from modewatch.connectors.sttp.connection import follow_subscription
from modewatch.connectors.sttp.subscription import Subscription
from modewatch.schemas.errors import InputError


class SttpClient(DeviceClient):
    """Each connection starts from new metadata, so that nothing is read by an earlier one's."""

    _subscription: Subscription | None = None

    def explain_silence(self) -> str:
        if self.failure or not self._subscription:
            return self.failure
        return self._subscription.explain_silence()

    async def _follow(self) -> None:
        address = self.address
        self._subscription = subscription = Subscription(
            address.filter, self._name_stations, self.counters, self._report
        )
        try:
            await follow_subscription(subscription, address, self._settings, self._pass_on)
        except InputError as error:
            raise ConnectionError(str(error)) from None
        raise ConnectionError("the publisher ended the subscription")

    def _name_stations(self, stations: tuple[Station, ...]) -> list[str]:
        """Each PMU has a rate of its own, which is not known yet."""
        names = self._name(Config(0, stations, 0))
        self._report(f"subscribed to {list_names(names)}")
        return names
