"""The application: its routes, and how errors are answered."""

from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from sqlalchemy.exc import NoResultFound

from cellgauge.errors import explain
from cellgauge_cloud.api import (
    alerts,
    documents,
    download,
    fleet,
    history,
    imports,
    interventions,
    learning,
    lifecycle,
    models,
    operation,
    packs,
    pages,
    passport,
    stream,
    trainer,
)
from cellgauge_cloud.api.bodies import Problem
from cellgauge_cloud.api.context import NO_DATABASE, Context
from cellgauge_cloud.api.guard import authorise
from cellgauge_cloud.api.limits import Limits
from cellgauge_store.database import Unavailable


def create_app(context: Context) -> FastAPI:
    """Build the FastAPI application. A replica without the `api` role gets only the checks and metrics."""
    app: FastAPI = FastAPIOffline(
        title="cellgauge", version=version("cellgauge"), description=documents.CONVENTIONS, redoc_url=None
    )
    app.state.context, app.state.streams = context, stream.Streams()
    if "api" in context.settings.roles:
        problems: dict[int | str, Any] = {status: {"model": Problem} for status in (401, 403, 404, 409, 422, 429, 503)}
        of_packs = fleet, packs, lifecycle, interventions, history, learning, download, passport, imports, stream
        for part in (*of_packs, alerts, models, trainer, operation):
            app.include_router(part.router, prefix="/api/v1", dependencies=[Depends(authorise)], responses=problems)
        app.include_router(pages.router)
        app.include_router(documents.router)
    app.include_router(operation.checks)
    documents.add_examples(app)
    app.add_middleware(Limits, per_s=context.settings.requests_per_s)
    app.exception_handler(RequestValidationError)(lambda _, error: _problem(422, f"{explain(error)}."))
    app.exception_handler(NoResultFound)(lambda _, error: _problem(404, "It has just been erased."))
    for kind in Unavailable:
        app.exception_handler(kind)(lambda _, error: _problem(503, NO_DATABASE))
    return app


def _problem(status: int, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)
