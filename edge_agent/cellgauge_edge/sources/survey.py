"""Listening to a whole broker, to find the batteries on it."""

import math
import re
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from cellgauge.errors import CellgaugeError
from cellgauge_edge.sources import check
from cellgauge_edge.sources.feed import Feed, Update
from cellgauge_edge.sources.live import Listener
from cellgauge_edge.sources.mqtt import named_below
from cellgauge_edge.sources.payloads import values_in
from cellgauge_edge.sources.presets import MARKS, PRESETS
from cellgauge_edge.sources.roles import CURRENT, POWER, Roles, name_pattern
from cellgauge_edge.sources.sensing import sensed_in
from cellgauge_edge.sources.settings import MqttSettings
from cellgauge_service.link import Broker, Link, Received

MOST_VALUES = 300_000
"""A survey ends after this many values."""
MOST_PORTALS = 10
"""The most Victron devices that are asked to publish."""
MOST_ROOTS = 100
"""The most topics that are examined for a battery that has no preset."""
LONGEST_TOPIC = 500
"""A topic of more characters is ignored."""
_OURS = "cellgauge/v1/"
_VENUS = re.compile(r"N/(\w+)(/.*)?")


@dataclass(frozen=True)
class Heard:
    """One message of a survey. `time_s` is the Unix time of its arrival."""

    time_s: float
    topic: str
    values: dict[str, float | str]
    retained: bool


@dataclass(frozen=True)
class Battery:
    """A battery that was found under the topic `root`."""

    root: str
    preset: str | None
    """None where its names say what they are."""


class _Replay(Feed):
    def __init__(self, updates: list[Update], describe: str) -> None:
        super().__init__()
        self._updates, self.describe = updates, describe

    def poll(self, seconds: float) -> list[Update] | None:
        updates, self._updates = self._updates, []
        return updates or None

    def close(self) -> None:
        pass


class Survey:
    """What a broker carried for some seconds."""

    def __init__(self, messages: list[Heard], place: str) -> None:
        self.messages, self.place = messages, place
        self._fresh: dict[str, dict[str, float | str]] = {}
        for message in (message for message in messages if not message.retained):
            self._fresh.setdefault(message.topic, {}).update(message.values)

    def batteries(self) -> list[Battery]:
        """The batteries that a preset or their own names show, sorted by root."""
        found = [Battery(root, preset) for preset in PRESETS for root in self._roots_of(preset)]
        # The deepest root goes first, so that a battery is not found again in each of the levels above it.
        for root in sorted(self._roots_with_a_load(), key=len, reverse=True)[:MOST_ROOTS]:
            overlaps = any(_is_below(each.root, root) or _is_below(root, each.root) for each in found)
            if not overlaps and self._has_cells(root):
                found.append(Battery(root, None))
        return sorted(found, key=lambda battery: battery.root)

    def replay(self, root: str) -> Feed:
        """A feed of what an agent on `root` would have had."""
        heard = (each for each in self.messages if not each.retained and _is_below(each.topic, root))
        updates = [Update(each.time_s, named_below(root, each.topic, each.values)) for each in heard]
        return _Replay(updates, f"{root or '#'!r} at {self.place}")

    def rating(self, settings: MqttSettings) -> tuple[str, float] | None:
        """The name and value, in Ah, of the whole pack's rating, if the BMS publishes it. It may be retained."""
        if not (name := MARKS.get(str(settings.preset).lower(), {}).get("rating")):
            return None
        pattern = name_pattern(name)
        for message in (each for each in reversed(self.messages) if _is_below(each.topic, settings.root)):
            for name, value in named_below(settings.root, message.topic, message.values).items():
                if pattern.fullmatch(name) and isinstance(value, float) and 0 < value < 1e6:
                    return name, value
        return None

    def _roots_of(self, preset: str) -> set[str]:
        """Those with the gateway's current, and with its cells or its string's voltage."""
        names, shape = PRESETS[preset]["map"], MARKS[preset].get("root", ".+")

        def roots_with(*roles: str) -> set[str]:
            given = [
                each for role in roles for each in ([names[role]] if isinstance(names[role], str) else names[role])
            ]
            roots = set[str]()
            for pattern, depth in ((name_pattern(name), name.count("/") + 1) for name in given):
                for topic, values in self._fresh.items():
                    root = "/".join(topic.split("/")[:-depth])
                    if root not in roots and any(map(pattern.fullmatch, named_below(root, topic, values))):
                        roots.add(root)
            return roots

        return {root for root in roots_with("current") & roots_with("cells", "voltage") if re.fullmatch(shape, root)}

    def _roots_with_a_load(self) -> set[str]:
        """Each topic that names a current or a power, and the two levels above it."""
        roots = set[str]()
        for topic, values in self._fresh.items():
            levels, roles = topic.split("/"), Roles(MqttSettings(kind="mqtt"), _Replay([], ""))
            roles.readings(Update(math.nan, {key or levels[-1]: value for key, value in values.items()}))
            if roles.owners.keys() & {CURRENT, POWER}:
                roots.update("/".join(levels[: len(levels) - up]) for up in range(min(3, len(levels))))
        return {root for root in roots if root and not root.endswith("/")}

    def _has_cells(self, root: str) -> bool:
        """A current and one voltage are not enough: every smart plug has those."""
        listener = Listener(self.replay(root), MqttSettings(kind="mqtt", root=root))
        frames = check.listen(listener, math.inf, threading.Event())
        return sensed_in(frames, series=0) in ("cells", "extremes") and bool(
            listener.roles.owners.keys() & {CURRENT, POWER}
        )


def survey(broker: Broker, root: str, seconds: float, stop: threading.Event) -> Survey:
    """Listen under `root`, or to the whole broker, for `seconds`.

    Nothing is sent but Victron's keepalive, without which such a device does not publish.
    """
    messages, portals, count = list[Heard](), set[str](), 0

    def wake(topic: str) -> None:
        is_new = (venus := _VENUS.fullmatch(topic)) and venus[1] not in portals and len(portals) < MOST_PORTALS
        if venus and is_new and link.publish(f"R/{venus[1]}/keepalive", b""):
            portals.add(venus[1])

    def on_message(message: Received) -> None:
        nonlocal count
        is_ours = message.topic.startswith(_OURS)
        is_discovery = message.retained and message.topic.endswith("/config")
        if is_ours or is_discovery or len(message.topic) > LONGEST_TOPIC or count > MOST_VALUES:
            return
        wake(message.topic)
        with suppress(CellgaugeError):
            messages.append(Heard(time.time(), message.topic, values_in(message.payload), message.retained))
            count += len(messages[-1].values) + 1

    link = Link(broker, "bms", {f"{root}/#" if root else "#": 0}, on_message)
    with closing(link):
        link.start()
        if not link.wait(min(max(seconds, 5), 15)):
            raise CellgaugeError(
                f"There is no connection to the broker at {link.place}."
                " Check --mqtt-url, which takes a login as in mqtt://user:password@host:1883."
            )
        wake(root)
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s and count <= MOST_VALUES and not stop.wait(0.05):
            pass
    return Survey(messages, link.place)


def _is_below(topic: str, root: str) -> bool:
    return not root or topic == root or topic.startswith(f"{root}/")
