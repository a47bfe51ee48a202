"""Whether the broker carries the cloud's messages. Being connected does not show it: a denied publish is acked too."""

import math
import secrets
import threading
import time

from cellgauge_service.link import Link

EVERY_S, PATIENCE_S = 2.0, 10.0


class Probe:
    def __init__(self) -> None:
        self.topic, self._heard_s = f"cellgauge/v1/cloud/{secrets.token_hex(8)}", -math.inf

    @property
    def echoed(self) -> bool:
        return time.monotonic() - self._heard_s < PATIENCE_S

    def hear(self) -> None:
        self._heard_s = time.monotonic()

    def run(self, link: Link, stop: threading.Event) -> None:
        while not stop.wait(EVERY_S if self.echoed else 0.1):
            link.publish(self.topic, b"{}")
