"""The MQTT client, over paho. It reconnects, resubscribes, sets the last will and logs its callbacks' errors."""

import logging
import secrets
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cellgauge.errors import CellgaugeError
from cellgauge.messages import Message, Status
from cellgauge_service.logins import given_password_file
from cellgauge_service.process import Complaints, first_line
from cellgauge_service.settings import OnBroker

KEEPALIVE_S = 15
"""The MQTT keep-alive. A broker drops a client that is silent for 1.5 times as long."""

Delivered = Callable[[], bool]
"""A function that tells whether a sent message has reached the broker yet."""

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Received:
    """One message from the broker."""

    topic: str
    payload: bytes
    retained: bool


@dataclass(frozen=True)
class Broker:
    """A broker's URL, with the login and the certificate authority to use there."""

    url: str = field(repr=False)
    user: str = ""
    password_file: Path | None = None
    ca_file: Path | None = None

    @classmethod
    def of(cls, settings: OnBroker, user: str) -> Self:
        """The broker that the settings name, with the login of `user`.

        The password comes from the URL, else the configured file, else systemd's credential, else the data folder.
        """
        password_file = settings.mqtt_password_file or given_password_file(settings.data_dir, user)
        return cls(settings.mqtt_url, user, password_file, settings.mqtt_ca_file)

    @property
    def has_login(self) -> bool:
        """Whether there is a password file, or a user in the URL."""
        return bool(self.password_file or urlsplit(self.url).username)

    def secure(self, client: paho.Client) -> None:
        """Give a client the login and, for an `mqtts` URL, TLS."""
        url = urlsplit(self.url)
        try:
            if url.password or (url.username and not self.password_file):
                client.username_pw_set(unquote(url.username or ""), unquote(url.password or ""))
            elif self.password_file:  # it may hold the whole line that `enrol` printed
                password = self.password_file.read_text("utf-8-sig", "replace").strip().removeprefix(f"{self.user}:")
                client.username_pw_set(unquote(url.username or self.user), password)
            if url.scheme == "mqtts":
                client.tls_set_context(ssl.create_default_context(cafile=self.ca_file))
        except OSError as error:
            raise CellgaugeError(f"{error.filename or self.ca_file}: cannot be used: {error.strerror}.") from None


class Link:
    """A connection to a broker that keeps itself up.

    Sessions are clean, so nothing relies on the broker to keep a message: see docs/mqtt.md.
    """

    def __init__(
        self,
        broker: Broker,
        name: str,
        subscriptions: Mapping[str, int],
        on_message: Callable[[Received], None],
        status_topic: str | None = None,
        keepalive_s: int = KEEPALIVE_S,
    ) -> None:
        """`subscriptions` gives each topic's QoS. `on_message` runs on the network thread, and must not block."""
        self._url, self._name, self._status_topic = urlsplit(broker.url), name, status_topic
        self._subscriptions, self._on_message = subscriptions, on_message
        self._keepalive_s, self.has_login = keepalive_s, broker.has_login
        self._port = self._url.port or (8883 if self._url.scheme == "mqtts" else 1883)
        self._up, self._closing, self._complain = threading.Event(), False, Complaints(log)
        self.connections = 0
        """The number of connections made. When it rises, the caller should publish its retained messages again."""
        client_id = f"cellgauge-{name}-{secrets.token_hex(8)}"  # whoever knows it can end the connection
        client = self._client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv311)
        broker.secure(client)
        if status_topic:
            client.will_set(status_topic, Status(status="offline").encode(), qos=1, retain=True)
        client.reconnect_delay_set(1, 4)
        client.on_socket_open = lambda _, __, opened: opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[attr-defined]
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        client.on_connect_fail = self._failed
        client.on_disconnect = lambda *_: self._lost("was lost")

    @property
    def up(self) -> bool:
        """Whether the link is connected and subscribed."""
        return self._up.is_set()

    @property
    def place(self) -> str:
        """The broker's `host:port`, without the login, for messages."""
        return f"{self._url.hostname}:{self._port}"

    def start(self) -> None:
        """Start connecting on a background thread, and return at once."""
        self._client.connect_async(self._url.hostname or "", self._port, self._keepalive_s)
        self._client.loop_start()

    def wait(self, timeout_s: float) -> bool:
        """Wait up to `timeout_s` for the link to be up, and return whether it is."""
        return self._up.wait(timeout_s)

    def publish(self, topic: str, message: Message | bytes, qos: int = 0, retain: bool = False) -> bool:
        """Publish a message, and return whether the client accepted it.

        While the link is down the message is dropped: paho would queue it without limit, and send it stale.
        """
        return self.send(topic, message, qos, retain) is not None

    def send(self, topic: str, message: Message | bytes, qos: int = 1, retain: bool = False) -> Delivered | None:
        """As `publish`, but return a check of delivery, or None if the message was dropped."""
        payload = message if isinstance(message, bytes) else message.encode()
        sent = self._client.publish(topic, payload, qos, retain) if self.up else None
        return sent.is_published if sent and sent.rc == paho.MQTT_ERR_SUCCESS else None

    def retain(self, messages: Mapping[str, Message | None]) -> bool:
        """Publish retained messages by topic, in order, and return whether the broker has them all.

        A message of None clears its topic.
        """
        payloads = {name: each.encode() if each else b"" for name, each in messages.items()}
        sent = [self._client.publish(name, payload, 1, True) for name, payload in payloads.items() if self.up]
        if len(sent) < len(messages) or any(each.rc != paho.MQTT_ERR_SUCCESS for each in sent):
            return False
        if sent:
            sent[-1].wait_for_publish(3)
        return all(each.is_published() for each in sent)

    def close(self) -> None:
        """Publish `offline` if there is a status topic, disconnect, and stop the network thread."""
        self._closing = True
        if self.up and self._status_topic:
            sent = self._client.publish(self._status_topic, Status(status="offline").encode(), qos=1, retain=True)
            if sent.rc == paho.MQTT_ERR_SUCCESS:
                sent.wait_for_publish(2)
        self._up.clear()
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            cure = "" if self.has_login else " No login was given: see docs/security.md."
            self._complain("%s: the broker refused the connection: %s.%s", self._name, reason, cure)
            return
        if self._status_topic:
            client.publish(self._status_topic, Status(status="online").encode(), qos=1, retain=True)
        client.subscribe(list(self._subscriptions.items()))

    def _subscribed(self, client: paho.Client, _: Any, mid: int, reasons: list[Any], properties: Any) -> None:
        if refused := [name for name, reason in zip(self._subscriptions, reasons, strict=False) if reason.is_failure]:
            self._complain("%s: the broker refused a subscription to %s.", self._name, ", ".join(refused))
            return
        self.connections += 1
        self._up.set()
        log.info("%s: connected to the broker at %s.", self._name, self.place)

    def _received(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        try:
            self._on_message(Received(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception as error:  # it would end paho's thread, and leave the client looking connected
            self._complain("%s: a message could not be handled: %s", self._name, first_line(error))

    def _failed(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and does not pass it
        distrusted = isinstance(error, ssl.SSLCertVerificationError)
        self._lost(f"is not trusted: {getattr(error, 'verify_message', '')}" if distrusted else "cannot be reached")

    def _lost(self, how: str) -> None:
        self._up.clear()
        if not self._closing:
            self._complain("%s: the broker at %s %s; retrying.", self._name, self.place, how)
