"""Where uploads wait to be read. Each process has a folder, and holds a lock in it that ends with the process."""

import secrets
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

NEW_S = 60.0
"""Seconds for which a spool with no upload may be one that its process has yet to lock."""


class Upload:
    """One import's folder, and what is in it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.files, self.scratch = folder, folder / "files", folder / "scratch"
        self.order, self.cell_file = folder / "order.json", folder / "cell.json"
        self.reading, self.cycles, self.problem = folder / "reading.json", folder / "cycles.jsonl", folder / "problem"

    def remove(self) -> None:
        """Delete the folder and everything in it."""
        shutil.rmtree(self.folder, ignore_errors=True)


class Spool:
    """This process's folder of uploads, within a data folder that replicas may share. The first upload creates it."""

    def __init__(self, data_dir: Path) -> None:
        self.name, self._root = secrets.token_hex(8), data_dir.absolute() / "imports"
        self._own = self._root / self.name
        self._lock: sqlite3.Connection | None = None

    def new_upload(self) -> Upload:
        """Make an empty folder for one upload."""
        self._own.mkdir(0o700, parents=True, exist_ok=True)
        self._lock = self._lock or _locked(self._own)
        upload = Upload(Path(tempfile.mkdtemp(dir=self._own)))
        upload.files.mkdir()
        upload.scratch.mkdir()
        return upload

    def abandoned(self) -> Iterator[str]:
        """The names of the spools whose process has died. Each is removed once the caller asks for the next."""
        for lock in self._root.glob("*/lock"):
            if lock.parent != self._own and not _is_new(lock) and (held := _locked(lock.parent)):
                with closing(held):
                    yield lock.parent.name
                shutil.rmtree(lock.parent, ignore_errors=True)

    def close(self) -> None:
        """Release the lock and delete this process's folder."""
        if self._lock:
            self._lock.close()
        shutil.rmtree(self._own, ignore_errors=True)


def _is_new(lock: Path) -> bool:
    """Whether a spool may be in the making. Its lock's file exists just before it is locked, and uploads only after."""
    with suppress(FileNotFoundError):  # another process has swept it
        return time.time() - lock.stat().st_mtime < NEW_S and not any(each.is_dir() for each in lock.parent.iterdir())
    return False


def _locked(folder: Path) -> sqlite3.Connection | None:
    """Lock a spool, or return None if that fails. It uses SQLite's file lock, which every system has."""
    try:
        connection = sqlite3.connect(folder / "lock", timeout=0, check_same_thread=False)
    except sqlite3.OperationalError:
        return None
    try:
        connection.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError:
        connection.close()
        return None
    return connection
