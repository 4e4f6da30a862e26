"""Settings of event time and restarts in live jobs."""

from pydantic import Field

from modewatch.schemas.settings.section import Section


class LiveSettings(Section):
    grace_s: float = Field(
        1.0, ge=0, le=30, description="How long a window waits for frames. Most are 20-50 ms late."
    )
    clock_tolerance_s: float = Field(
        10.0, gt=0, le=60, description="A PMU this far beyond the fleet's time has a clock fault."
    )
    silence_s: float = Field(
        5.0, gt=0, description="Wall-clock time with no data after which open windows close."
    )
    status_every_s: int = Field(10, ge=1, description="How often an unchanged status is repeated.")
    save_every_s: int = Field(10, ge=1, description="How often state is saved, in event time.")
    lookback_s: float = Field(
        600.0, ge=0, description="With no saved state, start this far back, to learn the noise."
    )
    forget_s: int = Field(
        3600, ge=60, description="A PMU that is not in the settings is dropped after this silence."
    )
    max_pmus: int = Field(5000, ge=1, description="Records of further PMUs are dead letters.")
