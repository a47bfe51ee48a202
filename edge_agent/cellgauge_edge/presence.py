"""Noticing a second agent with this pack's id. The one that started later gives way, so that two packs do not mix."""

import logging
import math
import secrets
import time

from cellgauge.messages import Presence, Status, topic
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints

ANSWER_S = 0.6
"""How long after connecting an agent waits for a rival to answer."""
REPEAT_S = 2.0
"""How often an agent that has a rival publishes its presence."""
FORGET_S = 7.0
"""A rival that has been silent for this long is taken as gone."""
ALONE_S = 60.0
"""How often an agent with no rival publishes its presence. It repeats its status as often, in case one was lost."""
ECHOES = 4
"""An agent hears its own presence. If it hears none of this many, the broker is dropping what it publishes."""

log = logging.getLogger(__name__)


class DuplicateGuard:
    """Publishes the agent's presence and status, and listens for a rival: another agent with the same pack id."""

    def __init__(self, pack_id: str, link: Link) -> None:
        self._pack_id, self._link = pack_id, link
        self._own = Presence(agent=f"{time.time_ns():020}-{secrets.token_hex(4)}")
        self._rivals: dict[str, float] = {}
        self._connected_s, self._due_s, self._status_due_s = math.inf, math.inf, math.inf
        self._is_echoed, self._presences_sent, self._complain = False, 0, Complaints(log)

    @property
    def gives_way(self) -> bool:
        """Whether a rival started earlier than this agent."""
        return any(rival < self._own.agent for rival in self._rivals)

    def is_settled(self, now_s: float) -> bool:
        """Whether this agent may speak for the pack: rivals have had time to answer, and none is older."""
        return not self.gives_way and now_s - self._connected_s > ANSWER_S

    @property
    def faults(self) -> dict[str, str]:
        """The fault `duplicate-agent` with its message, while there is a rival."""
        if not self._rivals:
            return {}
        what = "This one keeps its cycles to itself" if self.gives_way else "This one goes on"
        return {"duplicate-agent": f"Another agent has the id {self._pack_id}. {what}. Give each pack its own id."}

    def reconnected(self, now_s: float) -> None:
        """Publish the presence at once, and wait for rivals again."""
        self._connected_s, self._due_s, self._status_due_s = now_s, now_s, min(self._status_due_s, now_s + ALONE_S)
        self._is_echoed, self._presences_sent = False, 0

    def on_presence(self, presence: Presence, now_s: float) -> None:
        """Note a presence, which is this agent's own echo or a rival's. A new rival is answered at once."""
        self._is_echoed = True
        if presence.agent != self._own.agent and len(self._rivals) < 100:
            self._due_s = self._due_s if presence.agent in self._rivals else now_s
            self._rivals[presence.agent] = now_s

    def on_status(self, status: Status, now_s: float) -> None:
        """Answer `offline`: a rival's will, or an earlier run's, must not leave the pack looking offline."""
        if status.status == "offline":
            self._status_due_s = now_s

    def keep_up(self, now_s: float) -> None:
        """Forget silent rivals, and publish the presence and the status if they are due."""
        self._rivals = {rival: heard_s for rival, heard_s in self._rivals.items() if now_s - heard_s < FORGET_S}
        if now_s >= self._due_s and self._link.publish(topic(self._pack_id, "presence"), self._own):
            is_unsure = not self._is_echoed and self._presences_sent < ECHOES
            self._due_s = now_s + (REPEAT_S if self._rivals or is_unsure else ALONE_S)
            if not (self._is_echoed or is_unsure):
                self._complain_of_the_broker()
            self._presences_sent += 1
        if now_s >= self._status_due_s:
            self._link.publish(topic(self._pack_id, "status"), Status(status="online"), qos=1, retain=True)
            self._status_due_s = now_s + ALONE_S

    def _complain_of_the_broker(self) -> None:
        """Mosquitto lets a client in and acknowledges its messages, though its ACL denies them all."""
        cause = "Its login must be named as the pack is" if self._link.has_login else "It has no login"
        self._complain(
            "%s: the broker at %s does not pass on what this agent publishes. %s: make one with `cellgauge enrol %s`,"
            " and give it as mqtt_password_file.",
            *(self._pack_id, self._link.place, cause, self._pack_id),
        )
