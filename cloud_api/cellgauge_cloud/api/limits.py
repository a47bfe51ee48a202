"""Refusing a request that is too large or too frequent, before its body is read."""

import re
import time

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from cellgauge.messages import MAX_MESSAGE_BYTES
from cellgauge_cloud.pace import RateLimiter

_UPLOAD = re.compile(r"/api/v1/packs/[^/]+/imports")
"""The route that takes logs has a limit of its own, and reads nothing before it has checked that and the token."""


class Limits:
    """ASGI middleware that limits a body's size, and each client address to `per_s` requests a second."""

    def __init__(self, app: ASGIApp, per_s: float) -> None:
        self._app, self._per_s, self._limiter = app, per_s, RateLimiter(per_s, 10 * per_s)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer a refused request at once, and pass any other to the application."""
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, sender = dict(scope["headers"]), (scope.get("client") or [""])[0]
        if b"transfer-encoding" in headers:
            return JSONResponse({"detail": "Send the body with a Content-Length."}, 411)
        is_upload = scope["method"] == "POST" and _UPLOAD.fullmatch(scope["path"])
        if int(headers.get(b"content-length", 0)) > MAX_MESSAGE_BYTES and not is_upload:
            return JSONResponse({"detail": f"A body may have at most {MAX_MESSAGE_BYTES} bytes."}, 413)
        if scope["path"] not in ("/healthz", "/readyz") and not self._limiter.allows(sender, time.monotonic()):
            return JSONResponse(
                {"detail": f"Send at most {self._per_s:g} requests a second."}, 429, {"Retry-After": "1"}
            )
        return None
