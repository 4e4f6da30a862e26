"""These settings offer the point list to an EMS."""

from ipaddress import ip_address
from typing import Self

from pydantic import Field, field_validator, model_validator

from modewatch.schemas.settings.section import Section, advanced


class ScadaSettings(Section):
    """An EMS reads the point list by DNP3 or IEC 60870-5-104. Each is off until it has a port."""

    dnp3_port: int | None = Field(None, ge=1, le=0xFFFF)
    """The TCP port for DNP3, which is usually 20000."""
    iec104_port: int | None = Field(None, ge=1, le=0xFFFF)
    """The TCP port for IEC 60870-5-104, which is usually 2404."""
    host: str = "127.0.0.1"
    """The IP address to listen on."""
    masters: tuple[str, ...] = Field((), max_length=16)
    """The IP addresses of the masters. No other is answered."""
    dnp3_address: int = Field(10, ge=0, le=65519)
    """The outstation's link address."""
    iec104_address: int = Field(1, ge=1, le=65534)
    """The common address of its ASDUs."""
    deadband_hz: float = advanced(0.001, ge=0)
    """A frequency that moves by more Hz than this makes an event."""
    deadband_pct: float = advanced(0.01, ge=0)
    """The same for a damping ratio, in percentage points."""
    deadband_share: float = advanced(0.02, ge=0, le=1)
    """The same for an amplitude, as a fraction of the last that was reported."""
    max_events: int = advanced(1000, ge=10, le=10_000)
    """The most events that wait for each master. Those of measurements are dropped first."""

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str) -> str:
        return str(ip_address(host))

    @field_validator("masters")
    @classmethod
    def _check_masters(cls, masters: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(str(ip_address(master)) for master in masters)

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.is_on and not self.masters:
            raise ValueError('list the masters that may connect, as in masters = ["127.0.0.1"]')
        if self.dnp3_port and self.dnp3_port == self.iec104_port:
            raise ValueError("dnp3_port and iec104_port must differ")
        return self

    @property
    def is_on(self) -> bool:
        return bool(self.dnp3_port or self.iec104_port)
