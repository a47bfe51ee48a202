"""A link on loopback that can be cut or slow, and that counts what it carries."""

import contextlib
import socket
import threading
import time

from tests.support.processes import HOST


class Wire:
    def __init__(self, port, bits_per_s=None):
        self._bits_per_s, self.bytes = bits_per_s, 0
        self._port, self._server, self._ends, self.alive = port, socket.create_server((HOST, 0)), [], True
        self.url = f"mqtt://{HOST}:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def kill(self):
        """Neither end is told: what they send is lost."""
        self.alive = False

    def start(self):
        for end in self._ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._ends, self.alive = [], True

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                try:
                    far = socket.create_connection((HOST, self._port))
                except OSError:
                    near.close()
                    continue
                self._ends += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target):
        with source, contextlib.suppress(OSError):
            while data := source.recv(1400 if self._bits_per_s else 65536):
                if self._bits_per_s:
                    time.sleep(8 * len(data) / self._bits_per_s)
                if self.alive:
                    self.bytes += len(data)
                    target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
