"""When each pack's last state arrived, for a cloud that has lost its live state."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, select

from cellgauge_store.database import insert_into
from cellgauge_store.tables import packs, sightings


def keep_packs(connection: Connection, pack_ids: Sequence[str]) -> set[str]:
    """Return the ids that still exist, and keep those packs from being erased until the transaction ends."""
    if not pack_ids:
        return set()
    statement = select(packs.c.id).where(packs.c.id.in_(pack_ids)).with_for_update(read=True, key_share=True)
    return set(connection.execute(statement).scalars())


def note(connection: Connection, heard_at: Mapping[str, float]) -> None:
    """Store when each pack was last heard, in Unix time by pack id. The latest time wins, from whichever replica."""
    if heard_at:
        new = (insert := insert_into(connection, sightings)).excluded.heard_at
        upsert = insert.on_conflict_do_update(
            index_elements=["pack_id"], set_={"heard_at": new}, where=sightings.c.heard_at < new
        )
        connection.execute(upsert, [{"pack_id": pack_id, "heard_at": at} for pack_id, at in sorted(heard_at.items())])
