"""A data folder is for one `serve` or `demo` at a time, and real packs are kept apart from simulated ones."""

import shlex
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
DEMO_ASIDE = "cellgauge-demo"
"""The name that the messages and the manual suggest for the demo's folder, once `serve` has the default one."""


def refuse_the_demos(data_dir: Path) -> None:
    """Raise `CellgaugeError` if the demo has used the data folder, and `serve` has not.

    The cure is to move the folder, not to delete it: real logs may have been imported into the demo.
    """
    if _is_there(data_dir / DEMO_BROKER / "nats.conf") and not _is_there(data_dir / SERVE_BROKER):
        raise CellgaugeError(
            f"{data_dir}: is the demo's folder, and real packs are kept apart from simulated ones. Give another "
            f"--data-dir, or stop the demo and move its folder: {shlex.join(['mv', str(data_dir), DEMO_ASIDE])}"
        )


def refuse_serves(data_dir: Path) -> None:
    """Raise `CellgaugeError` if `serve` has used the data folder."""
    if _is_there(data_dir / SERVE_BROKER):
        raise CellgaugeError(
            f"{data_dir}: holds the real packs of `cellgauge serve`, so do not delete it. Give the demo another "
            f'--data-dir, as in: make demo ARGS="--data-dir {DEMO_ASIDE}"'
        )


def _is_there(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # `claimed` names the cause of a folder that cannot be used
        return False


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
