"""A backup is the whole store as one SQLite file, whatever the store is. So it also moves a store between the two."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import Connection, delete, func, select
from sqlalchemy.exc import DBAPIError

from cellgauge.errors import CellgaugeError
from cellgauge_store.database import Store
from cellgauge_store.tables import metadata, packs

AT_ONCE = 200
"""Rows copied in one statement."""


def back_up(store: Store, path: Path) -> int:
    """Write a consistent copy of the store to a new file, while the services run. Returns the count of rows."""
    if path.exists():
        raise CellgaugeError(f"{path}: exists already. Give another name.")
    with _explained(path), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        store.migrate()
        with closing(Store(f"sqlite:///{Path(folder).absolute()}/copy")) as copy:
            copy.migrate()
            with store.snapshot() as source, copy.writing() as target:
                rows = _copy(source, target)
        Path(folder, "copy").chmod(0o600)
        Path(folder, "copy").replace(path)
    return rows


def restore(store: Store, path: Path) -> int:
    """Load a backup into a store that has no packs, and return the count of rows.

    A backup of an earlier release is migrated in a temporary copy, so the file is not changed.
    """
    with (
        _explained(path),
        tempfile.TemporaryDirectory() as folder,
        closing(Store(f"sqlite:///{shutil.copyfile(path, Path(folder, 'copy'))}")) as copy,
    ):
        if not copy.reachable():
            raise CellgaugeError(f"{path}: is not a backup of cellgauge's.")
        copy.migrate()
        store.migrate()
        with copy.reading() as source, store.writing() as target:
            if target.execute(select(packs.c.id).limit(1)).first():
                raise CellgaugeError(f"{store.place}: already holds packs. Restore into an empty database.")
            for table in reversed(metadata.sorted_tables):
                target.execute(delete(table))
            return _copy(source, target)


def _copy(source: Connection, target: Connection) -> int:
    count = 0
    for table in metadata.sorted_tables:
        for rows in source.execute(select(table).execution_options(yield_per=AT_ONCE)).mappings().partitions():
            target.execute(table.insert(), [dict(row) for row in rows])
            count += len(rows)
        if target.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
            sequence = func.pg_get_serial_sequence(table.name, serial.name)
            target.execute(select(func.setval(sequence, func.coalesce(func.max(serial), 0) + 1, False)))
    return count


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be used: {error.strerror}.") from None
    except DBAPIError as error:
        raise CellgaugeError(f"Nothing was copied: {str(error.orig).strip().splitlines()[0]}.") from None
