"""Running the command, keeping servers and services as processes, and waiting for them."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent
HOST = "127.0.0.1"


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def until(done, timeout_s=90.0):
    """Poll until `done` gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := done()):
        assert time.monotonic() < deadline, f"still waiting after {timeout_s:g} s"
        time.sleep(0.05)
    return result


def environment(**variables):
    """The user's own cellgauge settings are left out, so that no test reaches their servers."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("CELLGAUGE_")}
    return kept | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"} | {k: str(v) for k, v in variables.items()}


def run(*command, cwd=None, **variables):
    words = list(map(str, command))
    return subprocess.run(words, capture_output=True, text=True, env=environment(**variables), cwd=cwd)


def succeed(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


class Process:
    """A process with a log file, which can be stopped and started again."""

    def __init__(self, command, log, variables=None, **options):
        self._command, self._log = list(map(str, command)), log
        self._options = options | {"env": environment(**variables or {})}
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **self._options
            )

    @property
    def pid(self):
        return self._process.pid

    @property
    def alive(self):
        return self._process.poll() is None

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def until(self, done, timeout_s=180.0):
        """Wait for something that this process brings about, and fail at once if it ends first."""

        def checked():
            alive, result = self.alive, done()
            assert result or alive, self.output[-3000:]
            return result

        return until(checked, timeout_s)

    def wait(self, timeout_s=180.0):
        return self._process.wait(timeout_s)

    def kill(self):
        """With its children, as a power cut would."""
        family = [psutil.Process(self.pid), *psutil.Process(self.pid).children(recursive=True)] if self.alive else []
        for each in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        self.wait()
        psutil.wait_procs(family[1:], 10)

    def stop(self, how=signal.SIGINT):
        self._process.send_signal(how)
        try:
            return self.wait(30)
        finally:
            self._process.kill()
