"""The dashboard answers those who can log in or, if nobody need do so, anyone on loopback."""

import base64
import re
import socket
from contextlib import suppress

import msgspec
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from modewatch.connectors.addresses import is_loopback
from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.console.dashboard.logins import Login, Logins
from modewatch.schemas.errors import InputError

_HOST_HEADER = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<name>[^:]+))(?::\d+)?")
# Every answer of the server has these.
HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    # plotly writes styles of its own.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline';"
    " img-src data: blob:; base-uri 'none'; form-action 'none'",
}


def listen(host: str, port: int, has_logins: bool) -> socket.socket:
    if not (has_logins or is_loopback(host)):
        raise InputError(
            f"{host} is not a loopback address, so the dashboard needs a token:"
            " set dashboard.token_env or dashboard.token_file, or list [[users]]"
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = describe_socket_error(error)
        raise InputError(f"cannot listen on {host}, port {port}: {cause}") from None


class Guard:
    """The guard finds each request's login or, if none is required, checks its Host header.

    Otherwise any web page could read ours, through a name of its own that it points at loopback.
    A browser sends the token to us from any page, so it also refuses writes from other origins.
    The login goes on as the request's `user`.
    """

    def __init__(self, app: ASGIApp, logins: Logins) -> None:
        self._app, self._logins = app, logins

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, (host, _) = Headers(scope=scope), scope.get("client") or (None, None)
        outcome = self._log_in(headers, host)
        if isinstance(outcome, Response):
            await outcome(scope, receive, send)
        elif scope["method"] not in ("GET", "HEAD") and _is_foreign(headers):
            refusal = PlainTextResponse("Pages of other origins may not write.\n", 403)
            await refusal(scope, receive, send)
        else:
            await self._app({**scope, "user": outcome}, receive, send)

    def _log_in(self, headers: Headers, client: str | None) -> Login | Response:
        """Return the login, or the refusal."""
        if not self._logins.are_required:
            host = _HOST_HEADER.fullmatch(headers.get("host", ""))
            if host and is_loopback(host["v6"] or host["name"]):
                return Login(None, "engineer")
            return PlainTextResponse("Without a token, only loopback names are answered.\n", 403)
        if (header := self._logins.find_proxy_header(client)) and header in headers:
            # A proxy that adds its header to the browser's own gives two.
            name, *others = headers.getlist(header)
            name = name.encode("latin-1").decode(errors="replace").strip()
            login = None if others else self._logins.find_by_proxy(name)
            return login or PlainTextResponse("You are not among this monitor's users.\n", 403)
        if login := self._logins.find_by_token(_extract_token(headers.get("authorization", ""))):
            return login
        text = "Give the token as a bearer token, or as the password of any user.\n"
        return PlainTextResponse(text, 401, {"WWW-Authenticate": 'Basic realm="modewatch"'})


def _is_foreign(headers: Headers) -> bool:
    """A proxy may change the Host, so a browser's own verdict counts first."""
    if site := headers.get("sec-fetch-site"):
        return site != "same-origin"
    origin = headers.get("origin")
    return (
        origin is not None and origin.partition("://")[2].lower() != headers.get("host", "").lower()
    )


def _extract_token(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.strip().encode() if scheme.lower() == "bearer" else b""


def answer_json(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value), status, HEADERS, "application/json")
