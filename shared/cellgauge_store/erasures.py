"""Erasing a pack. Only the event that records the erasure stays."""

import time
from collections.abc import Sequence

from sqlalchemy import Connection, delete, select

from cellgauge_store import events, sightings, tables
from cellgauge_store.database import insert_once
from cellgauge_store.tables import erasures, metadata, packs

AT_ONCE = 100
"""Erased packs whose retained messages are cleared in one transaction."""


class Erased(Exception):
    """A message's pack was erased while the message waited to be stored."""


def erase(connection: Connection, pack_id: str) -> None:
    """Delete all of a pack's rows, under a lock that keeps new ones out, and queue the clearing of its topics."""
    connection.execute(select(packs.c.id).where(packs.c.id == pack_id).with_for_update()).one()
    for table in (table for table in reversed(metadata.sorted_tables) if "pack_id" in table.c):
        connection.execute(delete(table).where(table.c.pack_id == pack_id))
    connection.execute(delete(packs).where(packs.c.id == pack_id))
    insert_once(connection, erasures, id=pack_id)
    events.note(connection, pack_id, "erased")


def outdated(connection: Connection, arrivals: Sequence[tuple[str, float | None]]) -> list[bool]:
    """For each message, whether its pack has been erased since it arrived, so that it must not be stored.

    A message is given as its pack's id and the Unix time of its arrival. The time is None for one that the broker had
    retained, which may be of any age. The packs cannot then be erased until the transaction ends.
    """
    if not (pack_ids := list({pack_id for pack_id, _ in arrivals})):
        return []
    kept, logged = sightings.keep_packs(connection, pack_ids), tables.events.c
    # One in the future is from before the server's clock was set back, and must not keep the id out until then.
    theirs = logged.pack_id.in_(pack_ids), logged.kind == "erased", logged.at <= time.time()
    erased_at = {row.pack_id: row.at for row in connection.execute(select(logged.pack_id, logged.at).where(*theirs))}
    return [
        pack_id in erased_at and (pack_id not in kept if at is None else at <= erased_at[pack_id])
        for pack_id, at in arrivals
    ]


def check(connection: Connection, pack_id: str, arrived_at: float) -> None:
    """Raise `Erased` if a message that arrived at this Unix time is `outdated`."""
    if any(outdated(connection, [(pack_id, arrived_at)])):
        raise Erased


def owed(connection: Connection, *, held: bool = False) -> Sequence[str]:
    """The ids of some erased packs whose retained messages remain. `held` locks them until the transaction ends."""
    statement = select(erasures.c.id).limit(AT_ONCE)
    return connection.execute(statement.with_for_update(skip_locked=True) if held else statement).scalars().all()


def settle(connection: Connection, pack_ids: Sequence[str]) -> None:
    """Record that the broker has cleared these packs' retained messages."""
    connection.execute(delete(erasures).where(erasures.c.id.in_(pack_ids)))
