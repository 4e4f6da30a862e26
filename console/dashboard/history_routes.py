"""These routes give the history's tables, the studies that are made of it, and its view."""

from collections.abc import Callable

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from modewatch.connectors.database import StorageError
from modewatch.connectors.history.periods import Period
from modewatch.connectors.history.reader import HistoryReader
from modewatch.connectors.history.tables import HistoryQuery, parse_period, read_table
from modewatch.console.dashboard.access import answer_json
from modewatch.console.dashboard.history_view import Asked, describe_history
from modewatch.console.dashboard.state import ServerState
from modewatch.pipelines.studies import compare_periods, study_damping
from modewatch.schemas.errors import InputError


def list_history_routes(state: ServerState) -> list[Route]:
    def route(path: str, view: Callable[[HistoryReader, Asked], object]) -> Route:
        def answer(request: Request) -> Response:
            try:
                return answer_json(view(state.history.read(), request.query_params.get))
            except StorageError:
                raise
            except InputError as error:
                raise HTTPException(400, str(error)) from None

        return Route(path, answer)

    def read_period(history: HistoryReader, asked: Asked, prefix: str = "") -> Period:
        ends = asked(f"{prefix}since"), asked(f"{prefix}until")
        return parse_period(history, *ends, state.settings.input.time_zone)

    def give_table(history: HistoryReader, asked: Asked) -> object:
        query = HistoryQuery(*map(asked, HistoryQuery._fields))
        return read_table(history, query, state.settings.input.time_zone).rows

    def study(history: HistoryReader, asked: Asked) -> object:
        if not ((mode := asked("mode")) and (signal := asked("signal"))):
            raise InputError("a study needs a mode and a signal")
        return study_damping(history, mode, signal, read_period(history, asked))

    def compare(history: HistoryReader, asked: Asked) -> object:
        first, second = (read_period(history, asked, own) for own in ("first_", "second_"))
        return compare_periods(history, first, second, asked("mode"))

    def describe(history: HistoryReader, asked: Asked) -> object:
        return describe_history(history, asked, state.settings, state.store.wall_clock())

    return [
        route("/api/history", give_table),
        route("/api/history/study", study),
        route("/api/history/comparison", compare),
        route("/view/history", describe),
    ]
