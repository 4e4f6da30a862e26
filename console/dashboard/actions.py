"""An operator's action arrives as JSON, with who takes it and why."""

from typing import Annotated, TypeVar

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request

from modewatch.console.dashboard.logins import LONGEST_NAME, Login
from modewatch.schemas.settings.dashboard import Role

_MOST_BYTES = 32_000
_LONGEST_NOTE = 2000


class SignedRequest(msgspec.Struct, kw_only=True):
    by: Annotated[str, msgspec.Meta(max_length=LONGEST_NAME)] = ""
    note: Annotated[str, msgspec.Meta(max_length=_LONGEST_NOTE)] | None = ""


Signed = TypeVar("Signed", bound=SignedRequest)


async def read_action(request: Request, kind: type[Signed], least_role: Role) -> Signed:
    """A named user's action carries that name, whatever the request says."""
    login: Login = request.user
    if not login.may_act_as(least_role):
        raise HTTPException(403, f"that needs the role of {least_role}, and yours is {login.role}")
    media_type = request.headers.get("content-type", "").partition(";")[0]
    if media_type.strip().lower() != "application/json":
        raise HTTPException(415, "send JSON, with Content-Type: application/json")
    body = b""
    async for part in request.stream():
        if len(body := body + part) > _MOST_BYTES:
            raise HTTPException(413, f"the request is over {_MOST_BYTES:,} bytes")
    try:
        asked = msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise HTTPException(400, f"expected {', '.join(kind.__struct_fields__)}: {error}") from None
    if not (name := login.name or asked.by.strip()):
        raise HTTPException(400, "your name is needed")
    asked.by = name + login.mark
    return asked
