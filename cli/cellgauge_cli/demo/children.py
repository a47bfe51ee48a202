"""The demo's processes: started with a log file each, watched, and all stopped at the end."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from cellgauge.errors import CellgaugeError

GRACE_S = 8.0
_PR_SET_PDEATHSIG = 1


class Children:
    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, command: list[str], environment: Mapping[str, str], gently: bool = False) -> None:
        """In a session of its own, so that Ctrl-C reaches only the demo, which then stops them in order."""
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with (self._logs / f"{name}.log").open("wb") as log:
            self._running[name] = process = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                # It ends with the demo even if that is killed outright.
                preexec_fn=partial(prctl, _PR_SET_PDEATHSIG, signal.SIGTERM) if prctl else None,
            )
        if gently and hasattr(os, "setpriority"):
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, 15)

    def check(self) -> None:
        for name, process in self._running.items():
            if process.poll() is not None:
                path = self._logs / f"{name}.log"
                last = (path.read_text(errors="replace").strip() or "It said nothing.").splitlines()[-1]
                raise CellgaugeError(f"The {name} stopped. {last}\nIts log is {path}.")

    def close(self) -> None:
        """The last started is stopped first, so agents say goodbye while the broker is still there."""
        for process in reversed(self._running.values()):
            process.terminate()
            try:
                process.wait(GRACE_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
