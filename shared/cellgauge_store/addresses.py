"""Notification addresses: the alerts that each subscribes to, and the state of sending to it. No URL is stored."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, delete, select, update

from cellgauge_store.database import AnyRow, insert_into
from cellgauge_store.tables.alerting import addresses, notices

KEPT_S = 300.0
"""Seconds for which an address removed from the settings keeps its queue, since another replica may still use it."""

Wanted = Mapping[str, Mapping[str, Any]]
"""From each address's id to its `label` and `rules`."""


def every(connection: Connection) -> Sequence[AnyRow]:
    """Every stored address, dropped ones included, ordered by label."""
    return connection.execute(select(addresses).order_by(addresses.c.label)).all()


def are_enrolled(connection: Connection, wanted: Wanted) -> bool:
    """Whether the stored addresses already equal `wanted`, so that `enrol` is not needed."""
    stored = {row.id: {"label": row.label, "rules": row.rules, "dropped": row.dropped_at} for row in every(connection)}
    return stored == {key: {**each, "dropped": None} for key, each in wanted.items()}


def enrol(connection: Connection, wanted: Wanted, at: float) -> None:
    """Store the `wanted` addresses, end their retry delays, and mark all others as dropped at Unix time `at`."""
    for key, each in wanted.items():
        values = {**each, "dropped_at": None, "retry_at": 0.0}
        statement = insert_into(connection, addresses).values(id=key, **values)
        connection.execute(statement.on_conflict_do_update(index_elements=[addresses.c.id], set_=values))
    others = addresses.c.id.not_in(list(wanted)), addresses.c.dropped_at.is_(None)
    connection.execute(update(addresses).where(*others).values(dropped_at=at))
    gone = addresses.c.dropped_at < at - KEPT_S
    connection.execute(delete(notices).where(notices.c.address_id.in_(select(addresses.c.id).where(gone))))
    connection.execute(delete(addresses).where(gone))


def claim(connection: Connection, address_id: str, at: float, until_at: float) -> bool:
    """Reserve sending to an address until `until_at`. False if another replica has it, or its retry is not due."""
    free = addresses.c.id == address_id, addresses.c.claimed_until_at <= at, addresses.c.retry_at <= at
    return connection.execute(update(addresses).where(*free).values(claimed_until_at=until_at)).rowcount > 0


def move_claim(connection: Connection, address_id: str, held_until_at: float, until_at: float) -> bool:
    """Renew a claim, or with an `until_at` of 0 release it. False if it has lapsed and another replica has claimed.

    A claim is known by its end, `held_until_at`, because any later claim ends later.
    """
    held = addresses.c.id == address_id, addresses.c.claimed_until_at == held_until_at
    return connection.execute(update(addresses).where(*held).values(claimed_until_at=until_at)).rowcount > 0


def change(connection: Connection, address_id: str, **values: Any) -> None:
    """Set columns of one address."""
    connection.execute(update(addresses).where(addresses.c.id == address_id).values(values))
