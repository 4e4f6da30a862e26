"""The settings say for which sites each neighbour may speak. Reports are not signed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.sites import Link


class Routes(NamedTuple):
    """`hops` says how far each site is from each neighbour, by a way that does not pass us.

    It is None if the settings do not map the network, and then any relay is possible.
    """

    hops: Mapping[str, Mapping[str, int]] | None = None
    known: frozenset[str] | None = None  # the sites that a neighbour can have heard of at all

    def count_hops(self, neighbour: str, origin: str) -> int | None:
        """Return the least age of an origin's report at a neighbour, or None if it is of no use."""
        if origin == neighbour:
            return 0
        return 1 if self.hops is None else self.hops.get(neighbour, {}).get(origin)


def find_routes(settings: Settings, site: str) -> Routes:
    """Settings that list a link between two other sites are taken to list every link."""
    if not settings.exchange.accept_relays:
        return Routes({})
    foreign = [link for link in settings.links if site not in link.between]
    if not foreign:
        return Routes()
    network = _measure_hops(site, settings.links)
    hops = {name: _measure_hops(name, foreign) for name, far in network.items() if far == 1}
    return Routes(hops, frozenset(network))


def _measure_hops(start: str, links: Sequence[Link]) -> dict[str, int]:
    hops, rim, far = dict[str, int](), {start}, 0
    while rim:
        hops |= dict.fromkeys(rim, far)
        rim = {end for link in links if rim & set(link.between) for end in link.between} - set(hops)
        far += 1
    return hops
