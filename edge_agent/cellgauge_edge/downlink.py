"""What the cloud sends down: the capacity, the learnt cell and the owner's amendments. And how long to wait for it."""

import logging
import math

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Amendments, Capacity, CycleSummary, LearntCell

KINDS = ("amendments", "cell", "capacity")
"""The topics that the cloud sends down, in the order in which they are applied."""
LINGER_S = 2.0
"""A cloud that has been silent for this long has no more to send."""
LEARNING_S = 20.0
"""The longer wait for a cloud that has acknowledged a cycle and has still to learn from it."""

log = logging.getLogger(__name__)


class Downlink:
    """Holds the cloud's newest message of each kind, and applies it to the gauge and the alert monitor."""

    def __init__(self, pack_id: str, gauge: Gauge, monitor: AlertMonitor, backlog: bool) -> None:
        """`backlog` is whether cycles of an earlier run are still to be sent."""
        self._id, self._gauge, self._monitor = pack_id, gauge, monitor
        self._offered: dict[str, Amendments | Capacity | LearntCell] = {}
        self._capacity: Capacity | None = None
        self.amendments = Amendments()
        self._sent_until_s, self._answered_until_s = math.inf if backlog else -math.inf, -math.inf
        self.capacity_revision = 0

    def stamped(self, summary: CycleSummary) -> CycleSummary:
        """The summary with the newest revisions known here, so that a cloud that lost its store can issue newer."""
        self._sent_until_s = summary.end_s
        revisions = {"capacity_revision": self.capacity_revision, "cell_revision": self._gauge.offered_revision}
        return summary.model_copy(update=revisions)

    def receive(self, kind: str, payload: bytes) -> None:
        """Decode a message of one of `KINDS`, and hold it for `apply`."""
        if kind == "amendments":
            self._offered[kind] = Amendments.decode(payload)
            return
        self._offered[kind] = message = LearntCell.decode(payload) if kind == "cell" else Capacity.decode(payload)
        if message.time_s is not None:
            self._answered_until_s = message.time_s

    def apply(self, has_estimated: bool) -> bool:
        """Use what has been received, or log why not. Returns whether there is a change to save.

        `has_estimated` is whether any sample has been estimated. If none has, a replacement leaves nothing to forget.
        """
        before = self.capacity_revision, self._gauge.offered_revision, self.amendments
        for kind in (kind for kind in KINDS if kind in self._offered):
            message = self._offered.pop(kind)
            try:
                if isinstance(message, Amendments):
                    self._amend(message, has_estimated)
                elif isinstance(message, Capacity):
                    self._apply_capacity(message)
                else:
                    self._adopt(message)
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, str(error).rstrip("."))
        return before != (self.capacity_revision, self._gauge.offered_revision, self.amendments)

    @property
    def patience_s(self) -> float:
        """The silence after which nothing more is expected from the cloud."""
        behind = self._gauge.spec.is_learnable and self._answered_until_s < self._sent_until_s
        return LEARNING_S if behind else LINGER_S

    def _amend(self, new: Amendments, has_estimated: bool) -> None:
        """Retained messages come in any order, so a capacity that came first and still holds is applied again."""
        old, self.amendments = self.amendments, new
        if has_estimated and new.replaced_at not in (None, old.replaced_at):
            self._gauge.forget_battery(new.void_cell_revision)
            self._monitor.start_afresh()
            log.info("%s: its battery or some of its cells are new, so estimation starts afresh.", self._id)
        elif new.void_capacity_revision > old.void_capacity_revision:
            self._gauge.forget_capacity()
        else:
            return
        held, self._capacity = self._capacity, None
        self.capacity_revision = max(new.void_capacity_revision, self.capacity_revision - 1)
        if held:
            self._apply_capacity(held)

    def _apply_capacity(self, capacity: Capacity) -> None:
        if capacity.revision > self.capacity_revision:
            self._gauge.apply(capacity.cells)
            self._monitor.update_capacity(capacity.cells)
            self._capacity = capacity
            self.capacity_revision, mean_ah = capacity.revision, self._gauge.capacity_ah.mean()
            log.info("%s: capacity revision %d applied: %.4g Ah a cell.", self._id, capacity.revision, mean_ah)

    def _adopt(self, learnt: LearntCell) -> None:
        if learnt.revision > max(self._gauge.offered_revision, self.amendments.void_cell_revision):
            self._gauge.adopt(learnt)
            log.info("%s: learnt cell %d is in use.", self._id, learnt.revision)
