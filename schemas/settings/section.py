"""Every group of settings derives from the class here."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A section is immutable and refuses unknown keys, so a misspelt setting is never ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
