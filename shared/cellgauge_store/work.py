"""The SOH workers' queue: the packs whose record has entries to weigh."""

from functools import cache

from sqlalchemy import Connection, Select, false, func, select, union_all

from cellgauge_store.database import lock_key
from cellgauge_store.tables import cycles, installations, interventions

AT_ONCE = 200
"""Packs that a worker takes from the queue in one round."""


@cache
def _due() -> Select[tuple[str, float]]:
    """The queue's query. It is cached: an idle worker runs it five times a second, and building it is the main cost."""
    recomputing = select(installations.c.pack_id, installations.c.recomputing_at.label("received_at"))
    due = union_all(
        *(select(*t.c["pack_id", "received_at"]).where(t.c.processed == false()) for t in (cycles, interventions)),
        recomputing.where(installations.c.recomputing_at.is_not(None)),
    ).subquery()
    since_at = func.min(due.c.received_at).label("since_at")
    return select(due.c.pack_id, since_at).group_by(due.c.pack_id).order_by(since_at).limit(AT_ONCE)


def waiting(connection: Connection) -> tuple[list[str], float | None]:
    """The ids of some packs that have work, longest waiting first, and the Unix time since which the first has."""
    rows = connection.execute(_due()).all()
    return [row.pack_id for row in rows], rows[0].since_at if rows else None


def claim(connection: Connection, pack_id: str) -> bool:
    """Try to reserve a pack for this worker until the transaction ends.

    It blocks no writer. SQLite always grants it.
    """
    if connection.dialect.name != "postgresql":
        return True
    return bool(connection.execute(select(func.pg_try_advisory_xact_lock(lock_key(f"weighing {pack_id}")))).scalar())
