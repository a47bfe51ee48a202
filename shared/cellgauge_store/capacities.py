"""The capacities in force across the fleet, for whoever must notice when one changes."""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from cellgauge_store.database import AnyRow
from cellgauge_store.packs import IN_SERVICE
from cellgauge_store.tables import packs


def versions(connection: Connection) -> dict[str, tuple[object, ...]]:
    """For each pack in service, what differs once its SOH does. No capacity is read, so it is quick."""
    columns = *packs.c["id", "first_seen_at", "revision", "rated_ah"], packs.c.capacity.is_(None)
    return {row[0]: tuple(row) for row in connection.execute(select(*columns).where(IN_SERVICE)).all()}


def in_force(connection: Connection, pack_ids: Sequence[str]) -> Sequence[AnyRow]:
    return connection.execute(select(*packs.c["id", "rated_ah", "capacity"]).where(packs.c.id.in_(pack_ids))).all()
