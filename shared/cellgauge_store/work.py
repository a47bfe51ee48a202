"""The SOH workers' queue: the packs whose record has entries to weigh."""

from functools import cache

from sqlalchemy import Connection, Select, false, func, select, union_all

from cellgauge_store.database import lock_key
from cellgauge_store.tables import cycles, installations, interventions

AT_ONCE = 200


@cache
def _due() -> Select[tuple[str, float]]:
    """An idle worker runs this five times a second, and building it costs more than running it."""
    recomputing = select(installations.c.pack_id, installations.c.recomputing_at.label("received_at"))
    due = union_all(
        *(select(*t.c["pack_id", "received_at"]).where(t.c.processed == false()) for t in (cycles, interventions)),
        recomputing.where(installations.c.recomputing_at.is_not(None)),
    ).subquery()
    since_at = func.min(due.c.received_at).label("since_at")
    return select(due.c.pack_id, since_at).group_by(due.c.pack_id).order_by(since_at).limit(AT_ONCE)


def waiting(connection: Connection) -> tuple[list[str], float | None]:
    """Some of the packs that have work, longest waiting first; and since when the first has waited."""
    rows = connection.execute(_due()).all()
    return [row.pack_id for row in rows], rows[0].since_at if rows else None


def claim(connection: Connection, pack_id: str) -> bool:
    """Keep other workers off a pack until this transaction ends. It holds up no writer. SQLite has no replicas."""
    if connection.dialect.name != "postgresql":
        return True
    return bool(connection.execute(select(func.pg_try_advisory_xact_lock(lock_key(f"weighing {pack_id}")))).scalar())
