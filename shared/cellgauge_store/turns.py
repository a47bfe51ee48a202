"""Long work that only one process may do at a time. A turn ends with its process, however that ends."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sqlalchemy import func, select

from cellgauge_store.database import Store, lock_key


@contextmanager
def turn(store: Store, name: str) -> Iterator[bool]:
    """Try to take the named lock for the block, and yield whether that succeeded. `name` goes into a file name."""
    if store.engine.dialect.name == "sqlite":
        # In a file of its own, because a lock on the store would keep every writer out.
        with closing(sqlite3.connect(f"{store.engine.url.database}-{name}", timeout=0)) as beside:
            yield _try_lock(beside)
        return
    with store.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        try:
            yield bool(connection.execute(select(func.pg_try_advisory_lock(lock_key(name)))).scalar())
        finally:
            connection.invalidate()  # the lock ends with the session, which must not go back to the pool


def _try_lock(connection: sqlite3.Connection) -> bool:
    try:
        connection.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        return False
    return True
