"""The owner's changes that a pack's agent must follow: corrections, replacements and withdrawn capacities.

Every writer locks the pack, and marks it as owed a message.
"""

import time
from typing import Any

from sqlalchemy import Connection, select, update

from cellgauge.messages import Amendments
from cellgauge.pack_spec import Corrections
from cellgauge_store.database import AnyRow
from cellgauge_store.packs import lock_pack
from cellgauge_store.tables import learnt_cells, packs


def of(pack: AnyRow) -> Amendments:
    """The amendments stored in a pack's row; empty if there are none."""
    return Amendments.model_validate(pack.amendments or {})


def void_capacity(connection: Connection, pack_id: str) -> None:
    """Tell the agent to discard every capacity revision issued so far."""
    pack = lock_pack(connection, pack_id)
    _change(connection, pack, void_capacity_revision=pack.revision)


def tell_of_replacement(connection: Connection, pack_id: str, *, whole: bool) -> None:
    """Tell the agent of new cells, or with `whole` of a new battery. Only a new battery voids the learnt cell."""
    pack = lock_pack(connection, pack_id)
    changes = {"replaced_at": round(time.time(), 3), "void_capacity_revision": pack.revision}
    if whole:
        newest = select(learnt_cells.c.revision).where(learnt_cells.c.pack_id == pack_id)
        changes["void_cell_revision"] = connection.execute(newest).scalar() or 0
    _change(connection, pack, **changes)


def put_corrections(connection: Connection, pack_id: str, corrections: Corrections) -> None:
    """Replace the owner's corrections of a pack's spec."""
    _change(connection, lock_pack(connection, pack_id), corrections=corrections)


def _change(connection: Connection, pack: AnyRow, **changes: Any) -> None:
    message = of(pack).model_copy(update=changes).model_dump()
    connection.execute(update(packs).where(packs.c.id == pack.id).values(amendments=message, owed=True))
