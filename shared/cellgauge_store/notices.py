"""The queue of notifications: one row, a notice, for each address, pack and alert name.

A notice holds the alert's true state and the state last sent to the address, and is due when they differ. So the queue
of an address that is down does not grow with time. Writers take `LOCK` first. Every `at` is Unix time.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Select, bindparam, case, delete, false, func, or_, select, update

from cellgauge_store import addresses
from cellgauge_store.alerts import silence_in_force
from cellgauge_store.database import AnyRow, insert_into
from cellgauge_store.packs import IN_SERVICE, tags_of
from cellgauge_store.tables import alerts, packs
from cellgauge_store.tables.alerting import notices, silences

LOCK = "notices"
FLAPPING_RAISINGS = 3
"""An alert is flapping from this raising on, if each came within QUIET_S of the last clearing."""
QUIET_S = 3600.0
"""Seconds for which a flapping alert must stay clear before its end is sent."""
QUEUED_AT_ONCE = 2000
"""Alerts moved into the queue in one transaction."""
TOLD_AT_ONCE = 20_000
"""The most notices that one message covers."""

_HAS_NEWS = alerts.c.news.in_(("raised", "cleared"))


def any_news(connection: Connection) -> bool:
    """Whether any raising or clearing has yet to be queued."""
    return connection.execute(select(alerts.c.id).where(_HAS_NEWS).limit(1)).first() is not None


def queue_news(connection: Connection, at: float) -> None:
    """Queue some raisings and clearings for the addresses that subscribe now. An address added later gets none."""
    fresh = select(alerts).where(_HAS_NEWS).order_by(alerts.c.id).limit(QUEUED_AT_ONCE)
    news = connection.execute(fresh.with_for_update(key_share=True, skip_locked=True)).all()
    pack_ids, changed = list({alert.pack_id for alert in news}), list[dict[str, Any]]()
    tags = tags_of(connection, pack_ids)
    for address in addresses.every(connection):
        stored = select(notices).where(notices.c.address_id == address.id, notices.c.pack_id.in_(pack_ids))
        known, touched = {(row.pack_id, row.name): row._asdict() for row in connection.execute(stored)}, {}
        for alert in news:
            key, wanted = (alert.pack_id, alert.name), _wants(address.rules, alert.severity, tags[alert.pack_id])
            if notice := _after(known.get(key), alert, wanted, at):
                known[key] = touched[key] = notice | {"address_id": address.id}
        changed += touched.values()
    if changed:
        statement = insert_into(connection, notices)
        newer = {column.name: statement.excluded[column.name] for column in notices.c if not column.primary_key}
        connection.execute(
            statement.on_conflict_do_update(index_elements=list(notices.primary_key), set_=newer), changed
        )
    connection.execute(update(alerts).where(alerts.c.id.in_([alert.id for alert in news])).values(news=None))


def _wants(rules: Sequence[Mapping[str, Any]], severity: str, tags: Sequence[str]) -> bool:
    own = {tag.casefold() for tag in tags}
    return any(
        rule["severity"] in ("warning", severity) and (not rule["tags"] or own & set(map(str.casefold, rule["tags"])))
        for rule in rules
    )


def _after(notice: dict[str, Any] | None, alert: AnyRow, wanted: bool, at: float) -> dict[str, Any] | None:
    """The notice once it has this alert's news, or None if that changes nothing."""
    if notice and notice["alert_id"] != alert.id and notice["ends_at"] is None and alert.cleared_at is not None:
        return None  # an earlier alert of this name ended while a later one is active
    if alert.news == "raised" and (wanted or (notice and notice["told_active"])):
        notice = notice or {"raisings": 0, "ends_at": None, "told_active": False, "due_at": None}
        recurs = notice["ends_at"] is None or at < _quiet_at(notice)
        notice = notice | {"pack_id": alert.pack_id, "name": alert.name, "alert_id": alert.id, "ends_at": None}
        notice["raisings"] = notice["raisings"] + 1 if recurs else 1
        notice["due_at"] = None if notice["told_active"] else notice["due_at"] or at
    elif not notice or notice["alert_id"] != alert.id:
        return None  # this address never heard of it
    if alert.cleared_at is not None:
        notice = notice | ({"raisings": 1} if alert.cleared_at - alert.raised_at >= QUIET_S else {})
        notice["ends_at"] = at + QUIET_S * (notice["raisings"] >= FLAPPING_RAISINGS)
        notice["due_at"] = notice["ends_at"] if notice["told_active"] else notice["due_at"]
    return notice


