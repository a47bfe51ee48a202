"""What the cloud sends down, the capacity and the learnt cell, and how long an agent that has ended waits for them."""

import logging
import math

from cellgauge.alerts.watch import Watch
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Capacity, CycleSummary, LearntCell

KINDS: dict[str, type[Capacity | LearntCell]] = {"cell": LearntCell, "capacity": Capacity}
LINGER_S, LEARNING_S = 2.0, 20.0
"""A cloud that is silent for so long has no more to send. It acks a cycle at once, and learns from it later."""

log = logging.getLogger(__name__)


class Downlink:
    def __init__(self, pack_id: str, gauge: Gauge, watch: Watch, backlog: bool) -> None:
        """`backlog` is whether cycles of an earlier run are still to be sent."""
        self._id, self._gauge, self._watch = pack_id, gauge, watch
        self._offered: dict[str, Capacity | LearntCell] = {}
        self._sent_until_s, self._answered_until_s = math.inf if backlog else -math.inf, -math.inf
        self.capacity_revision = 0

    def stamped(self, summary: CycleSummary) -> CycleSummary:
        """With the newest revisions known here, so that a cloud that has lost its store can issue newer ones."""
        self._sent_until_s = summary.end_s
        revisions = {"capacity_revision": self.capacity_revision, "cell_revision": self._gauge.offered_revision}
        return summary.model_copy(update=revisions)

    def receive(self, kind: str, payload: bytes) -> None:
        self._offered[kind] = message = KINDS[kind].decode(payload)
        if message.time_s is not None:
            self._answered_until_s = message.time_s

    def apply(self) -> bool:
        """Use what has been received, or log why not. Returns whether the gauge has changed."""
        before = self.capacity_revision, self._gauge.offered_revision
        while self._offered:
            kind, message = self._offered.popitem()
            try:
                if isinstance(message, Capacity):
                    self._apply_capacity(message)
                else:
                    self._adopt(message)
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, str(error).rstrip("."))
        return before != (self.capacity_revision, self._gauge.offered_revision)

    @property
    def patience_s(self) -> float:
        """The silence after which nothing more is expected."""
        behind = self._gauge.spec.is_learnable and self._answered_until_s < self._sent_until_s
        return LEARNING_S if behind else LINGER_S

    def _apply_capacity(self, capacity: Capacity) -> None:
        if capacity.revision > self.capacity_revision:
            self._gauge.apply(capacity.cells)
            self._watch.take_capacity(capacity.cells)
            self.capacity_revision, mean_ah = capacity.revision, self._gauge.capacity_ah.mean()
            log.info("%s: capacity revision %d applied: %.4g Ah a cell.", self._id, capacity.revision, mean_ah)

    def _adopt(self, learnt: LearntCell) -> None:
        if learnt.revision > self._gauge.offered_revision:
            self._gauge.adopt(learnt)
            log.info("%s: learnt cell %d is in use.", self._id, learnt.revision)
