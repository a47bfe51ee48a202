"""Sending summaries until the cloud says that it has committed them. A broker's PUBACK is not taken for that."""

import logging

from cellgauge.errors import CellgaugeError
from cellgauge.messages import Acks, CycleSummary, topic
from cellgauge_edge.disk import Disk
from cellgauge_service.link import Link

WINDOW = 16
"""Summaries sent and not yet answered."""
FIRST_WAIT_S, LONGEST_WAIT_S = 3.0, 30.0

log = logging.getLogger(__name__)


class Outbox:
    def __init__(self, pack_id: str, disk: Disk, link: Link) -> None:
        self._pack_id, self._disk, self._link = pack_id, disk, link
        self._sent_at: dict[str, float] = {}
        self._wait_s = FIRST_WAIT_S
        disk.retry_refused()  # the cloud may have been upgraded since

    @property
    def empty(self) -> bool:
        return not self._disk.waiting(1)

    def send(self, now_s: float) -> None:
        """Send what is new. If the oldest has waited too long, send all again, so that they arrive in order."""
        if self._sent_at and now_s - min(self._sent_at.values()) > self._wait_s:
            self._sent_at.clear()
            self._wait_s = min(2 * self._wait_s, LONGEST_WAIT_S)
        for key in self._disk.waiting(WINDOW) if self._link.up else []:
            if key in self._sent_at:
                continue
            try:
                summary = CycleSummary.decode(self._disk.summary(key))
            except CellgaugeError as error:
                self._settle([], {key: f"it is damaged on disk: {error}"})
                continue
            if self._link.publish(topic(self._pack_id, "cycles"), summary, qos=1):
                self._sent_at[key] = now_s

    def reconnected(self) -> None:
        self._sent_at.clear()
        self._wait_s = FIRST_WAIT_S

    def take(self, acks: Acks) -> None:
        self._settle(acks.committed, {each.key: each.reason for each in acks.refused if each.key})
        self._wait_s = FIRST_WAIT_S

    def _settle(self, committed: list[str], refused: dict[str, str]) -> None:
        self._disk.settle(committed, refused)
        for key, reason in refused.items():
            log.warning("%s: cycle %s was refused, and stays in %s: %s", self._pack_id, key, self._disk.path, reason)
        for key in [*committed, *refused]:
            self._sent_at.pop(key, None)
