"""Ports that stay free while a server starts, and while it is down.

Port 0 will not do: once it is closed, the kernel may give its number to any other socket. So each process takes turns
through a block of its own, below the range that kernels hand out.
"""

import contextlib
import itertools
import socket

from tests.support.processes import HOST

FIRST, LAST, BLOCK = 20_000, 32_000, 250


def _block():
    """A UDP socket on its first port claims the block, and the claim ends with the process."""
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        for first in range(FIRST, LAST, BLOCK):
            try:
                claim.bind((HOST, first))
            except OSError:
                continue
            yield from itertools.cycle(range(first, first + BLOCK))


_ports = _block()


def free_port():
    for port in itertools.islice(_ports, BLOCK):
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise RuntimeError(f"no port is free for this process between {FIRST} and {LAST}")
