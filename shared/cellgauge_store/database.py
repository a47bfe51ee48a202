"""Opening the store, on Postgres or SQLite, and bringing its tables up to date."""

import logging
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Row, Table, create_engine, delete, event, func, make_url, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DatabaseError, InterfaceError, InternalError, OperationalError, TimeoutError

from cellgauge.errors import CellgaugeError
from cellgauge_store.tables import packs, trainings

AnyRow = Row[*tuple[Any, ...]]

Unavailable = (OperationalError, InterfaceError, InternalError, TimeoutError)
"""Errors of the server or the disk, not of the data: the same work may succeed later."""

SILENT_S = 20
"""Seconds of silence after which either end of a Postgres connection drops it, and so frees its locks."""
_CLIENT = {"connect_timeout": 5, "tcp_user_timeout": 1000 * SILENT_S, "keepalives_idle": 5, "keepalives_interval": 2}
_SERVER = {
    "tcp_user_timeout": 1000 * SILENT_S,
    "tcp_keepalives_idle": 5,
    "tcp_keepalives_interval": 2,
    "idle_in_transaction_session_timeout": 1000 * SILENT_S,  # the host of a frozen process still answers keepalives
}
BUSY_S = 20.0
"""Seconds for which a connection to SQLite waits for another's lock."""
STALLED_S = 10.0
"""Seconds after which an unfinished write shows that the database is not working."""

log = logging.getLogger(__name__)


class Store:
    """The database at a SQLAlchemy URL, on Postgres or SQLite. `place` is the URL without secrets, for messages."""

    def __init__(self, url: str) -> None:
        try:
            parsed = make_url(url)
            on_sqlite = parsed.get_backend_name() == "sqlite"
            parsed = parsed.set(drivername="sqlite" if on_sqlite else "postgresql+psycopg")
            arguments = {"timeout": BUSY_S} if on_sqlite else _CLIENT
            self.engine = create_engine(parsed, pool_pre_ping=True, connect_args=arguments, hide_parameters=True)
        except (ArgumentError, ValueError) as error:
            raise CellgaugeError(f"CELLGAUGE_DATABASE_URL cannot be used: {str(error).splitlines()[0]}") from None
        self.place = parsed.set(query={}).render_as_string(hide_password=True)  # the query may hold a password too
        self._write_failed, self._writing_since_s = False, dict[int, float]()
        if on_sqlite:
            event.listen(self.engine, "connect", _prepare_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        else:
            event.listen(self.engine, "connect", _prepare_postgres)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection that reads every table as it was at its first query. Nothing done on it is committed."""
        # SQLite always reads so. By default, Postgres would show each query what was committed since the last.
        level = {"isolation_level": "REPEATABLE READ"} if self.engine.dialect.name == "postgresql" else {}
        with self.engine.connect().execution_options(**level) as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction, committed if the block ends without an error."""
        self._writing_since_s[threading.get_ident()] = time.monotonic()
        try:
            with self.engine.connect().execution_options(writes=True) as connection, connection.begin():
                yield connection
        except Unavailable:
            self._write_failed = True
            raise
        finally:
            self._writing_since_s.pop(threading.get_ident(), None)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """As `reading`, for long work: the server does not drop it when it is idle."""
        with self.reading() as connection:
            if self.engine.dialect.name == "postgresql":
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield connection

    def working(self) -> bool:
        """Whether the database is `reachable` and no write is stalled."""
        waited_s = time.monotonic() - min(list(self._writing_since_s.values()), default=time.monotonic())
        return waited_s < STALLED_S and self.reachable()

    def reachable(self) -> bool:
        """Whether the database answers. After a failed write, as on a full disk, a trial write must succeed too."""
        try:
            if self._write_failed:
                with self.writing() as connection:
                    insert_once(connection, trainings, cell_type="", labels=0)
                    connection.execute(delete(trainings).where(trainings.c.cell_type == ""))
                self._write_failed = False
            with self.reading() as connection:
                connection.execute(select(packs.c.id).limit(1))
        except (*Unavailable, DatabaseError):
            return False
        return True

    def open(self, stop: threading.Event) -> bool:
        """Migrate, waiting for a server that is not up yet. Returns False if `stop` came first."""
        said = None
        while not stop.is_set():
            try:
                self.migrate()
            except DatabaseError as error:
                cause = str(error.orig).strip().splitlines()[0]
                if self.engine.dialect.name == "sqlite" or not isinstance(error, Unavailable):
                    raise CellgaugeError(f"{self.place}: cannot be opened: {cause}.") from None
                if cause != said:
                    log.warning("Waiting for %s: %s", self.place, said := cause)
                stop.wait(1)
            else:
                return True
        return False

    def migrate(self) -> None:
        """Bring the tables up to this release. Several services may call it at once."""
        config = Config()
        config.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
        with self.writing() as connection:
            lock(connection, "migrations")
            config.attributes["connection"] = connection
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise CellgaugeError(f"{self.place}: is from a later release ({error}). Upgrade cellgauge.") from None

    def close(self) -> None:
        """Close the pooled connections."""
        self.engine.dispose()


def lock(connection: Connection, name: str) -> None:
    """Take a named lock until the transaction ends. On SQLite it does nothing, since that has one writer anyway."""
    if connection.dialect.name == "postgresql":
        connection.execute(select(func.pg_advisory_xact_lock(lock_key(name))))


def lock_key(name: str) -> int:
    """The number of the Postgres advisory lock with this name."""
    return zlib.crc32(f"cellgauge {name}".encode())


def insert_into(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT in the connection's own dialect, which offers ON CONFLICT."""
    return postgresql.insert(table) if connection.dialect.name == "postgresql" else sqlite.insert(table)


def inserting(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that skips the rows whose unique key exists."""
    return insert_into(connection, table).on_conflict_do_nothing()


def insert_once(connection: Connection, table: Table, **values: Any) -> bool:
    """Insert a row unless one with its unique key exists. Returns whether it did."""
    return connection.execute(inserting(connection, table).returning(*table.primary_key), values).first() is not None


def _prepare_postgres(connection: Any, _: Any) -> None:
    """By the server's defaults, a client whose host has vanished keeps its locks for two hours."""
    connection.execute("; ".join(f"SET {name} = {value}" for name, value in _SERVER.items()))
    connection.commit()


def _prepare_sqlite(connection: Any, _: Any) -> None:
    connection.isolation_level = None  # transactions are begun below, not by the driver
    deadline_s = time.monotonic() + BUSY_S
    while True:
        try:
            connection.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON;")
            return
        except sqlite3.OperationalError as error:  # SQLite does not wait for the lock that turns a new file to WAL
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline_s:
                raise
            time.sleep(0.01)


def _begin_sqlite(connection: Connection) -> None:
    """A writer takes the lock at once: one that read first could not wait for it, and would fail."""
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")
