"""Serving the application over HTTP and, given a certificate, also over HTTPS."""

import asyncio
import socket
import threading
from contextlib import ExitStack

import uvicorn
from fastapi import FastAPI

from cellgauge.errors import CellgaugeError
from cellgauge_service.process import first_line, listen
from cellgauge_service.settings import CloudSettings


class Listeners:
    """The HTTP and HTTPS servers. Their ports are bound at once, so that one in use is reported early."""

    def __init__(self, settings: CloudSettings, stack: ExitStack) -> None:
        self._settings, self._servers = settings, list[tuple[uvicorn.Server, socket.socket]]()
        self._plain = stack.enter_context(listen(settings.http_host, settings.http_port, "--http-port"))
        self._secure: socket.socket | None = None
        if settings.tls_cert_file:
            self._secure = stack.enter_context(listen(settings.http_host, settings.https_port, "CELLGAUGE_HTTPS_PORT"))

    def attach(self, app: FastAPI) -> None:
        """Set the application to serve. Raises `CellgaugeError` if the TLS certificate cannot be used."""
        self._add(app, self._plain)
        if self._secure:
            certificate, key = self._settings.tls_cert_file, self._settings.tls_key_file
            try:
                self._add(app, self._secure, str(certificate), str(key) if key else None)
            except OSError as error:
                raise CellgaugeError(
                    f"{certificate}: cannot be used with its key for TLS: {first_line(error)}"
                ) from None

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set. Both servers share one event loop, because streams share its locks."""

        async def serve() -> None:
            serving = asyncio.gather(*(server.serve([listener]) for server, listener in self._servers))
            while not (stop.is_set() or serving.done()):
                await asyncio.sleep(0.1)
            for server, _ in self._servers:
                server.should_exit = True
            await serving

        asyncio.run(serve())

    def _add(
        self, app: FastAPI, listener: socket.socket, certificate: str | None = None, key: str | None = None
    ) -> None:
        config = uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=3,
            ssl_certfile=certificate,
            ssl_keyfile=key,
        )
        config.load()
        self._servers.append((uvicorn.Server(config), listener))
