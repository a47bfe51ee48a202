"""The capacities in force across the fleet, as the `low-soh` alert reads them."""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from cellgauge_store.database import AnyRow
from cellgauge_store.packs import IN_SERVICE
from cellgauge_store.tables import packs


def versions(connection: Connection) -> dict[str, tuple[object, ...]]:
    """For each pack in service, a tuple that changes whenever its SOH does. It is cheap: no capacity is read."""
    columns = *packs.c["id", "first_seen_at", "revision", "rated_ah"], packs.c.capacity.is_(None)
    return {row[0]: tuple(row) for row in connection.execute(select(*columns).where(IN_SERVICE)).all()}


def in_force(connection: Connection, pack_ids: Sequence[str]) -> Sequence[AnyRow]:
    """The `id`, `rated_ah` and `capacity` message of each of these packs."""
    return connection.execute(select(*packs.c["id", "rated_ah", "capacity"]).where(packs.c.id.in_(pack_ids))).all()
