"""What a pack's agent is to be told of its owner's doings. Whoever changes that holds the pack."""

import time
from typing import Any

from sqlalchemy import Connection, select, update

from cellgauge.messages import Amendments
from cellgauge.pack_spec import Corrections
from cellgauge_store.database import AnyRow
from cellgauge_store.packs import hold
from cellgauge_store.tables import learnt_cells, packs


def of(pack: AnyRow) -> Amendments:
    return Amendments.model_validate(pack.amendments or {})


def void_capacity(connection: Connection, pack_id: str) -> None:
    pack = hold(connection, pack_id)
    _change(connection, pack, void_capacity_revision=pack.revision)


def tell_of_replacement(connection: Connection, pack_id: str, *, whole: bool) -> None:
    """The learnt cell still describes a battery that has only had some cells replaced."""
    pack = hold(connection, pack_id)
    changes = {"replaced_at": round(time.time(), 3), "void_capacity_revision": pack.revision}
    if whole:
        newest = select(learnt_cells.c.revision).where(learnt_cells.c.pack_id == pack_id)
        changes["void_cell_revision"] = connection.execute(newest).scalar() or 0
    _change(connection, pack, **changes)


def put_corrections(connection: Connection, pack_id: str, corrections: Corrections) -> None:
    _change(connection, hold(connection, pack_id), corrections=corrections)


def _change(connection: Connection, pack: AnyRow, **changes: Any) -> None:
    message = of(pack).model_copy(update=changes).model_dump()
    connection.execute(update(packs).where(packs.c.id == pack.id).values(amendments=message, owed=True))
