"""A request's user is found here: by a token, or by the header of a trusted login proxy."""

import hmac
import re
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv6Address, ip_address, ip_network
from typing import NamedTuple

from modewatch.connectors.secrets import read_secret
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings import Settings
from modewatch.schemas.settings.dashboard import ROLES, DashboardSettings, Role, User

_SHORTEST_TOKEN = 16
LONGEST_NAME = 100


class Login(NamedTuple):
    """This is who makes a request."""

    name: str | None  # None if nobody vouches for one, and so each action must give it
    role: Role
    mark: str = ""  # follows such a name, where it could pass for a user's

    def may_act_as(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


def read_token(settings: DashboardSettings | User, section: str = "dashboard") -> str | None:
    if (secret := read_secret(settings, "token", section)) is None:
        return None
    if not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},}}", token := secret.strip()):
        raise InputError(
            f"{section}.token_{'env' if settings.token_env else 'file'} must lead to a token of"
            f" {_SHORTEST_TOKEN} or more ASCII characters, with no spaces"
        )
    return token


class Logins:
    """These follow the running settings, so that a user can be added or removed with no restart.

    A user's token that cannot be used is an `InputError` at the start. Later it shuts only that
    user out, and `complain` is told.
    """

    def __init__(self, current: Callable[[], Settings], complain: Callable[[str], None]) -> None:
        self._current, self._complain, self._settings = current, complain, current()
        self._shared_token = read_token(self._settings.dashboard)
        self._were_required = bool(self._shared_token) or _has_names(self._settings)
        self._tokens, faults = self._read_tokens()
        if faults:
            raise InputError(faults[0])

    @property
    def are_required(self) -> bool:
        """A server that began with logins may listen anywhere, and so never does without them."""
        return self._were_required or _has_names(self._follow_settings())

    def find_by_token(self, given: bytes) -> Login | None:
        self._follow_settings()
        found = [own for token, own in self._tokens.items() if hmac.compare_digest(given, token)]
        return next(iter(found), None)

    def find_proxy_header(self, host: str | None) -> str | None:
        """Return the name of the header that gives the user, if that host may be believed."""
        own = self._follow_settings().dashboard
        with suppress(ValueError):
            address = ip_address(host or "")
            address = (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
            if any(address in ip_network(proxy) for proxy in own.proxy_addresses):
                return own.proxy_header
        return None

    def find_by_proxy(self, given: str) -> Login | None:
        settings = self._follow_settings()
        for user in settings.users:
            if (user.login or user.name).casefold() == given.casefold():
                return Login(user.name, user.role)
        # Someone who is not listed must not act under the name of someone who is.
        is_free = all(user.name.casefold() != given.casefold() for user in settings.users)
        role = settings.dashboard.proxy_role
        return Login(given, role) if role and is_free and 0 < len(given) <= LONGEST_NAME else None

    def _follow_settings(self) -> Settings:
        if (settings := self._current()) is not self._settings:
            self._settings = settings
            self._tokens, faults = self._read_tokens()
            self._complain("; ".join(faults))
        return settings

    def _read_tokens(self) -> tuple[dict[bytes, Login], list[str]]:
        owners: dict[bytes, list[Login]] = {}
        settings, faults = self._settings, []
        if self._shared_token:
            mark = " (shared token)" if _has_names(settings) else ""
            owners[self._shared_token.encode()] = [Login(None, settings.dashboard.token_role, mark)]
        for user in settings.users:
            try:
                if token := read_token(user, "users"):
                    owners.setdefault(token.encode(), []).append(Login(user.name, user.role))
                elif not settings.dashboard.proxy_header:
                    raise InputError("give token_env or token_file, or set dashboard.proxy_header")
            except InputError as error:
                faults.append(f"the user {user.name!r} cannot log in: {error}")
        for own in owners.values():
            if own[1:]:
                names = " and ".join(repr(login.name or "dashboard.token") for login in own)
                faults.append(f"{names} have the same token, so it cannot be used")
        return {token: own[0] for token, own in owners.items() if not own[1:]}, faults


def _has_names(settings: Settings) -> bool:
    return bool(settings.users or settings.dashboard.proxy_header)
