"""Starting and ending a child process, and asking whether it serves yet."""

import ctypes
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from collections.abc import Mapping, Sequence
from functools import partial
from typing import IO, Any

from cellgauge_service.settings import PREFIX

CELLGAUGE = (sys.executable, "-m", "cellgauge_cli")
"""The command line that runs cellgauge with this interpreter."""
GRACE_S = 8.0
"""How long a child may take to stop before it is killed."""
_PR_SET_PDEATHSIG = 1
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # this machine is never behind the user's proxy


def environment_with(settings: Mapping[str, object]) -> dict[str, str]:
    """The user's variables, overruled by these settings. None gives a setting its default."""
    return os.environ | {PREFIX + name.upper(): "" if value is None else str(value) for name, value in settings.items()}


def spawn(
    command: Sequence[str], environment: Mapping[str, str], log: IO[bytes] | None = None, *, abruptly: bool = False
) -> subprocess.Popen[bytes]:
    """Start a child process in its own session, so that Ctrl-C reaches only the parent.

    On Linux the child ends when the parent dies: by SIGKILL if `abruptly`, and otherwise by SIGTERM, which lets it
    save.
    """
    with_parent = None
    if sys.platform == "linux":
        with_parent = partial(
            ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL if abruptly else signal.SIGTERM
        )
    return subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
        preexec_fn=with_parent,
    )


def end(process: subprocess.Popen[bytes], grace_s: float = GRACE_S) -> None:
    """Terminate a process, and kill it if it has not ended after `grace_s`."""
    process.terminate()
    try:
        process.wait(grace_s)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def answers(host: str, port: int) -> bool:
    """Whether a TCP port accepts a connection."""
    try:
        socket.create_connection((host, port), timeout=2).close()
    except OSError:
        return False
    return True


def get(url: str) -> Any:
    """The JSON reply to a GET request, or None if the request fails."""
    try:
        with _DIRECT.open(url, timeout=2) as reply:
            return json.load(reply)
    except (OSError, ValueError):
        return None
