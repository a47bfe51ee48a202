"""Erasing a pack. Only the event that records the erasure stays."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, select

from cellgauge_store import events
from cellgauge_store.database import insert_once
from cellgauge_store.tables import erasures, metadata, packs

AT_ONCE = 100
"""Erased packs whose retained messages are cleared in one transaction."""


def erase(connection: Connection, pack_id: str) -> None:
    """Delete all of a pack's rows, under a lock that keeps new ones out, and queue the clearing of its topics."""
    connection.execute(select(packs.c.id).where(packs.c.id == pack_id).with_for_update()).one()
    for table in (table for table in reversed(metadata.sorted_tables) if "pack_id" in table.c):
        connection.execute(delete(table).where(table.c.pack_id == pack_id))
    connection.execute(delete(packs).where(packs.c.id == pack_id))
    insert_once(connection, erasures, id=pack_id)
    events.note(connection, pack_id, "erased")


def owed(connection: Connection, *, held: bool = False) -> Sequence[str]:
    """The ids of some erased packs whose retained messages remain. `held` locks them until the transaction ends."""
    statement = select(erasures.c.id).limit(AT_ONCE)
    return connection.execute(statement.with_for_update(skip_locked=True) if held else statement).scalars().all()


def settle(connection: Connection, pack_ids: Sequence[str]) -> None:
    """Record that the broker has cleared these packs' retained messages."""
    connection.execute(delete(erasures).where(erasures.c.id.in_(pack_ids)))
