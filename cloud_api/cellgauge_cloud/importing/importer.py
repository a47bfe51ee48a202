"""The queue of one process's uploads, which are read and stored one at a time."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy.exc import SQLAlchemyError

from cellgauge.errors import CellgaugeError
from cellgauge_cloud.importing.documents import Order
from cellgauge_cloud.importing.spool import Spool, Upload
from cellgauge_cloud.importing.storing import Ended, store_cycles
from cellgauge_service.process import Complaints, first_line
from cellgauge_service.settings import PREFIX
from cellgauge_store import imports
from cellgauge_store.database import Store, Unavailable

MOST_WAITING = 8
"""Imports that one process holds at a time, including those still arriving."""
BEAT_S = 1.0
"""Seconds between the heartbeats of a running import."""
SILENT_S = 60.0
"""Seconds without a heartbeat after which an unfinished import has failed."""
SWEEP_S = 60.0
"""Seconds between checks for the spools of dead processes."""
PATIENCE_S = 900.0
"""Seconds that the reader gets for any upload."""
PATIENCE_S_PER_MB = 60.0
"""Seconds that the reader gets in addition, for each megabyte."""
INTERRUPTED = "The cloud stopped during this import, and nothing of it was stored. Import it again."
_READER_DIED = "The reader ran out of memory or crashed, and nothing was stored. Split the log, or save it as CSV."

log = logging.getLogger(__name__)


@dataclass
class Job:
    """A queued import. `progress` is the fraction that has been read."""

    id: int
    pack_id: str
    upload: Upload
    order: Order
    progress: float = 0.0


class Importer:
    """Runs queued imports on a thread of its own, and calls `on_stored` after each success."""

    def __init__(self, store: Store, data_dir: Path, on_stored: Callable[[], None]) -> None:
        self._store, self._spool, self._on_stored = store, Spool(data_dir), on_stored
        self._jobs, self._arriving, self._beat_due_s = deque[Job](), set[Upload](), 0.0
        self._stop, self._wake, self._complain = threading.Event(), threading.Event(), Complaints(log)
        self._thread = threading.Thread(target=self._run, name="importer")

    def start(self) -> None:
        """Start the importing thread."""
        self._thread.start()

    def close(self) -> None:
        """Stop the thread and wait for it. Unfinished imports are marked as failed."""
        self._stop.set()
        self._wake.set()
        self._thread.join()

    @property
    def is_full(self) -> bool:
        """Whether MOST_WAITING imports are queued or arriving."""
        return len(self._jobs) + len(self._arriving) >= MOST_WAITING

    def open_upload(self) -> Upload:
        """Make a folder for an arriving upload. It counts towards the queue until submitted or discarded."""
        self._arriving.add(upload := self._spool.new_upload())
        return upload

    def discard(self, upload: Upload) -> None:
        """Delete an upload's folder, unless it was submitted."""
        if upload in self._arriving:
            self._arriving.discard(upload)
            upload.remove()

    def submit(self, pack_id: str, upload: Upload, order: Order) -> int:
        """Queue a complete upload, and return its import's id."""
        upload.order.write_text(order.model_dump_json(), "utf-8")
        with self._store.writing() as connection:
            import_id = imports.begin(connection, pack_id, [each.name for each in order.files], self._spool.name)
        self._arriving.discard(upload)
        self._jobs.append(Job(import_id, pack_id, upload, order))
        self._wake.set()
        return import_id

    def _run(self) -> None:
        while not self._stop.is_set():
            self._wake.clear()
            if self._jobs:
                self._run_job(self._jobs[0])
                self._jobs.popleft()
            else:
                self._sweep()
                self._wake.wait(SWEEP_S)
        for job in self._jobs:
            self._fail(job.id, INTERRUPTED)
        self._spool.close()

    def _sweep(self) -> None:
        """Clear up after processes that were killed."""
        try:
            for name in self._spool.abandoned():
                with self._store.writing() as connection:
                    for import_id in imports.unfinished_in(connection, name):
                        imports.advance(connection, import_id, "failed", 0, {"problem": INTERRUPTED})
        except (SQLAlchemyError, OSError) as error:
            self._complain("Interrupted imports cannot be cleared away; retrying: %s", first_line(error))

    def _run_job(self, job: Job) -> None:
        problem, self._beat_due_s = None, 0.0
        try:
            self._heartbeat(job)
            self._read(job)
            store_cycles(self._store, job.id, job.pack_id, job.upload, job.order, lambda: self._heartbeat(job))
            self._on_stored()
        except Ended:
            problem = INTERRUPTED
        except CellgaugeError as error:
            problem = str(error)
        except Exception as error:
            log.error("%s: a log could not be imported: %s", job.pack_id, first_line(error))
            problem = "The cloud could not store this import, and its log says why. Nothing was stored."
        job.upload.remove()
        if problem:
            self._fail(job.id, problem)

    def _fail(self, import_id: int, problem: str) -> None:
        """Mark an import as failed. If that cannot be written, its missing heartbeat shows the failure later."""
        with contextlib.suppress(SQLAlchemyError), self._store.writing() as connection:
            imports.advance(connection, import_id, "failed", 0, {"problem": problem[:4000]})

    def _heartbeat(self, job: Job) -> None:
        """Write the heartbeat and progress when due. Raises `Ended` if the import is no longer wanted."""
        if self._stop.is_set():
            raise Ended
        if time.monotonic() < self._beat_due_s:
            return
        with contextlib.suppress(*Unavailable), self._store.writing() as connection:
            imports.renew_heartbeat(connection, [each.id for each in list(self._jobs)])
            if not imports.advance(connection, job.id, "reading", job.progress):
                raise Ended
        self._beat_due_s = time.monotonic() + BEAT_S

    def _read(self, job: Job) -> None:
        upload, patience_s = job.upload, PATIENCE_S + PATIENCE_S_PER_MB * sum(f.size for f in job.order.files) / 1e6
        command = [sys.executable, "-P", "-m", "cellgauge_cloud.importing.reader", str(upload.folder)]
        said, errors, until_s = upload.folder / "progress", upload.folder / "errors", time.monotonic() + patience_s
        with (
            said.open("wb") as out,
            errors.open("wb") as err,
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=err,
                env=_reader_environment(upload),
                start_new_session=True,
            ) as reader,
        ):
            try:
                while reader.poll() is None:
                    if time.monotonic() > until_s:
                        raise CellgaugeError(f"The reader did not finish in {patience_s / 60:.0f} min. Split the log.")
                    with contextlib.suppress(IndexError, ValueError):
                        job.progress = min(float(said.read_text().split()[-1]), 1)
                    self._heartbeat(job)
                    self._stop.wait(0.1)
            finally:
                _kill(reader)
        if upload.problem.exists():
            text = upload.problem.read_text("utf-8")
            raise CellgaugeError(text.replace(f"{upload.files}{os.sep}", "").replace(str(upload.folder), "the spool"))
        if reader.returncode:
            last = (errors.read_text(errors="replace").strip().splitlines() or ["it was killed"])[-1][:300]
            log.warning("%s: the reader of a log ended with %d: %r", job.pack_id, reader.returncode, last)
            raise CellgaugeError(_READER_DIED)
        job.progress = 1


def _reader_environment(upload: Upload) -> dict[str, str]:
    """The reader's environment: without cellgauge's settings, which hold secrets, and with an absolute PYTHONPATH.

    It works among the user's files, where Python must find no module.
    """
    kept = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
    if path := kept.get("PYTHONPATH"):
        kept["PYTHONPATH"] = os.pathsep.join(str(Path(each).absolute()) for each in path.split(os.pathsep))
    return kept | {"TMPDIR": str(upload.scratch)}


def _kill(reader: subprocess.Popen[bytes]) -> None:
    """Kill the reader if it still runs, with any parser that it started."""
    if reader.poll() is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(reader.pid, signal.SIGKILL) if hasattr(os, "killpg") else reader.kill()
