"""This route exports the point list that an EMS is being served."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from modewatch.console.dashboard.access import HEADERS
from modewatch.console.dashboard.state import ServerState


def list_point_routes(state: ServerState) -> list[Route]:
    def export(_: Request) -> Response:
        if not state.scada:
            raise HTTPException(404, "no points are served: set scada.dnp3_port or iec104_port")
        headers = HEADERS | {"Content-Disposition": 'attachment; filename="points.csv"'}
        return Response(state.scada.export(), 200, headers, "text/csv")

    return [Route("/api/points.csv", export)]
