"""Receiving what agents publish. Summaries and history are acked after their commit, and storing is idempotent."""

import contextlib
import json
import logging
import queue
import re
import threading
import time
from collections.abc import Callable

from sqlalchemy.exc import DataError, IntegrityError

from cellgauge.errors import CellgaugeError
from cellgauge.messages import (
    KEY_PATTERN,
    MAX_MESSAGE_BYTES,
    PACK_ID_PATTERN,
    TOPICS,
    TRANSIT_S,
    Acks,
    Alert,
    CloudTime,
    CycleSummary,
    HistoryPoints,
    Message,
    Refusal,
    State,
    Status,
    Truth,
    topic,
)
from cellgauge_cloud import metrics, wrong_clock
from cellgauge_cloud.alerts import AlertKeeper
from cellgauge_cloud.pace import RateLimiter
from cellgauge_cloud.states import States
from cellgauge_service.link import Received
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import cycles, erasures
from cellgauge_store.database import Store

BACKLOG = 2000
"""Messages that may wait for the database. More are dropped unacked, and their agents send them again."""
BACKLOG_BYTES = 200_000_000
"""The same limit in bytes."""
BACKLOG_OF_PACK = 100
"""The same limit for the messages of one pack."""
STATES_PER_S = 50
"""Messages a second accepted from one pack, apart from acked ones. A burst may be ten times as many."""

ACKED = ("cycles", "history")
"""The kinds of message that are acked once stored."""
SHARED = ("state", "presence", "alerts", *ACKED)
"""The kinds of message that replicas divide between them."""
UNSHARED = ("status", "truth")
"""The kinds that every replica hears.

A shared subscription gets no retained status, and a truth must reach whichever replica gets its state.
"""

_PACK_ID = re.compile(PACK_ID_PATTERN)

log = logging.getLogger(__name__)


def subscriptions(share_group: str | None) -> dict[str, int]:
    """The MQTT topic filters of an ingest replica, each with its QoS."""
    shared = f"$share/{share_group}/" if share_group else ""
    return {shared * (kind in SHARED) + topic("+", kind): TOPICS[kind].qos for kind in SHARED + UNSHARED}


