"""Saving what is due, and then sending the cycles and the history that the cloud must acknowledge."""

from collections.abc import Callable
from dataclasses import dataclass

from cellgauge.messages import State
from cellgauge.signals.samples import Samples
from cellgauge_edge.estimating import Estimation
from cellgauge_edge.presence import DuplicateGuard
from cellgauge_edge.saving import SOON_S, Parts, Saver
from cellgauge_edge.state import Latest
from cellgauge_service.link import Link


@dataclass(frozen=True)
class Uplink:
    """Saves before it sends, so that a restarted agent knows of every cycle that the cloud was sent."""

    parts: Parts
    saver: Saver
    link: Link
    guard: DuplicateGuard
    estimation: Estimation
    latest: Latest
    state_at: Callable[[Samples], State]
    """Makes the `state` message for the newest sample."""

    def save_and_send(self, now_s: float, *, is_last: bool = False) -> None:
        """Add a point of history, save, send, and trim the outbox. `is_last` saves every change, due or not."""
        outbox, history, latest = self.parts.outbox, self.parts.history, self.latest
        if latest.sample and latest.point_is_new and history.is_due and not self.parts.own:
            with self.estimation.guarded():
                history.add(self.state_at(latest.sample))
            latest.point_is_new = False
        self.saver.save_what_is_due(now_s, is_last=is_last)
        if self.link.up and self.guard.is_settled(now_s):
            outbox.send(now_s)
            history.send(now_s)
        dropped = outbox.dropped
        outbox.tidy(now_s)
        if outbox.dropped != dropped:
            self.saver.changed(SOON_S)
        latest.state_is_new |= latest.published_counts != (outbox.depth, outbox.dropped)
