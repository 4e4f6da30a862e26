"""This is the intake on Kafka's samples topic."""

from modewatch.connectors.intake.state import IntakeState
from modewatch.connectors.intake.windows import WindowIntake
from modewatch.connectors.kafka.reader import SampleReader
from modewatch.schemas.settings import Settings


class Intake(WindowIntake):
    def __init__(
        self, state: IntakeState, settings: Settings, pmus: frozenset[str] | None = None
    ) -> None:
        super().__init__(state, settings, SampleReader(settings, state), pmus)
