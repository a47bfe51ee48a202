"""The fleet as a whole."""

from typing import Annotated

from fastapi import APIRouter, Query

from cellgauge_cloud.api.ageing import Ageing, ageing_of
from cellgauge_cloud.api.census import FleetBody
from cellgauge_cloud.api.context import Service
from cellgauge_cloud.api.roster import Fleet

router = APIRouter(tags=["packs"])


@router.get("/fleet")
def get_fleet(fleet: Fleet) -> FleetBody:
    """The packs in service, in a few numbers."""
    return fleet.census().totals()


@router.get("/fleet/ageing")
def get_ageing(
    service: Service,
    fleet: Fleet,
    limit: Annotated[int, Query(ge=1, le=10**6, description="The most packs to give of each cell type.")] = 2000,
) -> Ageing:
    """Each pack's SOH against its throughput, with the trend of its cell type, and the packs that are out of line.

    Past the limit, the outliers come first, and the rest are an even sample. The trend always rests on all.
    """
    return ageing_of(service.store, fleet.census(), limit)
