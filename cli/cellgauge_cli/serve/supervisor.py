"""A child process that is started again whenever it ends."""

import logging
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence

from cellgauge_cli.hosting.processes import end, spawn
from cellgauge_service.process import Backoff

GRACE_S = 20.0
"""How long a child may take to stop, as on a slow SD card. Three in turn stay within systemd's 90 s."""

log = logging.getLogger(__name__)


class Supervised:
    """A child process that is restarted after a growing wait. It shares the parent's terminal or journal."""

    def __init__(self, name: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        self.name, self._command, self._environment = name, command, environment
        self._process: subprocess.Popen[bytes] | None = None
        self._backoff, self._due_s = Backoff(), 0.0

    @property
    def ending(self) -> str | None:
        """How the process ended, in words, or None if it is running or waiting to be started."""
        if self._process is None or (status := self._process.poll()) is None:
            return None
        return f"ended with status {status}" if status >= 0 else f"ended by signal {-status}"

    def keep_running(self) -> None:
        """Start the process if it is due, or schedule a restart if it has ended.

        Call this often, from the main thread: on Linux, a child ends with the thread that started it.
        """
        if ending := self.ending:
            self._retry(ending)
        elif self._process is None and time.monotonic() >= self._due_s:
            self._backoff.started()
            try:
                self._process = self._start()
            except OSError as error:
                self._retry(f"could not be started: {error.strerror}")

    def hang_up(self) -> None:
        """Send SIGHUP, to reload the settings. Where there is no such signal, stop the process for a restart."""
        if self._process and hasattr(signal, "SIGHUP"):
            self._process.send_signal(signal.SIGHUP)
        else:
            self.close()

    def close(self) -> None:
        """Stop the process, allowing it `GRACE_S` to save."""
        if self._process:
            end(self._process, GRACE_S)
            self._process = None

    def _start(self) -> subprocess.Popen[bytes]:
        # If the parent is killed, the next one needs the ports and files at once. Every service survives a power cut.
        return spawn(self._command, self._environment, abruptly=True)

    def _retry(self, cause: str) -> None:
        wait_s = self._backoff.next_wait_s()
        self._process, self._due_s = None, time.monotonic() + wait_s
        log.error("The %s %s. It starts again in %g s.", self.name, cause, wait_s)
