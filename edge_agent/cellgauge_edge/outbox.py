"""Keeping summaries until the cloud says that it has committed them. A broker's PUBACK is not taken for that."""

import logging
import sqlite3
from collections.abc import Iterable
from itertools import islice

from cellgauge.errors import CellgaugeError
from cellgauge.messages import Acks, CycleSummary, topic
from cellgauge_edge.store import AgentStore, Snapshot
from cellgauge_edge.window import WINDOW, Window
from cellgauge_service.link import Link
from cellgauge_service.process import first_line

RETRY_S = 3.0
"""The wait before a failing disk is tried again."""
MOST_HELD = 200
"""The most summaries that are held in memory while the disk fails."""
EASED = 0.8
"""The share of its bound below which the outbox is no longer full."""

log = logging.getLogger(__name__)


class Outbox:
    """The summaries that wait for the cloud. While the disk fails, they are held in memory and sent from there."""

    def __init__(self, pack_id: str, store: AgentStore, link: Link, most_bytes: float, state_period_s: float) -> None:
        self._pack_id, self._store, self._link, self._most_bytes = pack_id, store, link, most_bytes
        self._held: dict[str, CycleSummary] = {}
        self._answered: dict[str, str | None] = {}
        """With the reason for a refusal, until the disk has been told."""
        self._window, self._stored, self._is_full, self._failure = Window(state_period_s), 0, False, ""
        self._due_s, self._retry_refused = 0.0, True  # the cloud may have been upgraded since
        self.dropped = 0
        """The number of summaries ever dropped for want of room."""
        self.tidy(0.0)

    @property
    def depth(self) -> int:
        """The number of summaries that wait for an answer."""
        return len(self._held) + max(self._stored - len(self._answered), 0)

    @property
    def unsaved(self) -> bool:
        """Whether a summary is only in memory, though the disk works."""
        return bool(self._held) and not self._failure

    @property
    def faults(self) -> dict[str, str]:
        """The messages of `disk-failing` and `outbox-full`, by name, where they hold."""
        found = {"disk-failing": f"The agent's file cannot be written: {self._failure}."} if self._failure else {}
        if self._is_full:
            found["outbox-full"] = "The outbox is full, so its oldest cycles are being lost. Reach the cloud."
        return found

    def add(self, summary: CycleSummary) -> None:
        """Hold a new summary in memory, until the next `save`."""
        self._held[summary.key] = summary
        if self._link.up and self.depth <= WINDOW:
            self._window.add_fresh(summary.key)
        if self._failure and len(self._held) > MOST_HELD:
            del self._held[next(iter(self._held))]
            self.dropped, self._is_full = self.dropped + 1, True

    def save(self, snapshot: Snapshot) -> bool:
        """Write the held summaries in one transaction with the agent's state. Returns whether the disk took them."""
        try:
            self._store.save(snapshot, self._held.values())
        except sqlite3.Error as error:
            self._failure = first_line(error)
            return False
        self._due_s = 0.0 if self._held or self._failure else self._due_s
        self._stored, self._held, self._failure = self._stored + len(self._held), {}, ""
        return True

    def write_journal(self, entries: Iterable[tuple[str, bytes]]) -> None:
        """Append to the journal, unless the disk fails: entries after one that is missing would be wrong."""
        try:
            if not self._failure:
                self._store.write_journal(entries)
        except sqlite3.Error as error:
            self._failure = first_line(error)

    def send(self, now_s: float) -> None:
        """Send the oldest summaries that the window allows."""
        if not (self._window.is_open(now_s) and self.depth):
            return
        try:
            stored = self._store.waiting(WINDOW + len(self._answered)) if self._stored else []
            waiting = list(islice((key for key in (*stored, *self._held) if key not in self._answered), WINDOW))
            for key in self._window.due(waiting, now_s):
                self._send(key, now_s)
        except sqlite3.Error as error:
            self._failure, self._stored, self._due_s = first_line(error), 0, now_s + RETRY_S

    def tidy(self, now_s: float) -> None:
        """Forget what has been answered, and keep to the bound."""
        if now_s < self._due_s:
            return
        try:
            if self._retry_refused:
                self._store.retry_refused()
            refused = {key: reason for key, reason in self._answered.items() if reason is not None}
            self._store.settle(self._answered.keys() - refused, refused)
            self._answered, self._retry_refused, self._due_s = {}, False, float("inf")
            dropped, self._stored, size = self._store.trim(self._most_bytes)
        except sqlite3.Error as error:
            self._failure, self._due_s = first_line(error), now_s + RETRY_S
            return
        self.dropped += dropped
        self._is_full = dropped > 0 or (self._is_full and size >= EASED * self._most_bytes)

    def reconnected(self) -> None:
        """Start sending afresh, because what was under way may be lost."""
        self._window.reconnected()

    def on_acks(self, acks: Acks, now_s: float) -> None:
        """Note which summaries the cloud has committed, and which it has refused."""
        answers = dict.fromkeys(acks.committed) | {each.key: each.reason for each in acks.refused if each.key}
        for key, refusal in answers.items():
            self._window.answered(key, now_s)
            self._settle(key, refusal)

    def _send(self, key: str, now_s: float) -> None:
        try:
            summary = self._held.get(key) or CycleSummary.decode(self._store.summary(key))
        except CellgaugeError as error:
            self._settle(key, f"it is damaged on disk: {error}")
            return
        if is_delivered := self._link.send(topic(self._pack_id, "cycles"), summary):
            self._window.sent(key, is_delivered, now_s)

    def _settle(self, key: str, refusal: str | None) -> None:
        if refusal is not None:
            log.warning("%s: cycle %s was refused, and stays in %s: %s", self._pack_id, key, self._store.path, refusal)
        if refusal is not None or not self._held.pop(key, None):
            self._answered[key] = refusal
            self._due_s = self._due_s if self._failure else 0.0
