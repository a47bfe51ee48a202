"""Erasing a pack. Only the event that says so stays."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, select

from cellgauge_store import events
from cellgauge_store.database import insert_once
from cellgauge_store.tables import erasures, metadata, packs

AT_ONCE = 100


def erase(connection: Connection, pack_id: str) -> None:
    """The lock keeps out whoever would add a row to it meanwhile."""
    connection.execute(select(packs.c.id).where(packs.c.id == pack_id).with_for_update()).one()
    for table in (table for table in reversed(metadata.sorted_tables) if "pack_id" in table.c):
        connection.execute(delete(table).where(table.c.pack_id == pack_id))
    connection.execute(delete(packs).where(packs.c.id == pack_id))
    insert_once(connection, erasures, id=pack_id)
    events.note(connection, pack_id, "erased")


def owed(connection: Connection, *, held: bool = False) -> Sequence[str]:
    """Some of the packs whose retained messages are still to be cleared; with `held`, until the transaction ends."""
    statement = select(erasures.c.id).limit(AT_ONCE)
    return connection.execute(statement.with_for_update(skip_locked=True) if held else statement).scalars().all()


def settle(connection: Connection, pack_ids: Sequence[str]) -> None:
    connection.execute(delete(erasures).where(erasures.c.id.in_(pack_ids)))
