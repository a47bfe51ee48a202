"""The agent's one file: its saved state, the journal since then, and its outbox.

They are in one SQLite database so that one transaction writes all. After a crash, either a cycle's summary is in
the outbox, or the state is from before that cycle ended.
"""

import io
import logging
import sqlite3
import time
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.errors import CellgaugeError
from cellgauge.messages import CycleSummary

FORMAT_VERSION = 2
"""Since 2, the state holds the pack's spec and what was learnt, and a summary its record. Version 1 would drop them."""
_SCHEMA = f"""
BEGIN;
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), arrays BLOB NOT NULL);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, summary BLOB NOT NULL, refused TEXT);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

_JOURNAL = "CREATE TABLE IF NOT EXISTS journal (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, content BLOB NOT NULL)"
PAGE_BYTES = 1024
"""A commit writes whole pages, and most are a small entry of the journal."""

Snapshot = dict[str, NDArray[Any]]
"""The agent's whole state, as named arrays."""

log = logging.getLogger(__name__)


class AgentStore:
    """The agent's SQLite file, locked while it is open. A damaged file is set aside, and its outbox salvaged."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._database = self._open()
        except sqlite3.OperationalError as error:
            cause = "is in use by another agent" if "locked" in str(error) else f"cannot be opened: {error}"
            raise CellgaugeError(f"{path}: {cause}.") from None
        except sqlite3.DatabaseError as error:
            aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
            for suffix in ("", "-wal"):
                if (part := Path(f"{path}{suffix}")).exists():
                    part.rename(f"{aside}{suffix}")
            self._database, rows = self._open(), _salvage(aside)
            with self._database as database:
                database.executemany("INSERT OR IGNORE INTO outbox (key, summary) VALUES (?, ?)", rows)
            log.error(
                "%s is damaged (%s). It is kept as %s, %d cycles were saved from it, and estimation starts afresh.",
                *(path, error, aside.name, len(rows)),
            )

    def _open(self) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, timeout=1, check_same_thread=False)
        try:
            database.executescript(f"PRAGMA locking_mode=EXCLUSIVE; PRAGMA page_size={PAGE_BYTES};")
            database.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;")
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT_VERSION:
                raise CellgaugeError(
                    f"{self.path}: has format version {version}; this release reads {FORMAT_VERSION}."
                    " Upgrade cellgauge."
                )
            database.executescript("BEGIN EXCLUSIVE; COMMIT;" if version else _SCHEMA)
            if 0 < version < FORMAT_VERSION:
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
            database.execute(_JOURNAL)
            if database.execute("PRAGMA page_size").fetchone()[0] != PAGE_BYTES:
                with suppress(sqlite3.OperationalError):  # no room for the copy: it works as it is
                    database.executescript(f"PRAGMA journal_mode=DELETE; PRAGMA page_size={PAGE_BYTES}; VACUUM;")
                database.execute("PRAGMA journal_mode=WAL")
        except BaseException:
            database.close()
            raise
        return database

    def load(self) -> Snapshot | None:
        """The saved state, or None if there is none or it is damaged."""
        try:
            row = self._database.execute("SELECT arrays FROM state").fetchone()
            return dict(np.load(io.BytesIO(row[0]), allow_pickle=False)) if row else None
        except (
            sqlite3.DatabaseError,
            zipfile.BadZipFile,
            ValueError,
            zlib.error,
            EOFError,
            OSError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            log.error("%s: the saved state is damaged (%s), so estimation starts afresh.", self.path, error)
            return None

    def save(self, snapshot: Mapping[str, NDArray[Any]], summaries: Iterable[CycleSummary]) -> None:
        """In one transaction: replace the state, empty the journal, and add `summaries` to the outbox."""
        arrays = io.BytesIO()
        np.savez_compressed(arrays, allow_pickle=False, **snapshot)
        with self._database as database:
            database.execute("INSERT OR REPLACE INTO state VALUES (1, ?)", [arrays.getvalue()])
            database.execute("DELETE FROM journal")
            rows = [(summary.key, summary.encode()) for summary in summaries]
            database.executemany("INSERT OR IGNORE INTO outbox (key, summary) VALUES (?, ?)", rows)

    def write_journal(self, entries: Iterable[tuple[str, bytes]]) -> None:
        """Append entries, each a kind and its content."""
        with self._database as database:
            database.executemany("INSERT INTO journal (kind, content) VALUES (?, ?)", entries)

    def journal(self) -> list[tuple[str, bytes]]:
        """The entries since the state was saved, oldest first."""
        return self._database.execute("SELECT kind, content FROM journal ORDER BY id").fetchall()

    def waiting(self, most: int = -1) -> list[str]:
        """The keys of the summaries that the cloud has not answered, oldest first. A `most` of -1 gives all."""
        rows = self._database.execute("SELECT key FROM outbox WHERE refused IS NULL ORDER BY id LIMIT ?", [most])
        return [key for (key,) in rows]

    def summary(self, key: str) -> bytes:
        """The encoded `CycleSummary` that has this key."""
        return self._database.execute("SELECT summary FROM outbox WHERE key = ?", [key]).fetchone()[0]

    def settle(self, committed: Iterable[str], refused: Mapping[str, str]) -> None:
        """Forget what the cloud has committed. What it refused is kept, with the reason."""
        with self._database as database:
            database.executemany("DELETE FROM outbox WHERE key = ?", [(key,) for key in committed])
            database.executemany("UPDATE outbox SET refused = ?2 WHERE key = ?1", refused.items())

    def trim(self, most_bytes: float) -> tuple[int, int, int]:
        """Drop refused summaries, then the oldest, down to `most_bytes`.

        Returns the number dropped, the number that still wait, and the outbox's size in bytes.
        """
        totals = "SELECT count(*) - count(refused), coalesce(sum(length(summary)), 0) FROM outbox"
        (waiting, size), dropped = self._database.execute(totals).fetchone(), list[tuple[int]]()
        if size > most_bytes:
            rows = self._database.execute("SELECT id, length(summary) FROM outbox ORDER BY refused IS NULL, id")
            for number, length in rows.fetchall():
                if size <= most_bytes:
                    break
                size -= length
                dropped.append((number,))
            with self._database as database:
                database.executemany("DELETE FROM outbox WHERE id = ?", dropped)
            waiting = self._database.execute(totals).fetchone()[0]
        return len(dropped), waiting, size

    def retry_refused(self) -> None:
        """Let the refused summaries wait to be sent again."""
        with self._database as database:
            database.execute("UPDATE outbox SET refused = NULL WHERE refused IS NOT NULL")

    def close(self) -> None:
        """Close the file, and release its lock."""
        self._database.close()


def _salvage(path: Path) -> list[tuple[str, bytes]]:
    """The outbox, read from each end as far as the damage."""
    rows: dict[int, tuple[str, bytes]] = {}
    for order in ("ASC", "DESC"):
        with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
            for number, key, summary in database.execute(f"SELECT id, key, summary FROM outbox ORDER BY id {order}"):
                if key and isinstance(summary, bytes):
                    rows[number] = key, summary
    return [rows[number] for number in sorted(rows)]
