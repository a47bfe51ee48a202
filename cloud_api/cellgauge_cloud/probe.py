"""Whether the broker carries the cloud's messages. Being connected does not show it: a denied publish is acked too."""

import math
import secrets
import threading
import time

from cellgauge_service.link import Link

EVERY_S = 2.0
"""Seconds between probes while they come back."""
PATIENCE_S = 10.0
"""Seconds without an echo after which the broker counts as failing."""


class Probe:
    """Publishes to a private topic, and listens for the echo."""

    def __init__(self) -> None:
        self.topic, self._heard_s = f"cellgauge/v1/cloud/{secrets.token_hex(8)}", -math.inf

    @property
    def echoed(self) -> bool:
        """Whether a probe came back within the last PATIENCE_S."""
        return time.monotonic() - self._heard_s < PATIENCE_S

    def hear(self) -> None:
        """Record that a probe came back."""
        self._heard_s = time.monotonic()

    def run(self, link: Link, stop: threading.Event) -> None:
        """Publish probes until `stop` is set, ten a second while there is no echo."""
        while not stop.wait(EVERY_S if self.echoed else 0.1):
            link.publish(self.topic, b"{}")
