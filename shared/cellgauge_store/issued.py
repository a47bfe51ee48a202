"""What the cloud has issued for each pack: every capacity revision, and the newest learnt cell.

A pack or cell is `owed` while its retained message has yet to reach the broker.
"""

import time
from collections.abc import Sequence

from sqlalchemy import Connection, false, select, true, update

from cellgauge.cell.schema import Cell
from cellgauge.messages import Capacity, LearntCell
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import health, learnt_cells, packs

OWED_AT_ONCE = 100
"""Packs whose messages are published in one transaction."""


def add_revisions(connection: Connection, pack_id: str, capacities: Sequence[Capacity]) -> None:
    """Append capacities, in rising order of revision, to a pack's history of health."""
    if capacities:
        rows = [{"revision": each.revision, "capacity": each.model_dump()} for each in capacities]
        connection.execute(health.insert().values(pack_id=pack_id, issued_at=time.time()), rows)
        connection.execute(update(packs).where(packs.c.id == pack_id).values(revision=capacities[-1].revision))


def revisions(connection: Connection, pack_id: str, page: Page, every: int, above: int) -> Sequence[AnyRow]:
    """One page of a pack's capacity revisions after revision `above`, taking one in `every`."""
    wanted = health.c.pack_id == pack_id, health.c.revision > above, (health.c.revision - above - 1) % every == 0
    return connection.execute(page.of(select(health).where(*wanted), health.c.revision)).all()


def put_in_force(connection: Connection, pack_id: str, capacity: Capacity | None) -> None:
    """Make this the pack's capacity, to be sent to its agent. None withdraws the capacity in force."""
    message = capacity and capacity.model_dump()
    connection.execute(update(packs).where(packs.c.id == pack_id).values(capacity=message, owed=True))


def learnt_cell(connection: Connection, pack_id: str) -> LearntCell | None:
    """The pack's newest learnt cell, or None."""
    stored = connection.execute(select(learnt_cells.c.message).where(learnt_cells.c.pack_id == pack_id)).scalar()
    return LearntCell.model_validate(stored) if stored else None


def replace_cell(connection: Connection, pack_id: str, cell: Cell | None, time_s: float | None, above: int) -> None:
    """Issue a learnt cell, with a revision higher than both the last one and `above`. None withdraws the cell."""
    ours = learnt_cells.c.pack_id == pack_id
    last = connection.execute(select(learnt_cells.c.revision).where(ours)).scalar()
    if cell:
        learnt = LearntCell(revision=max(last or 0, above) + 1, time_s=time_s, cell=cell)
        values = {"revision": learnt.revision, "message": learnt.model_dump(), "owed": True}
    elif last:
        values = {"revision": last, "message": None, "owed": True}
    else:
        return
    if last:
        connection.execute(update(learnt_cells).where(ours).values(values))
    else:
        insert_once(connection, learnt_cells, pack_id=pack_id, **values)
    connection.execute(update(packs).where(packs.c.id == pack_id).values(owed=True))


def owe_all(connection: Connection) -> None:
    """Mark every retained message for sending again. Packs are locked in order of id, to avoid a deadlock."""
    has_any = (packs.c.revision > 0) | packs.c.amendments.is_not(None)
    has_any |= packs.c.id.in_(select(learnt_cells.c.pack_id))
    held = select(packs.c.id).where(has_any).order_by(packs.c.id).with_for_update(key_share=True)
    connection.execute(update(packs).where(packs.c.id.in_(held)).values(owed=True))
    owing = learnt_cells.c.pack_id.in_(select(packs.c.id).where(packs.c.owed == true()))
    connection.execute(update(learnt_cells).where(owing, learnt_cells.c.owed == false()).values(owed=True))


def any_owed(connection: Connection) -> bool:
    """Whether any pack has a message to be published."""
    return connection.execute(select(packs.c.id).where(packs.c.owed == true()).limit(1)).first() is not None


def lock_owed(connection: Connection) -> tuple[Sequence[AnyRow], Sequence[AnyRow]]:
    """Lock some owed packs until the transaction ends. Returns their rows, and those of their owed cells."""
    statement = (
        select(*packs.c["id", "revision", "capacity", "amendments"]).where(packs.c.owed == true()).limit(OWED_AT_ONCE)
    )
    owed = connection.execute(statement.with_for_update(key_share=True, skip_locked=True)).all()
    theirs = learnt_cells.c.pack_id.in_([pack.id for pack in owed]), learnt_cells.c.owed == true()
    return owed, connection.execute(select(learnt_cells).where(*theirs)).all()


def settle_owed(connection: Connection, pack_ids: Sequence[str]) -> None:
    """Record that the broker has these packs' messages."""
    connection.execute(update(packs).where(packs.c.id.in_(pack_ids)).values(owed=False))
    theirs = learnt_cells.c.pack_id.in_(pack_ids), learnt_cells.c.owed == true()
    connection.execute(update(learnt_cells).where(*theirs).values(owed=False))
