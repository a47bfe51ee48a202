"""Imports of old logs: the progress and outcome of each, and which cycles it added."""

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
"""Seconds for which a failed or abandoned import stays listed."""
KEYS_AT_ONCE = 500
"""Cycles deleted in one statement."""

_IS_UNFINISHED = imports.c.state.in_(UNFINISHED)


def begin(connection: Connection, pack_id: str, files: Sequence[str], spool: str) -> int:
    """Add a waiting import and return its id. Failures older than FAILURES_KEPT_S are deleted."""
    now_at = time.time()
    is_old = imports.c.changed_at < now_at - FAILURES_KEPT_S
    connection.execute(delete(imports).where(imports.c.state.in_([*UNFINISHED, "failed"]), is_old))
    row = {"pack_id": pack_id, "files": list(files), "spool": spool, "began_at": now_at, "changed_at": now_at}
    statement = imports.insert().values(**row, state="waiting", progress=0)
    return int(connection.execute(statement.returning(imports.c.id)).scalar_one())


def advance(
    connection: Connection, import_id: int, state: State, progress: float = 0, outcome: Mapping[str, Any] | None = None
) -> bool:
    """Set an unfinished import's state and its progress, from 0 to 1.

    Returns False if it has ended meanwhile: it was withdrawn or given up, or its pack was erased.
    """
    values = {"state": state, "progress": progress, "outcome": outcome, "changed_at": time.time()}
    statement = update(imports).where(imports.c.id == import_id, _IS_UNFINISHED).values(values)
    return connection.execute(statement).rowcount == 1


def renew_heartbeat(connection: Connection, import_ids: Sequence[int]) -> None:
    """Renew the heartbeat of these imports, so that they are not taken for interrupted."""
    ours = imports.c.id.in_(import_ids), _IS_UNFINISHED
    connection.execute(update(imports).where(*ours).values(changed_at=time.time()))


def unfinished_in(connection: Connection, spool: str) -> Sequence[int]:
    """The ids of the unfinished imports in the named spool."""
    return connection.execute(select(imports.c.id).where(imports.c.spool == spool, _IS_UNFINISHED)).scalars().all()


def find(connection: Connection, import_id: int) -> AnyRow | None:
    """One import, or None."""
    return connection.execute(select(imports).where(imports.c.id == import_id)).first()


def listed(connection: Connection, pack_id: str | None, page: Page) -> Sequence[AnyRow]:
    """One page of a pack's imports, or of every pack's."""
    statement = select(imports) if pack_id is None else select(imports).where(imports.c.pack_id == pack_id)
    return connection.execute(page.of(statement, imports.c.id)).all()


def unweighed(connection: Connection, row: AnyRow) -> int | None:
    """How many of a stored import's cycles the SOH worker has yet to process. None once the result is shown."""
    waiting = cycles.c.pack_id == row.pack_id, cycles.c.processed == false(), cycles.c.key.in_(_keys_of(row.id))
    count = connection.execute(select(func.count()).select_from(cycles).where(*waiting)).scalar_one()
    since = select(installations.c.recomputing_at).where(installations.c.pack_id == row.pack_id)
    since_at = connection.execute(since).scalar()
    return count if count or (since_at is not None and since_at <= row.changed_at) else None


def add_cycles(connection: Connection, import_id: int, pack_id: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Store rows of `cycles`, and link each to the import that added it."""
    connection.execute(cycles.insert().values(pack_id=pack_id), rows)
    links = imported_cycles.insert().values(pack_id=pack_id, import_id=import_id)
    connection.execute(links, [{"key": row["key"]} for row in rows])


def disown(connection: Connection, pack_id: str, key: str) -> None:
    """Unlink a cycle from its import because an agent sent it too. It then stays if the import is withdrawn."""
    connection.execute(delete(imported_cycles).where(*_linked(pack_id, [key])))


def remove_cycles(connection: Connection, pack_id: str, keys: Sequence[str]) -> None:
    """Delete cycles and their links to imports. The caller must have the pack's health recomputed."""
    for first in range(0, len(keys), KEYS_AT_ONCE):
        some = keys[first : first + KEYS_AT_ONCE]
        connection.execute(delete(cycles).where(cycles.c.pack_id == pack_id, cycles.c.key.in_(some)))
        connection.execute(delete(imported_cycles).where(*_linked(pack_id, some)))


def withdraw(connection: Connection, row: AnyRow) -> int:
    """Mark an import as withdrawn and delete its cycles. Returns how many were deleted."""
    keys = connection.execute(_keys_of(row.id)).scalars().all()
    remove_cycles(connection, row.pack_id, keys)
    connection.execute(update(imports).where(imports.c.id == row.id).values(state="withdrawn", changed_at=time.time()))
    return len(keys)


def _keys_of(import_id: int) -> Any:
    return select(imported_cycles.c.key).where(imported_cycles.c.import_id == import_id)


def _linked(pack_id: str, keys: Sequence[str]) -> tuple[ColumnElement[bool], ...]:
    return imported_cycles.c.pack_id == pack_id, imported_cycles.c.key.in_(keys)
