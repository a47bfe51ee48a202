import socket
import sys

from tests.support.ports import BLOCK, free_port
from tests.support.processes import HOST, ROOT, succeed


def test_a_port_that_a_server_has_yet_to_take_goes_to_nobody_else():
    ours = {free_port() for _ in range(BLOCK)}
    code = f"from tests.support.ports import free_port; print(*(free_port() for _ in range({BLOCK})))"
    assert ours.isdisjoint(map(int, succeed(sys.executable, "-c", code, cwd=ROOT).stdout.split()))
    for _ in range(2000):
        with socket.create_server((HOST, 0)) as stranger:
            assert stranger.getsockname()[1] not in ours


def test_a_port_in_use_is_passed_over():
    with socket.create_server((HOST, taken := free_port())):
        assert taken not in {free_port() for _ in range(BLOCK)}