def _quiet_at(notice: Mapping[str, Any]) -> float:
    return notice["ends_at"] + QUIET_S * (notice["raisings"] < FLAPPING_RAISINGS)


def _due(address_id: str, at: float, *columns: Any) -> Select[*tuple[Any, ...]]:
    """Select an address's due notices. An active alert under a silence is left out until the silence ends."""
    its_alert = (alerts.c.id == notices.c.alert_id) & (alerts.c.pack_id == notices.c.pack_id)
    joined = notices.join(alerts, its_alert).join(packs, packs.c.id == notices.c.pack_id)
    return (
        select(*columns)
        .select_from(joined.outerjoin(silences, silence_in_force(at)))
        .where(notices.c.address_id == address_id, notices.c.due_at <= at)
        .where(or_(silences.c.until_at.is_(None), notices.c.ends_at <= at))
    )


def due_since(connection: Connection, address_id: str, at: float) -> float | None:
    """When an address's oldest due notice fell due, or None if none is due."""
    return connection.execute(_due(address_id, at, notices.c.due_at).order_by(notices.c.due_at).limit(1)).scalar()


def waiting(connection: Connection, address_id: str, at: float) -> int:
    """How many notices are due to an address, leaving out silenced alerts and retired packs."""
    counted = _due(address_id, at, func.count()).where(IN_SERVICE, silences.c.until_at.is_(None))
    return connection.execute(counted).scalar_one()


def due(connection: Connection, address_id: str, at: float) -> Sequence[AnyRow]:
    """An address's due notices with their alerts. Rows `muted` by a silence or a retirement are settled, not sent."""
    columns = (
        *notices.c["pack_id", "name", "alert_id", "raisings", "ends_at", "told_active"],
        *alerts.c["severity", "message", "raised_at", "cleared_at"],
        packs.c.name.label("pack_name"),
        func.coalesce(notices.c.ends_at <= at, false()).label("is_over"),
        or_(~IN_SERVICE, silences.c.until_at.is_not(None)).label("muted"),
    )
    return connection.execute(_due(address_id, at, *columns).order_by(notices.c.alert_id).limit(TOLD_AT_ONCE)).all()


def settle(connection: Connection, address_id: str, told: Sequence[AnyRow], at: float) -> None:
    """Record that these rows of `due` were sent. A notice that changed during the sending falls due again."""
    same = notices.c.pack_id == bindparam("its_pack"), notices.c.name == bindparam("its_name")
    statement = update(notices).where(notices.c.address_id == address_id, *same)
    unchanged = notices.c.ends_at.is_not_distinct_from(bindparam("its_end", type_=notices.c.ends_at.type))
    holding, over = list[dict[str, Any]](), list[dict[str, Any]]()
    for row in told:
        key = {"its_pack": row.pack_id, "its_name": row.name}
        if row.is_over or row.muted:
            over.append(key | {"its_end": row.ends_at})
        else:
            holding.append(key)
    if holding:
        connection.execute(statement.values(told_active=True, due_at=notices.c.ends_at), holding)
    if over:
        connection.execute(statement.values(told_active=False, due_at=case((~unchanged, at))), over)
    finished = ~notices.c.told_active, notices.c.due_at.is_(None), notices.c.ends_at < at - QUIET_S
    connection.execute(delete(notices).where(notices.c.address_id == address_id, *finished))
