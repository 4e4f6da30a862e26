"""Settings of the operator's page, and of when a monitor's word counts as stale."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from modewatch.schemas.settings.section import Section

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


class DashboardSettings(Section):
    """The operator's page."""

    title: str = Field("", max_length=200, description="The grid's name, at the top of the page.")
    host: str = Field("127.0.0.1", description="Any address but loopback needs a token.")
    port: int = Field(8050, ge=0, le=0xFFFF, description="0 is any that is free.")
    token_env: str | None = Field(None, description="The environment variable with the token.")
    token_file: str | None = Field(None, description="Or the file with it.")
    stale_s: float = Field(
        8.0,
        ge=3,
        le=3600,
        description="Wall-clock time with no heartbeat, or no verdict, that means no data. "
        "Both come every second, but Flink delivers them in bursts.",
    )
    most_lag_s: float = Field(
        30.0, gt=0, description="A monitor this far behind its samples says nothing of the present."
    )
    trend_s: int = Field(300, ge=30, le=3600, description="How far back a mode's trend goes.")
    coordinates: dict[str, tuple[Latitude, Longitude]] = Field(
        {}, description="[latitude, longitude] in degrees, by the name of a PMU or a concentrator."
    )

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("set token_env or token_file, not both")
        return self
