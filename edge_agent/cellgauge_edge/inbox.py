"""Handing each message from the broker to the part of the agent that it is for."""

import logging
import queue

from cellgauge.errors import CellgaugeError
from cellgauge.messages import Acks, Presence, Status
from cellgauge_edge.downlink import KINDS
from cellgauge_edge.presence import DuplicateGuard
from cellgauge_edge.saving import Parts, Saver
from cellgauge_edge.state import Latest
from cellgauge_service.link import Received

CLOUD_KINDS = ("acks", *KINDS)
"""The topics on which the cloud speaks."""
SUBSCRIBED_KINDS = (*CLOUD_KINDS, "status", "presence")
"""All the topics of its pack to which an agent subscribes."""

log = logging.getLogger(__name__)


class Inbox:
    """Handles, in the agent's own thread, the messages that the link's thread has put into `received`."""

    def __init__(
        self, pack_id: str, received: queue.Queue[Received], parts: Parts, saver: Saver, guard: DuplicateGuard,
        latest: Latest,
    ) -> None:  # fmt: skip
        self._id, self._received, self._parts = pack_id, received, parts
        self._saver, self._guard, self._latest = saver, guard, latest
        self.cloud_heard_s = 0.0
        """When the cloud last spoke, on the monotonic clock."""

    def drain(self, now_s: float) -> None:
        """Handle every waiting message. One that cannot be read is logged and ignored."""
        while not self._received.empty():
            message = self._received.get()
            if not message.payload:  # it only clears a retained message
                continue
            kind = message.topic.rpartition("/")[2]
            try:
                self._dispatch(kind, message.payload, now_s)
                self.apply_downlink(now_s)
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, error)

    def apply_downlink(self, now_s: float) -> None:
        """Apply what the cloud has sent, unless it may be meant for another pack that has this id."""
        if self._guard.is_settled(now_s) and self._parts.downlink.apply(self._saver.newest is not None):
            self._latest.state_is_new = True
            self._saver.changed(0)

    def _dispatch(self, kind: str, payload: bytes, now_s: float) -> None:
        if kind == "presence":
            self._guard.on_presence(Presence.decode(payload), now_s)
        elif kind == "status":
            self._guard.on_status(Status.decode(payload), now_s)
        elif kind == "acks":
            self._parts.outbox.on_acks(acks := Acks.decode(payload), now_s)
            self._parts.history.on_acks(acks)
        elif not self._parts.own:
            self._parts.downlink.receive(kind, payload)
        if kind in CLOUD_KINDS:
            self.cloud_heard_s = now_s
