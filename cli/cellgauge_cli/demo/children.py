"""The demo's processes: started with a log file each, watched, and all stopped at the end."""

import contextlib
import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from cellgauge.errors import CellgaugeError
from cellgauge_cli.hosting.processes import end, spawn


class Children:
    """The demo's child processes, each with a log file in the folder `logs`."""

    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, command: list[str], environment: Mapping[str, str], gently: bool = False) -> None:
        """Start a process that logs to `<name>.log`. With `gently`, it runs at a low CPU priority."""
        with (self._logs / f"{name}.log").open("wb") as log:
            self._running[name] = process = spawn(command, environment, log)
        if gently and hasattr(os, "setpriority"):
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, 15)

    def check(self) -> None:
        """Raise `CellgaugeError`, with the last line of its log, if a process has ended."""
        for name, process in self._running.items():
            if process.poll() is not None:
                path = self._logs / f"{name}.log"
                last = (path.read_text(errors="replace").strip() or "It said nothing.").splitlines()[-1]
                raise CellgaugeError(f"The {name} stopped. {last}\nIts log is {path}.")

    def close(self) -> None:
        """Stop the processes in reverse order, so that agents can publish `offline` before the broker stops."""
        for process in reversed(self._running.values()):
            end(process)