class Ingest:
    """Checks and routes agents' messages. It calls `on_stored` after each cycle is committed."""

    def __init__(
        self,
        store: Store,
        states: States,
        alerts: AlertKeeper,
        publish: Callable[[str, Message], object],
        on_stored: Callable[[], None],
    ) -> None:
        self._store, self._states, self._publish, self._on_stored = store, states, publish, on_stored
        self._alerts = alerts
        self._summaries: queue.SimpleQueue[tuple[str, str, bytes, float]] = queue.SimpleQueue()
        self._waiting: dict[str, int] = {}
        self._waiting_bytes, self._lock = 0, threading.Lock()
        self._limiter, self._complain = RateLimiter(STATES_PER_S, 10 * STATES_PER_S), Complaints(log)
        self._counts = {kind: metrics.MESSAGES.labels(kind) for kind in SHARED + UNSHARED}
        metrics.INGEST_BACKLOG.set_function(self._summaries.qsize)

    def receive(self, message: Received) -> None:
        """Handle one message on the network thread. Whatever needs a server is queued for other threads."""
        pack_id, kind = message.topic.split("/")[-2:]
        if not message.payload and kind != "cycles":  # it clears a retained message
            if kind == "status":
                self._forget(pack_id)
            return
        try:
            if not _PACK_ID.fullmatch(pack_id):
                raise CellgaugeError("a pack's id must be 1 to 64 letters, digits, - and _")
            if kind in ACKED:
                taken = self._queue(pack_id, kind, message.payload)
            elif not (
                taken := self._limiter.allows(f"{pack_id}/truth" if kind == "truth" else pack_id, time.monotonic())
            ):
                self._complain("%s sends over %d messages a second, and the rest are dropped.", pack_id, STATES_PER_S)
            else:
                taken = self._route(pack_id, kind, message)
            (self._counts[kind] if taken else metrics.REFUSED.labels(kind, "rate")).inc()
        except CellgaugeError as error:
            metrics.REFUSED.labels(kind, "invalid").inc()
            self._complain(f"A {kind} message on %r was ignored: %s.", message.topic[:150], error)

    def run(self, stop: threading.Event) -> None:
        """Store and ack queued summaries and history until `stop` is set."""
        while not stop.is_set():
            try:
                pack_id, kind, payload, arrived_s = self._summaries.get(timeout=0.2)
            except queue.Empty:
                continue
            arrived_at = time.time() - (time.monotonic() - arrived_s)
            try:
                if kind == "cycles":
                    self._publish(topic(pack_id, "acks"), self._store_cycle(pack_id, payload, arrived_at))
                    metrics.INGEST_LAG.observe(time.monotonic() - arrived_s)
                else:
                    self._store_history(pack_id, payload, arrived_at)
            except erasures.Erased:
                log.debug("%s: a %s message was dropped, because the pack has been erased.", pack_id, kind)
            except Exception as error:  # nothing was acked, so the agent still has it
                self._complain("Cannot store a message, and will take it when it comes again: %s", first_line(error))
            with self._lock:
                self._waiting_bytes -= len(payload)
                if left := self._waiting.pop(pack_id) - 1:
                    self._waiting[pack_id] = left

    def _forget(self, pack_id: str) -> None:
        """The cloud clears a pack's status when it erases the pack."""
        self._states.forget(pack_id)
        self._alerts.forget(pack_id)

    def _route(self, pack_id: str, kind: str, message: Received) -> bool:
        if kind == "alerts":
            return self._alerts.on_alert(pack_id, Alert.decode(message.payload))
        if kind == "state":
            self._states.on_state(pack_id, state := State.decode(message.payload), message.payload, message.retained)
            self._alerts.on_state(pack_id, state, message.retained)
        elif kind == "status":
            self._states.on_status(pack_id, Status.decode(message.payload).status == "online")
        elif kind == "truth":
            self._states.on_truth(pack_id, Truth.decode(message.payload))
        else:
            self._states.on_presence(pack_id)
        return True

    def _queue(self, pack_id: str, kind: str, payload: bytes) -> bool:
        with self._lock:
            count, size = self._waiting.get(pack_id, 0), self._waiting_bytes + len(payload)
            if count >= BACKLOG_OF_PACK or size > BACKLOG_BYTES or self._summaries.qsize() >= BACKLOG:
                self._complain("Summaries come faster than they are stored. %s will send its own again.", pack_id)
                return False
            self._waiting[pack_id], self._waiting_bytes = count + 1, size
        self._summaries.put((pack_id, kind, payload, time.monotonic()))
        return True

    def _store_history(self, pack_id: str, payload: bytes, arrived_at: float) -> None:
        try:
            points = HistoryPoints.decode(payload)
        except CellgaugeError as error:
            metrics.REFUSED.labels("history", "invalid").inc()
            self._complain("%s: a history message was ignored: %s.", pack_id, error)
            return
        if points.clock_error_s is None and abs(points.sent_at - arrived_at) > TRANSIT_S:
            acks = Acks(clock=CloudTime(key=points.key, at=round(time.time(), 1)))
        else:
            self._states.fill_in(pack_id, points, arrived_at)
            acks = Acks(history=[points.key])
        self._publish(topic(pack_id, "acks"), acks)

    def _store_cycle(self, pack_id: str, payload: bytes, arrived_at: float) -> Acks:
        alert = None
        try:
            summary = CycleSummary.decode(payload)
            with self._store.writing() as connection:
                erasures.check(connection, pack_id, arrived_at)
                if cycles.add(connection, pack_id, summary, payload):
                    alert = wrong_clock.on_stored(connection, pack_id, summary.key)
        except (CellgaugeError, DataError, IntegrityError) as error:
            reason = first_line(error).replace("\0", "")
            metrics.REFUSED.labels("cycles", "invalid").inc()
            self._complain("%s: a cycle summary was refused: %s.", pack_id, reason)
            with self._store.writing() as connection:
                erasures.check(connection, pack_id, arrived_at)
                is_covered = isinstance(error, cycles.TimeCovered)
                alert = wrong_clock.on_refused(connection, pack_id, payload) if is_covered else None
                cycles.refuse(connection, pack_id, reason, payload)
            acks = Acks(refused=[Refusal(key=_key_of(payload), reason=reason)])
        else:
            self._on_stored()
            acks = Acks(committed=[summary.key])
        if alert:
            self._publish(topic(pack_id, "alerts"), alert)
        return acks


def _key_of(payload: bytes) -> str | None:
    """The key of a summary that is otherwise unusable, so that its agent can stop sending it."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        key = json.loads(payload[: 4 * MAX_MESSAGE_BYTES])["key"]
        return key if re.fullmatch(KEY_PATTERN, key) else None
    return None
