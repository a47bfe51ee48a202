"""A data folder is for one `serve` or `demo` at a time, and real packs are kept apart from simulated ones."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from cellgauge.errors import CellgaugeError
from cellgauge_service.process import make_folder

DEMO_BROKER = "broker"
"""The subfolder of the demo's broker. Its presence shows that `demo` has used the data folder."""
SERVE_BROKER = "nats"
"""The subfolder of the broker of `serve`. Its presence shows that `serve` has used the data folder."""


@contextmanager
def claimed(data_dir: Path) -> Iterator[None]:
    """Lock the data folder, or raise `CellgaugeError` if another process has it.

    SQLite's lock works on every system, and is freed if its holder dies.
    """
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(make_folder(data_dir) / "running.lock", timeout=1)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN IMMEDIATE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise CellgaugeError(f"{data_dir}: cannot be used as a data folder: {error}. Choose another.") from None
            raise CellgaugeError(
                f"{data_dir}: is in use by another `cellgauge serve` or `demo`. Stop that, or give another --data-dir."
            ) from None
        yield
