"""These settings govern `modewatch gateway`, and give the addresses of devices."""

import re
from collections import Counter
from typing import NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.section import Section, advanced

MAX_DEVICES = 5000
# The scheme with TLS of each that has one. Neither standard gives TLS a port of its own.
_WITH_TLS = {"tls": "tcp", "sttps": "sttp"}
USUAL_PORTS = {"tcp": 4712, "udp": 4713, "udp-listen": 4713, "sttp": 7165}
SCHEMES = (*USUAL_PORTS, *_WITH_TLS)
_ADDRESS = re.compile(
    rf"(?:(?P<name>[\w .-]{{1,64}})=)?(?P<scheme>{'|'.join(SCHEMES)})://"
    r"(?P<host>[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*\.?|"
    r"\[[0-9a-f:]{2,39}(?:%\w{1,16})?\])"
    r"(?::(?P<port>\d{1,5}))?(?:/(?P<idcode>\d{1,5})?)?"
    r"(?:\?local_port=(?P<local>\d{1,5})|\?filter=(?P<filter>.{1,4000}))?",
    re.IGNORECASE,
)


class Address(NamedTuple):
    transport: str  # tcp, udp (commanded), udp-listen (spontaneous, to our own host) or sttp
    host: str
    port: int
    idcode: int | None = None  # without one, a listener takes every stream
    name: str = ""  # put before the names of its PMUs
    local_port: int = 0  # our own UDP port, to which a commanded device sends its data
    tls: bool = False
    filter: str = ""  # an STTP filter expression

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        idcode = "" if self.idcode is None else f"/{self.idcode}"
        secured = (scheme for scheme, plain in _WITH_TLS.items() if plain == self.transport)
        return f"{next(secured) if self.tls else self.transport}://{host}:{self.port}{idcode}"


def parse_address(text: str) -> Address:
    found = _ADDRESS.fullmatch(text.strip())
    if not found:
        raise InputError(
            f"{text!r} is no device address: expected tcp://HOST:PORT/IDCODE,"
            " udp://HOST:PORT/IDCODE, udp-listen://OWN_ADDRESS:PORT or sttp://HOST:PORT;"
            " with TLS, tls:// or sttps://"
        )
    scheme = found["scheme"].lower()
    transport = _WITH_TLS.get(scheme, scheme)
    port, local_port = int(found["port"] or USUAL_PORTS[transport]), int(found["local"] or 0)
    idcode = int(found["idcode"]) if found["idcode"] else None
    if not port or max(port, local_port, idcode or 0) > 0xFFFF:
        raise InputError(f"{text!r}: ports and IDCODEs run from 1 to 65535")
    if idcode is None and transport in ("tcp", "udp"):
        raise InputError(f"{text!r}: add the device's IDCODE, as in /1, or it will ignore commands")
    if idcode is not None and transport == "sttp":
        raise InputError(f"{text!r}: STTP has no IDCODE; choose PMUs with ?filter=EXPRESSION")
    if local_port and scheme not in ("tcp", "udp"):
        raise InputError(f"{text!r}: local_port is only for tcp:// and udp://")
    if found["filter"] and transport != "sttp":
        raise InputError(f"{text!r}: filter is only for sttp:// and sttps://")
    host, name = found["host"].strip("[]"), (found["name"] or "").strip()
    tls, chosen = scheme in _WITH_TLS, found["filter"] or ""
    return Address(transport, host, port, idcode, name, local_port, tls, chosen)


class GatewaySettings(Section):
    """The gateway and `watch` connect to C37.118 devices and STTP publishers."""

    devices: tuple[str, ...] = Field((), max_length=MAX_DEVICES)
    """PMUs and concentrators. For C37.118: tcp://HOST:PORT/IDCODE, udp://HOST:PORT/IDCODE, or
    udp-listen://OWN_ADDRESS:PORT for those that send unasked. For STTP: sttp://HOST:PORT. With TLS:
    tls:// and sttps://. NAME= before one puts NAME/ before the names of its PMUs."""
    ca_file: str | None = None
    """PEM certificates to trust for TLS: an authority's, or devices' own. Unset: the system's."""
    certificate_file: str | None = None
    """A PEM client certificate, for devices that ask for one."""
    key_file: str | None = None
    """Its PEM private key."""
    key_password_env: str | None = None
    """The environment variable that holds the key's password."""
    key_password_file: str | None = None
    """The file that holds the key's password, instead."""
    batch_s: float = Field(0.1, ge=0, le=5)
    """The seconds of frames in a record. Keep it under live.grace_s. 0 sends each frame alone,
    which can delay a large fleet by over a second."""
    buffer_mb: float = Field(256, ge=1, le=100_000)
    """The MB of records kept in memory while the broker is away. More are lost. The default holds
    80 s of 500 PMUs with four phasors at 60 frames/s."""
    request_s: float = advanced(2.0, ge=0.05, le=600)
    """An unanswered command is repeated after this many seconds: devices ignore some."""
    silence_s: float = advanced(15.0, ge=0.1, le=3600)
    """After this many seconds with no samples, connect anew. Frames can be 10 s late."""
    first_retry_s: float = advanced(0.25, ge=0.01, le=600)
    """The seconds to wait before connecting again. The wait doubles each time."""
    longest_retry_s: float = advanced(15.0, ge=0.01, le=3600)
    """The longest such wait, in seconds."""
    report_s: float = advanced(60.0, ge=0.1)
    """The seconds between printings of the counters."""

    @field_validator("devices")
    @classmethod
    def _check_addresses(cls, devices: tuple[str, ...]) -> tuple[str, ...]:
        uses = Counter(str(parse_address(text)) for text in devices)
        if twice := [address for address, count in uses.items() if count > 1]:
            raise ValueError(f"{twice[0]} is listed twice")
        return devices

    @model_validator(mode="after")
    def _check_certificate(self) -> Self:
        if bool(self.certificate_file) != bool(self.key_file):
            raise ValueError("certificate_file and key_file go together")
        return self
