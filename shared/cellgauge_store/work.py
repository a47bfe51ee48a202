"""The SOH workers' queues: cycles and tests to weigh, and capacities to publish."""

from collections.abc import Sequence

from sqlalchemy import Connection, false, select, true, update

from cellgauge_store.database import AnyRow
from cellgauge_store.tables import capacity_tests, cycles, packs

AT_ONCE, SORTED = 200, 32
"""Waiting cycles that are looked at for their packs; and those of one pack that are put in order of time."""


def waiting(connection: Connection) -> tuple[list[str], float | None]:
    """Some of the packs that have work, longest waiting first; and since when the first has waited."""
    rows: list[AnyRow] = []
    for table in (cycles, capacity_tests):
        statement = select(table.c.pack_id, table.c.received_at).where(table.c.processed == false())
        rows += connection.execute(statement.order_by(table.c.id).limit(AT_ONCE)).all()
    return list(dict.fromkeys(row.pack_id for row in rows)), min((row.received_at for row in rows), default=None)


def take(connection: Connection, pack_id: str) -> AnyRow | None:
    """The pack with its tracker, held until the transaction ends. None if another worker holds it."""
    statement = select(packs).where(packs.c.id == pack_id).with_for_update(key_share=True, skip_locked=True)
    return connection.execute(statement).first()


def next_of(connection: Connection, pack_id: str) -> tuple[AnyRow | None, AnyRow | None]:
    """The pack's next cycle, or else its next test. Replicas may have stored its cycles out of their order."""
    tests = select(capacity_tests).where(capacity_tests.c.pack_id == pack_id, capacity_tests.c.processed == false())
    test = connection.execute(tests.order_by(capacity_tests.c.id).limit(1)).first()
    due = select(cycles.c.id, cycles.c.figures).where(cycles.c.pack_id == pack_id, cycles.c.processed == false())
    due = due.where(cycles.c.id <= test.after_cycle_id) if test else due
    if not (rows := connection.execute(due.order_by(cycles.c.id).limit(SORTED)).all()):
        return None, test
    first = min(rows, key=lambda row: row.figures.get("start_s", 0))
    return connection.execute(select(cycles.c.id, cycles.c.summary).where(cycles.c.id == first.id)).one(), None


def finish(connection: Connection, cycle: AnyRow | None, test: AnyRow | None, note: str) -> None:
    if cycle:
        connection.execute(update(cycles).where(cycles.c.id == cycle.id).values(processed=True, note=note or None))
    if test:
        connection.execute(update(capacity_tests).where(capacity_tests.c.id == test.id).values(processed=True))


def owe_all(connection: Connection) -> None:
    """A pack that is held is passed over: its worker is about to owe it, or to publish it."""
    free = select(packs.c.id).where(packs.c.capacity.is_not(None)).with_for_update(key_share=True, skip_locked=True)
    connection.execute(update(packs).where(packs.c.id.in_(free)).values(owed=True))


def any_owed(connection: Connection) -> bool:
    return connection.execute(select(packs.c.id).where(packs.c.owed == true()).limit(1)).first() is not None


def take_owed(connection: Connection) -> Sequence[AnyRow]:
    statement = select(packs.c.id, packs.c.capacity).where(packs.c.owed == true()).limit(AT_ONCE)
    return connection.execute(statement.with_for_update(key_share=True, skip_locked=True)).all()


def settle_owed(connection: Connection, pack_ids: Sequence[str]) -> None:
    connection.execute(update(packs).where(packs.c.id.in_(pack_ids)).values(owed=False))
