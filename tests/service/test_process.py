import socket

from cellgauge_service.process import listen
from tests.support.processes import HOST


def test_replies_are_not_held_back_for_an_acknowledgement():
    with listen(HOST, 0, "") as server, socket.create_connection(server.getsockname()), server.accept()[0] as accepted:
        assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
