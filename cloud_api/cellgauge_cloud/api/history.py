"""A pack's state over time, and each cell's."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query
from pydantic import BaseModel, Field

from cellgauge.messages import State
from cellgauge.signals.samples import MAX_CELLS
from cellgauge_cloud.api.bodies import Items
from cellgauge_cloud.api.context import Pack, PageByAge, Service, cut
from cellgauge_cloud.api.describing import sensing_of
from cellgauge_store import cell_history, history

LAST_AT = 2**40
"""The latest Unix time that a query may give."""
Moment = Annotated[int, Query(ge=0, le=LAST_AT, description="In the server's Unix time.")]
Step = Annotated[int, Query(ge=1, le=10**8, description="Give the mean and the extremes over each such step.")]

router = APIRouter(tags=["packs"])


class PointBody(BaseModel):
    """A pack's state in one step of its history: means, with the extremes as `min_` and `max_`."""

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
    min_soc: float = Field(description="The extremes include points that have since been thinned out.")
    max_soc: float
    min_current_a: float
    max_current_a: float
    min_voltage_v: float | None
    max_voltage_v: float | None
    min_temperature_c: float | None = Field(description="Of the warmest cell.")
    max_temperature_c: float | None


class CellPointBody(BaseModel):
    """One cell's means and extremes in one step, with the range of the other cells."""

    at: int = Field(description="The start of its step, in the server's Unix time.")
    time_s: float
    voltage_v: float | None
    soc: float
    temperature_c: float | None
    temperature_estimated: bool = Field(description="No sensor gave it, at one point of the step at least.")
    min_voltage_v: float | None = Field(description="The extremes are of the step's points that are still kept.")
    max_voltage_v: float | None
    min_soc: float
    max_soc: float
    min_temperature_c: float | None
    max_temperature_c: float | None
    others_min_voltage_v: float | None = Field(description="The lowest that any other cell had in the step.")
    others_max_voltage_v: float | None
    others_min_soc: float | None
    others_max_soc: float | None
    others_min_temperature_c: float | None
    others_max_temperature_c: float | None
    delta_voltage_v: float | None = Field(description="Its reading less the median cell's at the same moment.")
    delta_soc: float
    delta_temperature_c: float | None
    others_min_delta_voltage_v: float | None
    others_max_delta_voltage_v: float | None
    others_min_delta_soc: float | None
    others_max_delta_soc: float | None
    others_min_delta_temperature_c: float | None
    others_max_delta_temperature_c: float | None


@router.get("/packs/{pack_id}/history")
def list_history(
    service: Service,
    pack: Pack,
    page: PageByAge,
    since: Moment = 0,
    until: Moment = LAST_AT,
    step_s: Step = 1,
) -> Items[PointBody]:
    """The pack's state over time: a point a minute by default, and a point an hour once older than two days."""
    with service.store.reading() as connection:
        rows, cursor = cut(history.listed(connection, pack.id, page, (since, until), step_s), page, "at")
    return Items(items=[PointBody(**row._asdict()) for row in rows], next=cursor)


@router.get("/packs/{pack_id}/cells/{cell}/history")
def list_cell_history(
    service: Service,
    pack: Pack,
    cell: Annotated[int, Path(ge=1, le=MAX_CELLS, description="Its place in `/cells`, from 1.", examples=[1])],
    page: PageByAge,
    since: Moment = 0,
    until: Moment = LAST_AT,
    step_s: Step = 1,
) -> Items[CellPointBody]:
    """One cell over time, and the range of the others. For `extremes`, 1 to 3 are the mean, lowest and highest.

    Points that were imported, or filled in after an outage, have no cells and are left out.
    """
    state = service.live.get([pack.id], State)[0].state
    sensed, count = sensing_of(pack, state)[0], len(state.cells.soc) if state else pack.cells or 0
    with service.store.reading() as connection:
        steps = cell_history.listed(connection, pack.id, cell, sensed, page, (since, until), step_s)
        if cell > count and not steps:
            count = max([count, *(each.cells for each in cell_history.layouts(connection, pack.id, (0, LAST_AT)))])
    if cell > count and not steps:
        raise HTTPException(404, f"Pack {pack.id!r} has no cell {cell}: it has reported {count}.")
    cursor = str(steps[page.limit - 1]["at"]) if len(steps) > page.limit else None
    return Items(items=[CellPointBody(**step) for step in steps[: page.limit]], next=cursor)
