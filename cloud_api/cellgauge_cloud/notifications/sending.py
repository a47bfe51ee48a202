"""One Apprise URL, and sending to it.

Apprise and the libraries under it log URLs, headers and servers' replies, even as warnings. None of that reaches our
log. It is only searched for the cause of a failure, which is then put in fixed words.
"""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from cellgauge.errors import CellgaugeError
from cellgauge_cloud.notifications.wording import Notification

_CAPTURED_LOGGERS = ("apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib", "slixmpp")
_CAUSES = {
    r"error=([1-5]\d\d)": "its server answered {}",
    r"Exception: \((53[045]), ": "its server refused the login with {}",
    r"\(([45]\d\d), b?['\"]": "its server answered {}",
    r"CERTIFICATE_VERIFY_FAILED": "its server's certificate is not trusted",
    r"\[SSL|SSLError|STARTTLS": "TLS could not be started",
    r"Connection refused": "the connection was refused",
    r"timed out": "its server did not answer in time",
    r"NameResolution|Name or service|name resolution|nodename": "its host was not found",
    r"(?i)connection": "its server could not be reached",
}
_EXAMPLES = "such as ntfys://host/topic, mailtos://user:password@host or json://host/path"


class _LogCapture(logging.Handler):
    """Keeps what is logged on a thread that is listening, and drops the rest."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.local()

    def emit(self, record: logging.LogRecord) -> None:
        lines = getattr(self._thread, "lines", None)
        if lines is not None and (record.levelno >= logging.WARNING or "Exception" in str(record.msg)[:30]):
            lines.append(record.getMessage())

    @contextmanager
    def listening(self) -> Iterator[list[str]]:
        for logger in map(logging.getLogger, _CAPTURED_LOGGERS):
            logger.propagate = False
            logger.addHandler(self)
        logging.getLogger("apprise").setLevel(logging.DEBUG)  # where it gives a socket's error
        self._thread.lines = lines = list[str]()
        try:
            yield lines
        finally:
            self._thread.lines = None


_LOG_CAPTURE = _LogCapture()


class Service:
    """The Apprise service of one URL. An unusable URL raises a `CellgaugeError` that does not repeat it."""

    def __init__(self, url: str) -> None:
        from apprise import Apprise, AppriseAsset  # slow to load, and needless without an address

        asset = AppriseAsset(app_id="cellgauge", app_desc="cellgauge", app_url="", image_url_mask="", image_url_logo="")
        with _LOG_CAPTURE.listening() as lines:
            try:
                plugin = Apprise.instantiate(url, asset)
            except Exception:
                plugin = None
        if plugin is None:
            raise CellgaugeError(f"{_why_unusable(url, lines)}. It is not shown, because it may hold a secret.")
        self._plugin, self.name = plugin, str(plugin.service_name)[:60]

    def send(self, notification: Notification) -> str | None:
        """Send a message, blocking up to the URL's own time-outs. Returns why it failed, or None."""
        from apprise import NotifyFormat, NotifyType, OverflowMode

        # Apprise's default leaves a long text to the server, which would refuse it at every try.
        overflow = OverflowMode.SPLIT if self._plugin.overflow_mode == OverflowMode.SPLIT else OverflowMode.TRUNCATE
        with _LOG_CAPTURE.listening() as lines:
            try:
                sent = self._plugin.notify(
                    title=notification.title,
                    body=notification.body,
                    notify_type=NotifyType(notification.kind),
                    body_format=NotifyFormat.TEXT,  # so Apprise escapes it for a service that takes HTML or Markdown
                    overflow=overflow,
                )
            except Exception as error:
                return f"Apprise failed with {type(error).__name__}"
        return None if sent else _cause("\n".join(lines))


def _why_unusable(url: str, lines: list[str]) -> str:
    if not re.match(r"[A-Za-z0-9]+://", url):
        return f"must be an Apprise URL, {_EXAMPLES}"
    if any("disabled on this system" in line for line in lines):
        return "its service needs a library that is not installed"
    if url.lower().startswith(("http://", "https://")):
        return "is a web address of no service that Apprise knows. For a webhook, begin with json:// or jsons://"
    if any(line.startswith("Unparseable URL") for line in lines):
        return f"its scheme is not one of Apprise's, {_EXAMPLES}"
    return "a part that its service needs, such as the host or the token, is missing or malformed"


def _cause(logged: str) -> str:
    for pattern, words in _CAUSES.items():
        if found := re.search(pattern, logged):
            return words.format(*found.groups())
    return "the service did not take the message"
