"""Alerts: a row for each, from its raising to its clearing. Replicas may tell of one twice, and in any order."""

from collections.abc import Sequence

from sqlalchemy import Connection, func, select, update

from cellgauge.messages import Alert
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import alerts

OFFLINE = "offline"
OF_THE_CLOUD = (OFFLINE,)
"""The alerts that the cloud raises. All others are agents'."""

_ACTIVE = alerts.c.cleared_at.is_(None)


def note(connection: Connection, pack_id: str, alert: Alert, at: float) -> None:
    """A raising or a clearing, heard at that time. A clearing is enough to record the whole alert."""
    told = {"message": alert.message.replace("\0", ""), "cells": alert.cells}
    row = alert.model_dump(include={"name", "severity", "since_s"}) | told
    insert_once(connection, alerts, pack_id=pack_id, key=alert.id, raised_at=at, **row)
    same = (alerts.c.pack_id == pack_id) & (alerts.c.key == alert.id)
    connection.execute(update(alerts).where(same, _ACTIVE).values(told if alert.active else told | {"cleared_at": at}))


def settle(connection: Connection, pack_id: str, active: Sequence[Alert], at: float) -> None:
    """These were all of the agent's alerts at that time. It mends whatever was missed, but nothing heard later."""
    of_pack, listed = alerts.c.pack_id == pack_id, alerts.c.key.in_([alert.id for alert in active])
    if active:
        connection.execute(update(alerts).where(of_pack, listed, alerts.c.cleared_at <= at).values(cleared_at=None))
    for alert in active:
        note(connection, pack_id, alert, at)
    over = of_pack, _ACTIVE, ~listed, alerts.c.name != OFFLINE, alerts.c.raised_at <= at
    connection.execute(update(alerts).where(*over).values(cleared_at=at))


def active(connection: Connection, pack_ids: Sequence[str] | None = None, name: str | None = None) -> Sequence[AnyRow]:
    statement = select(alerts).where(_ACTIVE).order_by(alerts.c.id)
    statement = statement if pack_ids is None else statement.where(alerts.c.pack_id.in_(pack_ids))
    return connection.execute(statement.where(alerts.c.name == name) if name else statement).all()


def listed(connection: Connection, page: Page, pack_id: str | None, is_active: bool | None) -> Sequence[AnyRow]:
    statement = select(alerts) if pack_id is None else select(alerts).where(alerts.c.pack_id == pack_id)
    statement = statement if is_active is None else statement.where(_ACTIVE if is_active else ~_ACTIVE)
    return connection.execute(page.of(statement, alerts.c.id)).all()


def counts(connection: Connection, pack_id: str) -> dict[str, int]:
    statement = select(alerts.c.name, func.count()).where(alerts.c.pack_id == pack_id).group_by(alerts.c.name)
    return {row[0]: row[1] for row in connection.execute(statement)}
