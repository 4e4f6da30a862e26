"""These settings say how long the history keeps its finer rows."""

from pydantic import Field

from modewatch.schemas.settings.section import Section


class HistorySettings(Section):
    """The history has a row for each minute, quarter of an hour, hour and day.

    The finer rows are kept for the newest days that have any data, and the days' rows for ever.
    """

    minute_days: int = Field(7, ge=1)
    """For how many days each minute is kept."""
    quarter_hour_days: int = Field(90, ge=1)
    """For how many days each quarter of an hour is kept. It is never fewer than for minutes."""
    hour_days: int = Field(1100, ge=1)
    """For how many days each hour is kept. It is never fewer than for quarters."""
