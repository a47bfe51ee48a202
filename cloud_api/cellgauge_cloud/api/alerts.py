"""The route of alerts."""

from typing import Annotated

from fastapi import APIRouter, Query

from cellgauge.messages import PACK_ID_PATTERN
from cellgauge_cloud.api.alert_bodies import AlertBody, alert_body
from cellgauge_cloud.api.bodies import Items
from cellgauge_cloud.api.context import PageByAge, Service, cut
from cellgauge_store import alerts

router = APIRouter(tags=["alerts"])


@router.get("/alerts")
def list_alerts(
    service: Service,
    page: PageByAge,
    pack: Annotated[str | None, Query(pattern=PACK_ID_PATTERN, description="Only this pack's.")] = None,
    active: Annotated[bool | None, Query(description="Only those that hold now, or only those that are over.")] = None,
) -> Items[AlertBody]:
    """Every alert, in the order that the cloud learnt of them. This is monitoring: nothing here protects a battery."""
    with service.store.reading() as connection:
        rows, cursor = cut(alerts.listed(connection, page, pack, active), page, "id")
    return Items(items=list(map(alert_body, rows)), next=cursor)
