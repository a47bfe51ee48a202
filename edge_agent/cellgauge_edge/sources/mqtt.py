"""A BMS or its gateway on MQTT."""

import math
import queue
import re
import time
from collections.abc import Callable, Mapping

from cellgauge.errors import CellgaugeError
from cellgauge.messages import ROOT
from cellgauge_edge.sources.feed import MOST_WAITING, Feed, Update, drained
from cellgauge_edge.sources.payloads import values_in
from cellgauge_edge.sources.roles import name_pattern
from cellgauge_edge.sources.settings import MqttSettings
from cellgauge_service.link import Broker, Link, Received

KEEPALIVE_S = 30.0
"""How often a Victron device is asked to go on publishing."""
QUIET_S = 10.0
"""After this long with no current or cell voltage, a Victron device is asked for all its values."""
MOST_TOPICS = 5000
"""The most topics whose names are remembered, so that an empty payload can withdraw their values."""


class MqttFeed(Feed):
    """An MQTT feed. Values are named by their topic below the root, and in JSON by `#` and their key."""

    def __init__(self, settings: MqttSettings, url: str, clock: Callable[[], float] = time.time) -> None:
        super().__init__()
        self._root, self._clock = settings.root, clock
        self._waiting: queue.Queue[Update] = queue.Queue(MOST_WAITING)
        self._names: dict[str, list[str]] = {}
        topics = [f"{self._root}/#"] if self._root else {_filter(n) for each in settings.map.values() for n in each}
        self._link = Link(Broker(url, ca_file=settings.ca_file), "bms", dict.fromkeys(topics, 0), self._on_message)
        self.describe = f"{', '.join(sorted(topics))[:200]} at {self._link.place}"
        self._keepalive = f"R/{(self._root.split('/') * 2)[1]}/keepalive" if settings.keepalive else None
        self._wanted = [name_pattern(name) for role in ("current", "cells") for name in settings.map.get(role, [])]
        self._connections, self._asked_s, self._heard_s = 0, 0.0, 0.0
        self._link.start()

    def poll(self, seconds: float) -> list[Update]:
        """The messages that have come. It also sends Victron's keepalive when that is due."""
        if self._keepalive and self._link.up:
            self._keep_alive(self._keepalive)
        return drained(self._waiting)

    def now_s(self) -> float:
        """The Unix time, or NaN while messages still wait."""
        return self._clock() if self._waiting.empty() else math.nan

    def trouble(self) -> str | None:
        """That the broker is not connected, if it is not."""
        return None if self._link.up else f"there is no connection to the broker at {self._link.place}"

    def close(self) -> None:
        """Leave the broker."""
        self._link.close()

    def _keep_alive(self, topic: str) -> None:
        """Victron publishes only changes, and only while asked to. An empty request has it send everything again.

        That is needed when the current and the cells are quiet, whatever counters of its own go on ticking.
        """
        now_s = self._clock()
        afresh = self._connections != self._link.connections or now_s - max(self._heard_s, self._asked_s) > QUIET_S
        if afresh or not 0 <= now_s - self._asked_s < KEEPALIVE_S:
            self._link.publish(topic, b"" if afresh else b'{"keepalive-options":["suppress-republish"]}')
            self._connections, self._asked_s = self._link.connections, now_s

    def _on_message(self, message: Received) -> None:
        if message.topic.startswith(ROOT):
            return
        if message.retained:
            self.ignore("retained, and so of unknown age")
            return
        topic, now_s = message.topic, self._clock()
        try:
            values = named_below(self._root, topic, values_in(message.payload))
        except CellgaugeError as error:
            self.ignore(str(error))
            return
        if not message.payload:
            values = dict.fromkeys(self._names.get(topic, values), math.nan)
        elif topic in self._names or len(self._names) < MOST_TOPICS:
            self._names[topic] = list(values)
        if self._keepalive and any(wanted.fullmatch(name) for name in values for wanted in self._wanted):
            self._heard_s = now_s
        try:
            self._waiting.put_nowait(Update(now_s, values))
        except queue.Full:
            self.ignore("more than the agent could take")


def named_below(root: str, topic: str, values: Mapping[str, float | str]) -> dict[str, float | str]:
    """A message's values, named by the topic below `root`, and then `#` and the key if there is one."""
    below = topic.removeprefix(root).removeprefix("/" * bool(root))
    return {f"{below}#{key}" if key else below: value for key, value in values.items()}


def _filter(name: str) -> str:
    return "/".join("+" if re.search(r"[*+]|\{n\}", level) else level for level in name.partition("#")[0].split("/"))
