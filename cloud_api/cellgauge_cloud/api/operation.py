"""The routes for whoever runs the service."""

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from cellgauge_cloud.api.bodies import Items, Readiness, RefusalBody
from cellgauge_cloud.api.context import PageByAge, Service, cut
from cellgauge_cloud.api.guard import authorise
from cellgauge_store import cycles

checks, router = APIRouter(tags=["operation"]), APIRouter(tags=["operation"])


@checks.get("/healthz")
async def get_health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok"}


@checks.get("/readyz", responses={503: {"model": Readiness}})
def get_readiness(service: Service, response: Response) -> Readiness:
    """Whether each server that this replica needs is working. 503 unless all are."""
    found = {name: check() for name, check in service.checks.items()}
    response.status_code = 200 if all(found.values()) else 503
    return Readiness(**found)


@checks.get("/metrics", dependencies=[Depends(authorise)], response_class=Response)
def get_metrics() -> Response:
    """This replica's metrics, in Prometheus's text format."""
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)


@router.get("/refusals")
def list_refusals(service: Service, page: PageByAge) -> Items[RefusalBody]:
    """The last 1,000 summaries and tests that could never be used, each with the reason."""
    with service.store.reading() as connection:
        rows, cursor = cut(cycles.refused(connection, page), page, "id")
    return Items(items=[RefusalBody(**row._asdict()) for row in rows], next=cursor)
