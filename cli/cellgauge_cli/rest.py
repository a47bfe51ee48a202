"""A client of a running cloud's REST routes."""

import http.client
import json
import ssl
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any
from urllib.parse import urlencode, urlsplit

from cellgauge.errors import CellgaugeError
from cellgauge_service.process import first_line
from cellgauge_service.settings import ImportSettings

PATIENCE_S = 120
"""The timeout of a request's socket."""


class Unreachable(CellgaugeError):
    """The cloud did not answer, or is failing or busy. The same request may succeed later."""


class Cloud:
    """A client of one cloud. It follows no redirect and uses no proxy, so the token goes only to the given URL."""

    def __init__(self, settings: ImportSettings) -> None:
        self._parts, self._token = urlsplit(settings.cloud_url.rstrip("/")), _token(settings)
        self.url = self._parts._replace(netloc=self._parts.netloc.rpartition("@")[2]).geturl()
        try:
            self._tls = ssl.create_default_context(cafile=settings.cloud_ca_file)
        except OSError as error:
            raise CellgaugeError(f"{settings.cloud_ca_file}: cannot be used: {first_line(error)}.") from None

    def ask(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None = None,
        body: Iterable[bytes] = (),
        size: int = 0,
    ) -> Any:
        """Send a request to `path` under /api/v1, and return the JSON reply. `size` is the body's length in bytes.

        Raises `Unreachable` if a retry may succeed, and `CellgaugeError` otherwise.
        """
        host, port = self._parts.hostname or "", self._parts.port
        given = {name: value for name, value in (query or {}).items() if value is not None}
        target = f"{self._parts.path}/api/v1/{path}?{urlencode(given, True, errors='replace')}"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Length": str(size)}
        connection = (
            http.client.HTTPSConnection(host, port, timeout=PATIENCE_S, context=self._tls)
            if self._parts.scheme == "https"
            else http.client.HTTPConnection(host, port, timeout=PATIENCE_S)
        )
        try:
            with closing(connection):
                connection.request(method, target, body, headers | {"Content-Type": "application/octet-stream"})
                reply = connection.getresponse()
                return self._answer(reply.status, reply.read())
        except ssl.SSLCertVerificationError as error:
            raise CellgaugeError(f"{self.url}: {error.verify_message}. Check CELLGAUGE_CLOUD_CA_FILE.") from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or first_line(error)
            raise Unreachable(f"{self.url}: {cause}. Start the cloud, or give its address with --cloud-url.") from None

    def _answer(self, status: int, content: bytes) -> Any:
        try:
            answer = json.loads(content)
            if status < 300:
                return answer
            detail = str(answer["detail"])
        except (ValueError, TypeError, KeyError):
            detail = f"{self.url}: answered {status}, and not as a cloud does. Check --cloud-url."
        if status == 401:
            detail = f"{self.url}: refused the token. Give that cloud's --data-dir, or set CELLGAUGE_API_TOKEN."
        elif detail in ("Not Found", "Method Not Allowed"):
            detail = f"{self.url}: takes no imports. Check --cloud-url, or upgrade the cloud."
        raise (Unreachable if status >= 500 or status == 429 else CellgaugeError)(detail)


def _token(settings: ImportSettings) -> str:
    path = settings.data_dir / "api-token"
    try:
        token = (settings.api_token.get_secret_value() if settings.api_token else path.read_text("utf-8-sig")).strip()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "it is not text")
        raise CellgaugeError(f"{path}: {cause}. Give the cloud's --data-dir, or set CELLGAUGE_API_TOKEN.") from None
    if not (token.isascii() and token.isprintable()):
        raise CellgaugeError("The token has a character that no token has. Check CELLGAUGE_API_TOKEN.")
    return token
