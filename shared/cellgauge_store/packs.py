"""Packs, their health over time, and their capacity tests."""

import time
from collections.abc import Sequence

from sqlalchemy import Connection, func, select, union_all, update

from cellgauge.health.tracker import Tracker
from cellgauge.messages import Capacity
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import capacity_tests, cycles, health, packs

_SHOWN = [column for column in packs.c if column.name != "tracker"]


def register(
    connection: Connection, pack_id: str, cell_type: str | None, rated_ah: float | None, cells: int | None
) -> None:
    """Note a pack the first time that it is heard, and its build the first time that it is known."""
    insert_once(connection, packs, id=pack_id, first_seen_at=time.time())
    if cell_type and rated_ah and cells:
        unknown = (packs.c.id == pack_id) & packs.c.cells.is_(None)
        connection.execute(update(packs).where(unknown).values(cell_type=cell_type, rated_ah=rated_ah, cells=cells))


def find(connection: Connection, pack_id: str) -> AnyRow | None:
    return connection.execute(select(*_SHOWN).where(packs.c.id == pack_id)).first()


def listed(connection: Connection, page: Page | None = None) -> Sequence[AnyRow]:
    return connection.execute(page.of(select(*_SHOWN), packs.c.id) if page else select(*_SHOWN)).all()


def ids(connection: Connection) -> Sequence[str]:
    return connection.execute(select(packs.c.id)).scalars().all()


def labelled(connection: Connection, cell_type: str, most: int) -> Sequence[AnyRow]:
    """The packs of a type whose capacity was last measured or tested, by id."""
    labels = union_all(
        select(cycles.c.pack_id, cycles.c.received_at).where(cycles.c.cell_type == cell_type, cycles.c.measured),
        select(capacity_tests.c.pack_id, capacity_tests.c.received_at).where(capacity_tests.c.cell_type == cell_type),
    ).subquery()
    newest = select(labels.c.pack_id).group_by(labels.c.pack_id).order_by(func.max(labels.c.received_at).desc())
    wanted = packs.c.id.in_(newest.limit(most)) & (packs.c.cell_type == cell_type)
    return connection.execute(select(*_SHOWN).where(wanted).order_by(packs.c.id)).all()


def tracker_of(connection: Connection, pack_id: str) -> Tracker | None:
    row = connection.execute(select(packs.c.tracker, packs.c.rated_ah).where(packs.c.id == pack_id)).first()
    return Tracker.from_stored(row.tracker, row.rated_ah) if row and row.tracker else None


def save_tracker(connection: Connection, pack_id: str, tracker: Tracker, cell_type: str, rated_ah: float) -> None:
    values = {"tracker": tracker.model_dump(), "cell_type": cell_type, "rated_ah": rated_ah, "cells": len(tracker.soh)}
    connection.execute(update(packs).where(packs.c.id == pack_id).values(values))


def issue(connection: Connection, pack_id: str, capacity: Capacity) -> None:
    message = capacity.model_dump()
    connection.execute(update(packs).where(packs.c.id == pack_id).values(capacity=message, owed=True))
    connection.execute(
        health.insert().values(pack_id=pack_id, revision=capacity.revision, issued_at=time.time(), capacity=message)
    )


def health_history(connection: Connection, pack_id: str, page: Page, every: int = 1) -> Sequence[AnyRow]:
    statement = select(health).where(health.c.pack_id == pack_id, (health.c.revision - 1) % every == 0)
    return connection.execute(page.of(statement, health.c.revision)).all()


def add_test(connection: Connection, pack: AnyRow, capacity_ah: Sequence[float | None], std_ah: float) -> int:
    newest = select(func.coalesce(func.max(cycles.c.id), 0)).where(cycles.c.pack_id == pack.id).scalar_subquery()
    statement = capacity_tests.insert().values(
        pack_id=pack.id,
        cell_type=pack.cell_type,
        received_at=time.time(),
        after_cycle_id=newest,
        capacity_ah=capacity_ah,
        std_ah=std_ah,
        processed=False,
    )
    return connection.execute(statement.returning(capacity_tests.c.id)).scalar_one()


def newest_tests(connection: Connection, pack_id: str, since_cycle_id: int, most: int) -> Sequence[AnyRow]:
    """Oldest first."""
    wanted = (capacity_tests.c.pack_id == pack_id) & (capacity_tests.c.after_cycle_id >= since_cycle_id)
    statement = select(capacity_tests).where(wanted).order_by(capacity_tests.c.id.desc()).limit(most)
    return connection.execute(statement).all()[::-1]
