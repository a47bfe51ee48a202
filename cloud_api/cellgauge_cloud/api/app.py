"""The application: its routes, its health checks, and how errors are answered."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi_offline import FastAPIOffline

from cellgauge.errors import explain
from cellgauge.messages import MAX_MESSAGE_BYTES
from cellgauge_cloud.api import models, packs
from cellgauge_cloud.api.bodies import Problem, Readiness
from cellgauge_cloud.api.context import Context, Service, authorise
from cellgauge_store.database import Unavailable

_checks = APIRouter(tags=["operation"])


@_checks.get("/", include_in_schema=False)
async def _home() -> RedirectResponse:
    return RedirectResponse("docs")


@_checks.get("/healthz")
async def get_health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok"}


@_checks.get("/readyz", responses={503: {"model": Readiness}})
def get_readiness(service: Service, response: Response) -> Readiness:
    """Whether the database, the broker and the live state can each be reached. 503 unless all can."""
    ready = Readiness(
        database=service.store.reachable(), broker=service.broker_is_up(), live_state=service.live.reachable()
    )
    response.status_code = 200 if all(ready.model_dump().values()) else 503
    return ready


def create_app(context: Context) -> FastAPI:
    app: FastAPI = FastAPIOffline(title="cellgauge", version=version("cellgauge"), redoc_url=None)
    app.state.context = context
    for router in (packs.router, models.router):
        responses = {status: {"model": Problem} for status in (401, 404, 422, 503)}
        app.include_router(router, prefix="/api/v1", dependencies=[Depends(authorise)], responses=responses)  # type: ignore[arg-type]
    app.include_router(_checks)
    app.middleware("http")(_limit_size)
    app.exception_handler(RequestValidationError)(lambda _, error: _problem(422, f"{explain(error)}."))
    for kind in Unavailable:
        app.exception_handler(kind)(lambda _, error: _problem(503, "The database cannot be reached. Try again."))
    return app


def _problem(status: int, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)


async def _limit_size(request: Request, handle: Callable[[Request], Awaitable[Response]]) -> Response:
    if "transfer-encoding" in request.headers:
        return _problem(411, "Send the body with a Content-Length.")
    if int(request.headers.get("content-length", 0)) > MAX_MESSAGE_BYTES:
        return _problem(413, f"A body may have at most {MAX_MESSAGE_BYTES} bytes.")
    return await handle(request)
