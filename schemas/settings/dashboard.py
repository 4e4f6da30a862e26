"""These settings govern the operator's page and its users, and say when a status is stale."""

from ipaddress import ip_network
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from modewatch.schemas.settings.section import Section

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Role = Literal["viewer", "operator", "engineer"]  # each may do all that those before it may
ROLES: tuple[Role, ...] = get_args(Role)


class User(Section):
    """A named user of the page logs in with a token of their own, or through a login proxy."""

    name: str = Field(pattern=r"\S", max_length=100)
    """The name that the user's actions carry."""
    role: Role = "viewer"
    """A viewer only looks. An operator also acknowledges and shelves alarms. An engineer also
    retires PMUs and reloads the settings."""
    token_env: str | None = None
    """The environment variable that holds the user's token, of 16 or more ASCII characters."""
    token_file: str | None = None
    """The file that holds the token, instead."""
    login: str | None = None
    """The name that the login proxy gives for this user, in any case. Unset: `name`."""


class DashboardSettings(Section):
    """The dashboard is the operator's page."""

    title: str = Field("", max_length=200)
    """The grid's name, at the top of the page."""
    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs a token, users or a login proxy."""
    port: int = Field(8050, ge=0, le=0xFFFF)
    """The port to listen on. 0 takes any that is free."""
    token_env: str | None = None
    """The environment variable that holds the token, of 16 or more ASCII characters."""
    token_file: str | None = None
    """The file that holds the token, instead."""
    token_role: Role = "engineer"
    """The role of whoever has that shared token."""
    proxy_header: str | None = Field(None, pattern=r"^[A-Za-z0-9_-]{1,100}$")
    """The header in which a login proxy names the user, such as X-Forwarded-User."""
    proxy_addresses: tuple[str, ...] = ()
    """The proxy's IP addresses or networks. From any other address the header is ignored."""
    proxy_role: Role | None = None
    """The role of someone whom the proxy names, and who is not in [[users]]. Unset: refused."""
    stale_s: float = Field(8.0, ge=3, le=3600)
    """The wall-clock seconds with no heartbeat, or no verdict, that mean no data. Both come every
    second, but Flink delivers them in bursts."""
    most_lag_s: float = Field(30.0, gt=0)
    """The page says No data, and /healthz fails, once samples have waited this many seconds to be
    read."""
    retired: tuple[str, ...] = ()
    """PMUs, and addresses of devices, that are not missed while they send nothing usable."""
    trend_s: int = Field(300, ge=30, le=3600)
    """How many seconds back a mode's trend goes."""
    coordinates: dict[str, tuple[Latitude, Longitude]] = Field({})
    """[latitude, longitude] in degrees, by the name of a PMU, a substation or a concentrator. They
    put the oscillation on a map."""

    @model_validator(mode="after")
    def _check_proxy(self) -> Self:
        if bool(self.proxy_header) != bool(self.proxy_addresses):
            raise ValueError("proxy_header and proxy_addresses go together")
        if self.proxy_role and not self.proxy_header:
            raise ValueError("proxy_role needs proxy_header")
        if any(ip_network(proxy).prefixlen == 0 for proxy in self.proxy_addresses):
            raise ValueError("proxy_addresses must not be every address: anyone could be any user")
        return self
