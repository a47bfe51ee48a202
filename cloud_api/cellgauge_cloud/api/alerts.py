"""The routes that list, acknowledge and silence alerts, and show the state of their notifications."""

import time
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query
from sqlalchemy import Connection

from cellgauge.messages import PACK_ID_PATTERN
from cellgauge_cloud.api.alert_bodies import Acknowledgement, AddressBody, AlertBody, alert_body
from cellgauge_cloud.api.bodies import Items
from cellgauge_cloud.api.context import PageByAge, Service, cut
from cellgauge_store import addresses, alerts, notices
from cellgauge_store.database import AnyRow

router = APIRouter(tags=["alerts"])

AlertId = Annotated[int, Path(ge=0, lt=2**63, examples=[1])]


@router.get("/alerts")
def list_alerts(
    service: Service,
    page: PageByAge,
    pack: Annotated[
        str | None, Query(pattern=PACK_ID_PATTERN, description="Only this pack's, even if retired.")
    ] = None,
    active: Annotated[bool | None, Query(description="Only active alerts, or only cleared ones.")] = None,
    silenced: Annotated[
        bool | None, Query(description="Only the latest under each silence, or only those under none.")
    ] = None,
) -> Items[AlertBody]:
    """Every alert, in the order that the cloud learnt of them. This is monitoring: nothing here protects a battery."""
    with service.store.reading() as connection:
        rows, cursor = cut(alerts.listed(connection, page, pack, active, silenced), page, "id")
    return Items(items=list(map(alert_body, rows)), next=cursor)


@router.post("/alerts/{alert_id}/acknowledge")
def acknowledge_alert(service: Service, alert_id: AlertId, body: Acknowledgement | None = None) -> AlertBody:
    """Record that someone has seen an alert. It stays active for as long as its cause lasts.

    With `until`, no notification of this alert on this pack is sent before then, even if it recurs.
    """
    with service.store.writing() as connection:
        now_at = round(time.time(), 3)
        alerts.acknowledge(connection, alert_id, now_at)
        alert = _found(connection, alert_id)
        if body and body.until:
            alerts.silence(connection, alert.pack_id, alert.name, now_at, body.until)
        return alert_body(_found(connection, alert_id))


@router.delete("/alerts/{alert_id}/silence")
def end_silence(service: Service, alert_id: AlertId) -> AlertBody:
    """End the silence of this alert on this pack. If it recurred meanwhile and is active, it is notified now."""
    with service.store.writing() as connection:
        alert = _found(connection, alert_id)
        alerts.end_silence(connection, alert.pack_id, alert.name)
        return alert_body(_found(connection, alert_id))


@router.get("/notifications")
def list_addresses(service: Service) -> Items[AddressBody]:
    """Each address in the settings, and whether sending to it works. Its URL is never given."""
    with service.store.reading() as connection:
        rows = [row for row in addresses.every(connection) if row.dropped_at is None]
        return Items(items=[_address_body(row, notices.waiting(connection, row.id, time.time())) for row in rows])


def _found(connection: Connection, alert_id: int) -> AnyRow:
    if (alert := alerts.find(connection, alert_id)) is None:
        raise HTTPException(404, f"There is no alert {alert_id}.")
    return alert


def _address_body(row: AnyRow, waiting: int) -> AddressBody:
    retry_at = max(row.retry_at, time.time()) if row.failures and waiting else None
    return AddressBody(**row._asdict() | {"retry_at": retry_at}, waiting=waiting)
