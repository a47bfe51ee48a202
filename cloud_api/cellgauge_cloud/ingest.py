"""Taking in what agents publish. A summary is acked only after its commit, and storing it twice changes nothing."""

import contextlib
import json
import logging
import queue
import re
import threading
import time
from collections.abc import Callable
from functools import partial

import redis

from cellgauge.errors import CellgaugeError
from cellgauge.messages import (
    KEY_PATTERN,
    MAX_MESSAGE_BYTES,
    PACK_ID_PATTERN,
    Acks,
    CycleSummary,
    Message,
    Refusal,
    State,
    Status,
    topic,
)
from cellgauge_cloud.live import LiveStates
from cellgauge_service.link import Received
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import cycles, packs
from cellgauge_store.database import Store

SUBSCRIPTIONS = {topic("+", "state"): 0, topic("+", "status"): 1, topic("+", "cycles"): 1}
BACKLOG = 2000
"""Beyond so many waiting for the database, a summary is dropped unacked, and its agent sends it again."""

log = logging.getLogger(__name__)


class Ingest:
    def __init__(
        self, store: Store, live: LiveStates, publish: Callable[[str, Message], object], on_stored: Callable[[], None]
    ) -> None:
        self._store, self._live, self._publish, self._on_stored = store, live, publish, on_stored
        self._writes: queue.Queue[Callable[[], None]] = queue.Queue(BACKLOG)
        self._registered: set[str] = set()
        self._complain = Complaints(log)

    def receive(self, message: Received) -> None:
        """On the network thread. Whatever needs the database is left to `run`."""
        pack_id, kind = message.topic.split("/")[-2:]
        if not message.payload and kind != "cycles":  # it only clears a retained message
            return
        try:
            if not re.fullmatch(PACK_ID_PATTERN, pack_id):
                raise CellgaugeError("a pack's id must be 1 to 64 letters, digits, - and _")
            if kind == "cycles":
                self._writes.put_nowait(partial(self._store_cycle, pack_id, message.payload))
            elif kind == "status":
                self._live.put_status(pack_id, Status.decode(message.payload).status == "online")
            else:
                state = State.decode(message.payload)
                if pack_id not in self._registered and self._writes.qsize() < BACKLOG / 2:
                    self._writes.put_nowait(partial(self._register, pack_id, state))
                self._live.put_state(pack_id, message.payload, None if message.retained else time.time())
        except CellgaugeError as error:
            self._complain(f"A {kind} message on %r was ignored: %s.", message.topic[:150], error)
        except queue.Full:
            self._complain("The database is not keeping up. Agents will send their summaries again.")
        except redis.RedisError as error:
            self._complain("Redis cannot be reached, so live state is not kept: %s", first_line(error))

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self._writes.get(timeout=0.2)()
            except queue.Empty:
                continue
            except Exception as error:  # nothing was acked, so the agent still has it
                self._complain("Cannot store a message, and will take it when it comes again: %s", first_line(error))

    def _register(self, pack_id: str, state: State) -> None:
        if pack_id not in self._registered:
            with self._store.writing() as connection:
                packs.register(connection, pack_id, state.cell_type, state.rated_ah, len(state.cells.soc))
            self._registered.add(pack_id)

    def _store_cycle(self, pack_id: str, payload: bytes) -> None:
        try:
            summary = CycleSummary.decode(payload)
        except CellgaugeError as error:
            reason = str(error).replace("\0", "")
            log.warning("%s: a cycle summary was refused: %s.", pack_id, reason)
            with self._store.writing() as connection:
                cycles.refuse(connection, pack_id, reason, payload)
            self._publish(topic(pack_id, "acks"), Acks(refused=[Refusal(key=_key_of(payload), reason=reason)]))
            return
        with self._store.writing() as connection:
            cycles.add(connection, pack_id, summary, payload)
        self._publish(topic(pack_id, "acks"), Acks(committed=[summary.key]))
        self._on_stored()


def _key_of(payload: bytes) -> str | None:
    """The key of a summary that is otherwise unusable, so that its agent can stop sending it."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        key = json.loads(payload[: 4 * MAX_MESSAGE_BYTES])["key"]
        return key if re.fullmatch(KEY_PATTERN, key) else None
    return None
