"""Storing agents' alerts. The `alerts` topic gives each change, and the `state` topic repairs any that was missed."""

import logging
import threading
import time
from collections import deque
from typing import NamedTuple

from cellgauge.messages import Alert, State
from cellgauge_cloud.pace import RateLimiter
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import alerts, erasures, packs
from cellgauge_store.database import Store

CHANGES_PER_S = 1
"""Alert changes accepted each second from one pack, after a burst of 100 times as many."""
MOST_WAITING = 250_000
"""Changes queued from all packs while the database is unavailable."""
AT_ONCE = 100
"""Changes written in one transaction."""
FLUSH_S = 0.05
"""Seconds between writes."""

log = logging.getLogger(__name__)


class _Change(NamedTuple):
    """One raising or clearing, or a state's full list, that arrived at Unix time `at`."""

    pack_id: str
    told: Alert | list[Alert]
    at: float
    retained: bool


class AlertKeeper:
    """Queues alert changes from the network thread, and writes them to the store on its own thread."""

    def __init__(self, store: Store) -> None:
        self._store, self._limiter, self._complain = (
            store,
            RateLimiter(CHANGES_PER_S, 100 * CHANGES_PER_S),
            Complaints(log),
        )
        self._known: dict[str, list[Alert]] = {}
        self._waiting: deque[_Change] = deque()

    def on_alert(self, pack_id: str, alert: Alert) -> bool:
        """Queue a raising or a clearing. Returns False if a rate or queue limit dropped it."""
        if alerts.is_the_clouds(alert):
            return True
        self._known.pop(pack_id, None)  # its agent may restart, and never clear it
        return self._queue(pack_id, alert)

    def on_state(self, pack_id: str, state: State, retained: bool) -> None:
        """Queue a state's full list of active alerts, if it differs from the last one seen."""
        if state.alert_details != self._known.get(pack_id):
            active = [alert for alert in state.alert_details if alert.active and not alerts.is_the_clouds(alert)]
            if self._queue(pack_id, active, retained):
                self._known[pack_id] = state.alert_details

    def forget(self, pack_id: str) -> None:
        """Drop what is remembered of an erased pack's alerts."""
        self._known.pop(pack_id, None)

    def run(self, stop: threading.Event) -> None:
        """Write the queue to the store until `stop` is set, retrying after any error."""
        while not stop.wait(FLUSH_S):
            try:
                self._write()
            except Exception as error:
                self._complain("Cannot store alerts; retrying: %s", first_line(error))
                stop.wait(1)

    def _queue(self, pack_id: str, told: Alert | list[Alert], retained: bool = False) -> bool:
        if taken := len(self._waiting) < MOST_WAITING and self._limiter.allows(pack_id, time.monotonic()):
            self._waiting.append(_Change(pack_id, told, time.time(), retained))
        return taken

    def _write(self) -> None:
        """Write one batch. Changes leave the queue only after the commit."""
        if not (batch := [self._waiting[n] for n in range(min(len(self._waiting), AT_ONCE))]):
            return
        batch.sort(key=lambda each: each.pack_id)  # or two replicas could deadlock
        with self._store.writing() as connection:
            outdated = erasures.outdated(
                connection, [(each.pack_id, None if each.retained else each.at) for each in batch]
            )
            for (pack_id, told, at, _), is_outdated in zip(batch, outdated, strict=True):
                if is_outdated:
                    self.forget(pack_id)
                    continue
                if told:
                    packs.register(connection, pack_id)
                if isinstance(told, list):
                    alerts.settle(connection, pack_id, told, at)
                else:
                    alerts.note(connection, pack_id, told, at)
        for _ in batch:
            self._waiting.popleft()
