"""Each import of old logs: how far it has come, what came of it, and which cycles are its own."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, delete, false, func, select, update

from cellgauge_store.database import AnyRow
from cellgauge_store.paging import Page
from cellgauge_store.tables import cycles, installations
from cellgauge_store.tables.importing import imported_cycles, imports

State = Literal["waiting", "reading", "stored", "failed", "withdrawn"]
UNFINISHED = ("waiting", "reading")
FAILURES_KEPT_S = 7 * 86400
KEYS_AT_ONCE = 500

_IS_UNFINISHED = imports.c.state.in_(UNFINISHED)


def begin(connection: Connection, pack_id: str, files: Sequence[str], spool: str) -> int:
    now_at = time.time()
    is_old = imports.c.changed_at < now_at - FAILURES_KEPT_S
    connection.execute(delete(imports).where(imports.c.state.in_([*UNFINISHED, "failed"]), is_old))
    row = {"pack_id": pack_id, "files": list(files), "spool": spool, "began_at": now_at, "changed_at": now_at}
    statement = imports.insert().values(**row, state="waiting", progress=0)
    return int(connection.execute(statement.returning(imports.c.id)).scalar_one())


def advance(
    connection: Connection, import_id: int, state: State, progress: float = 0, outcome: Mapping[str, Any] | None = None
) -> bool:
    """Returns False if it has ended meanwhile: it was withdrawn or given up, or its pack was erased."""
    values = {"state": state, "progress": progress, "outcome": outcome, "changed_at": time.time()}
    statement = update(imports).where(imports.c.id == import_id, _IS_UNFINISHED).values(values)
    return connection.execute(statement).rowcount == 1


def show_life(connection: Connection, import_ids: Sequence[int]) -> None:
    ours = imports.c.id.in_(import_ids), _IS_UNFINISHED
    connection.execute(update(imports).where(*ours).values(changed_at=time.time()))


def unfinished_in(connection: Connection, spool: str) -> Sequence[int]:
    return connection.execute(select(imports.c.id).where(imports.c.spool == spool, _IS_UNFINISHED)).scalars().all()


def find(connection: Connection, import_id: int) -> AnyRow | None:
    return connection.execute(select(imports).where(imports.c.id == import_id)).first()


def listed(connection: Connection, pack_id: str | None, page: Page) -> Sequence[AnyRow]:
    statement = select(imports) if pack_id is None else select(imports).where(imports.c.pack_id == pack_id)
    return connection.execute(page.of(statement, imports.c.id)).all()


def unweighed(connection: Connection, row: AnyRow) -> int | None:
    """How many of a stored import's cycles the SOH worker has yet to reach. None once it shows the result."""
    waiting = cycles.c.pack_id == row.pack_id, cycles.c.processed == false(), cycles.c.key.in_(_keys_of(row.id))
    count = connection.execute(select(func.count()).select_from(cycles).where(*waiting)).scalar_one()
    since = select(installations.c.recomputing_at).where(installations.c.pack_id == row.pack_id)
    since_at = connection.execute(since).scalar()
    return count if count or (since_at is not None and since_at <= row.changed_at) else None


def add_cycles(connection: Connection, import_id: int, pack_id: str, rows: Sequence[Mapping[str, Any]]) -> None:
    connection.execute(cycles.insert().values(pack_id=pack_id), rows)
    links = imported_cycles.insert().values(pack_id=pack_id, import_id=import_id)
    connection.execute(links, [{"key": row["key"]} for row in rows])


def disown(connection: Connection, pack_id: str, key: str) -> None:
    """An agent has sent this cycle too, so it stays if its import is withdrawn."""
    connection.execute(delete(imported_cycles).where(*_linked(pack_id, [key])))


def remove_cycles(connection: Connection, pack_id: str, keys: Sequence[str]) -> None:
    """The caller has the pack's health computed again."""
    for first in range(0, len(keys), KEYS_AT_ONCE):
        some = keys[first : first + KEYS_AT_ONCE]
        connection.execute(delete(cycles).where(cycles.c.pack_id == pack_id, cycles.c.key.in_(some)))
        connection.execute(delete(imported_cycles).where(*_linked(pack_id, some)))


def withdraw(connection: Connection, row: AnyRow) -> int:
    """Returns how many cycles went."""
    keys = connection.execute(_keys_of(row.id)).scalars().all()
    remove_cycles(connection, row.pack_id, keys)
    connection.execute(update(imports).where(imports.c.id == row.id).values(state="withdrawn", changed_at=time.time()))
    return len(keys)


def _keys_of(import_id: int) -> Any:
    return select(imported_cycles.c.key).where(imported_cycles.c.import_id == import_id)


def _linked(pack_id: str, keys: Sequence[str]) -> tuple[ColumnElement[bool], ...]:
    return imported_cycles.c.pack_id == pack_id, imported_cycles.c.key.in_(keys)
