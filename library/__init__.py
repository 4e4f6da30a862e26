"""modewatch finds oscillation modes in PMU data, measures their damping and raises alarms.

`read` makes a recording of files, tables or an array. `replay` runs the monitor over any of those,
`estimate` analyses one span, and `history` gives what a replay or a monitor has kept. Nothing heavy
is imported until one of them is used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from modewatch.old_names import install_old_names

__all__ = [
    "EstimateResult",
    "InputError",
    "InputWarning",
    "Recording",
    "ReplayResult",
    "Settings",
    "StudyResult",
    "__version__",
    "compare",
    "compare_periods",
    "estimate",
    "history",
    "read",
    "replay",
    "study_damping",
]

_MODULES = {
    "EstimateResult": "modewatch.results",
    "InputError": "modewatch.schemas.errors",
    "InputWarning": "modewatch.advice",
    "Recording": "modewatch.connectors.recording",
    "ReplayResult": "modewatch.results",
    "Settings": "modewatch.schemas.settings",
    "StudyResult": "modewatch.histories",
    "compare": "modewatch.analyses",
    "compare_periods": "modewatch.histories",
    "estimate": "modewatch.analyses",
    "history": "modewatch.histories",
    "read": "modewatch.analyses",
    "replay": "modewatch.analyses",
    "study_damping": "modewatch.histories",
}

if TYPE_CHECKING:
    from modewatch.advice import InputWarning
    from modewatch.analyses import compare, estimate, read, replay
    from modewatch.connectors.recording import Recording
    from modewatch.histories import StudyResult, compare_periods, history, study_damping
    from modewatch.results import EstimateResult, ReplayResult
    from modewatch.schemas.errors import InputError
    from modewatch.schemas.settings import Settings

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("modewatch")
        if name in _MODULES:
            return getattr(import_module(_MODULES[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)


install_old_names()
