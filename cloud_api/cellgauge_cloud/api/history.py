"""A pack's state over time."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from cellgauge_cloud.api.bodies import Items
from cellgauge_cloud.api.context import Pack, PageByAge, Service, cut
from cellgauge_store import history

LAST_AT = 2**40
Moment = Annotated[int, Query(ge=0, le=LAST_AT, description="In the server's Unix time.")]

router = APIRouter(tags=["packs"])


class PointBody(BaseModel):
    at: int = Field(description="The start of its step, in the server's Unix time.")
    time_s: float
    soc: float
    soc_std: float
    soe: float
    current_a: float
    voltage_v: float | None
    temperature_c: float | None = Field(description="Of the warmest cell.")
    capacity_revision: int | None
    true_soc: float | None = Field(description="A simulator's.")
    true_soh: float | None


@router.get("/packs/{pack_id}/history")
def list_history(
    service: Service,
    pack: Pack,
    page: PageByAge,
    since: Moment = 0,
    until: Moment = LAST_AT,
    step_s: Annotated[int, Query(ge=1, le=10**8, description="Give the mean over each such step.")] = 1,
) -> Items[PointBody]:
    """Its state over time: one a minute by default, and after two days one an hour."""
    with service.store.reading() as connection:
        rows, cursor = cut(history.listed(connection, pack.id, page, (since, until), step_s), page, "at")
    return Items(items=[PointBody(**row._asdict()) for row in rows], next=cursor)
