"""Running as a service: logging, stopping on a signal, and showing that it is alive."""

import contextlib
import json
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cellgauge.errors import CellgaugeError
from cellgauge_service.settings import Settings

HEARTBEAT_S = 5.0
"""The shortest time between two touches of the heartbeat file."""
REPEAT_S = 30.0
"""The shortest time before the same fault is logged again."""
FIRST_RETRY_S = 1.0
"""The wait before the first restart of something that failed."""
LONGEST_RETRY_S = 60.0
"""The longest wait before a restart."""


class _AsJson(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        return json.dumps(
            {"time": at, "level": record.levelname.lower(), "from": record.name, "message": super().format(record)}
        )


def begin(settings: Settings) -> threading.Event:
    """Set up logging. Returns the event that Ctrl-C and SIGTERM set."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", force=True)
    if settings.log_format == "json":
        logging.getLogger().handlers[0].setFormatter(_AsJson())
    logging.captureWarnings(True)
    for package in ("service", "store", "edge", "cloud", "trainer", "cli"):
        logging.getLogger(f"cellgauge_{package}").setLevel(settings.log_level.upper())
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN):
            # From another thread, because the interrupted one may hold the event's lock.
            signal.signal(getattr(signal, name), lambda *_: threading.Thread(target=stop.set).start())
    return stop


def reclaim_ctrl_c() -> None:
    """Reinstall Python's Ctrl-C handler. Importing polars replaces it, and would end a service before it saves."""
    if threading.current_thread() is threading.main_thread() and (handler := signal.getsignal(signal.SIGINT)):
        signal.signal(signal.SIGINT, handler)


def run_together(jobs: Sequence[Callable[[threading.Event], None]], stop: threading.Event) -> None:
    """Run each job on its own thread until all return. If one fails, set `stop` and raise its error."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(job, stop) for job in jobs]
        while not stop.is_set() and not all(future.done() for future in futures):
            # With a timeout, so that the main thread gets to handle signals.
            if any(future.exception() for future in wait(futures, 0.2, FIRST_EXCEPTION).done):
                stop.set()
    for future in futures:
        future.result()


def make_folder(path: Path) -> Path:
    """Create a data folder and its parents if needed, and return its path."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CellgaugeError(f"{path}: cannot be used as a data folder: {error.strerror}. Choose another.") from None
    return path


def address(host: str, port: int) -> str:
    """`host:port`, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listen(host: str, port: int, flag: str) -> socket.socket:
    """Open a listening TCP socket. If that fails, the error names `flag` as the option that changes the port."""
    try:
        server = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0].lower()
        raise CellgaugeError(f"Cannot listen on port {port} of {host}: {reason}. Choose another with {flag}.") from None
    # Connections inherit this. Without it, each reply on a kept connection waits 40 ms for an acknowledgement.
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server


class Heartbeat:
    """Touches a file, whose age a container's health check reads."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._due = path, 0.0

    def beat(self) -> None:
        """Touch the file, at most once every `HEARTBEAT_S`. With no file, do nothing."""
        if self._path and time.monotonic() >= self._due:
            self._due = time.monotonic() + HEARTBEAT_S
            with contextlib.suppress(OSError):  # the check then fails, as it should
                self._path.touch()


class Backoff:
    """The wait before starting something again. It doubles with each failure, until a run outlasts the longest wait."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._started_s, self._wait_s = clock, clock(), 0.0

    def started(self) -> None:
        """Record that a run has just started."""
        self._started_s = self._clock()

    def next_wait_s(self) -> float:
        """Record that the run has failed, and return how long to wait before the next."""
        was_steady = self._clock() - self._started_s > LONGEST_RETRY_S
        self._wait_s = FIRST_RETRY_S if was_steady else min(max(2 * self._wait_s, FIRST_RETRY_S), LONGEST_RETRY_S)
        return self._wait_s


class Complaints:
    """Logs each kind of warning at most once every `REPEAT_S`, so that a lasting fault cannot flood the log."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._quiet_until: dict[str, float] = {}

    def __call__(self, template: str, *values: Any) -> None:
        """Log a warning, unless one with the same `template` was logged recently."""
        if time.monotonic() >= self._quiet_until.get(template, 0):
            self._quiet_until[template] = time.monotonic() + REPEAT_S
            self._log.warning(template, *values)


def first_line(error: BaseException) -> str:
    """The first line of an error, without the SQL statement and links that a database driver appends."""
    return (str(getattr(error, "orig", None) or error).strip() or type(error).__name__).splitlines()[0][:300]
