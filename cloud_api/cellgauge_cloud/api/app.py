"""The application: its routes, and how errors are answered."""

from importlib.metadata import version

from fastapi import Depends, FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi_offline import FastAPIOffline

from cellgauge.errors import explain
from cellgauge_cloud.api import models, operation, packs
from cellgauge_cloud.api.bodies import Problem
from cellgauge_cloud.api.context import Context, authorise
from cellgauge_cloud.api.limits import Limits
from cellgauge_store.database import Unavailable


def create_app(context: Context) -> FastAPI:
    """A replica that is not for the API has only its checks and metrics."""
    app: FastAPI = FastAPIOffline(title="cellgauge", version=version("cellgauge"), redoc_url=None)
    app.state.context = context
    for router in (packs.router, models.router, operation.router) if "api" in context.settings.roles else ():
        responses = {status: {"model": Problem} for status in (401, 404, 422, 429, 503)}
        app.include_router(router, prefix="/api/v1", dependencies=[Depends(authorise)], responses=responses)  # type: ignore[arg-type]
    app.include_router(operation.checks)
    app.get("/", include_in_schema=False)(lambda: RedirectResponse("docs"))
    app.add_middleware(Limits, per_s=context.settings.requests_per_s)
    app.exception_handler(RequestValidationError)(lambda _, error: _problem(422, f"{explain(error)}."))
    for kind in Unavailable:
        app.exception_handler(kind)(lambda _, error: _problem(503, "The database cannot be reached. Try again."))
    return app


def _problem(status: int, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)
