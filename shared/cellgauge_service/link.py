"""The one wrapper around paho. It reconnects, subscribes again, owns the last will and survives its callbacks."""

import logging
import secrets
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cellgauge.messages import Message, Status
from cellgauge_service.process import Complaints, first_line

KEEPALIVE_S = 15

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Received:
    topic: str
    payload: bytes
    retained: bool


class Link:
    """Sessions are clean. Nothing relies on the broker to keep a message: see docs/mqtt.md."""

    def __init__(
        self,
        url: str,
        name: str,
        subscriptions: Mapping[str, int],
        on_message: Callable[[Received], None],
        status_topic: str | None = None,
    ) -> None:
        """`subscriptions` gives each topic's QoS. `on_message` runs on the network thread, and must not block."""
        self._url, self._name, self._status_topic = urlsplit(url), name, status_topic
        self._subscriptions, self._on_message = subscriptions, on_message
        self._port = self._url.port or (8883 if self._url.scheme == "mqtts" else 1883)
        self._up, self._closing, self._complain = threading.Event(), False, Complaints(log)
        self.connections = 0
        """Rises with each connection, so that its owner can tell when to publish retained messages again."""
        # With a status, the id is fixed: a new connection then ends the old one before its will can come too late.
        client_id = f"cellgauge-{name}" + ("" if status_topic else f"-{secrets.token_hex(4)}")
        client = self._client = paho.Client(CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv311)
        if self._url.username:
            client.username_pw_set(unquote(self._url.username), unquote(self._url.password or ""))
        if self._url.scheme == "mqtts":
            client.tls_set()
        if status_topic:
            client.will_set(status_topic, Status(status="offline").encode(), qos=1, retain=True)
        client.reconnect_delay_set(1, 4)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        client.on_connect_fail = lambda *_: self._lost("cannot be reached")
        client.on_disconnect = lambda *_: self._lost("was lost")

    @property
    def up(self) -> bool:
        """Connected and subscribed."""
        return self._up.is_set()

    @property
    def place(self) -> str:
        return f"{self._url.hostname}:{self._port}"

    def start(self) -> None:
        self._client.connect_async(self._url.hostname or "", self._port, KEEPALIVE_S)
        self._client.loop_start()

    def wait(self, timeout_s: float) -> bool:
        return self._up.wait(timeout_s)

    def publish(self, topic: str, message: Message | bytes, qos: int = 0, retain: bool = False) -> bool:
        """Returns False while the link is down: paho would queue the message, without limit, and send it stale."""
        payload = message if isinstance(message, bytes) else message.encode()
        return self.up and self._client.publish(topic, payload, qos, retain).rc == paho.MQTT_ERR_SUCCESS

    def close(self) -> None:
        self._closing = True
        if self.up and self._status_topic:
            sent = self._client.publish(self._status_topic, Status(status="offline").encode(), qos=1, retain=True)
            if sent.rc == paho.MQTT_ERR_SUCCESS:
                sent.wait_for_publish(2)
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(self, client: paho.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._complain("%s: the broker refused the connection: %s.", self._name, reason)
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

    def _lost(self, how: str) -> None:
        self._up.clear()
        if not self._closing:
            self._complain("%s: the broker at %s %s; retrying.", self._name, self.place, how)
