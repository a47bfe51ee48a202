"""The `offline` alert, which no agent can raise itself. Every ingest replica checks, and the first records it."""

import logging
import threading
import time
from collections.abc import Callable

from cellgauge.messages import topic
from cellgauge_cloud import own_alerts
from cellgauge_cloud.live import SILENT_S, LiveStates
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import alerts, packs
from cellgauge_store.database import Store

LOOK_S = 1.0
"""The shortest interval between two checks of the fleet, in seconds."""
SHARE_OF_TIME = 0.02
"""The largest fraction of a core that the checks may use."""
AT_ONCE = 1000
"""Alerts recorded in one transaction."""
MESSAGE = "Its agent is not connected, so its figures are old."

log = logging.getLogger(__name__)


class OfflineMonitor:
    """Raises and clears each pack's `offline` alert. `hears` says whether this replica receives from the broker."""

    def __init__(
        self, store: Store, live: LiveStates, link: Link, hears: Callable[[], bool], patience_s: float
    ) -> None:
        """A pack must be away for `patience_s` before the alert is raised, and back as long before it is cleared."""
        self._store, self._live, self._link, self._hears, self._patience_s = store, live, link, hears, patience_s
        self._since_s: dict[str, tuple[bool | None, float]] = {}
        """For each pack whose alert disagrees with its status: that status, and since when (monotonic)."""

    def run(self, stop: threading.Event) -> None:
        """Check the fleet repeatedly until `stop` is set, retrying after any error."""
        complain, pause_s = Complaints(log), LOOK_S
        while not stop.wait(pause_s):
            began_s = time.thread_time()
            try:
                due = self._look(time.monotonic())
                # Only the looking is rationed. Packs that fail together are recorded together, and so told together.
                pause_s = max(LOOK_S, (time.thread_time() - began_s) / SHARE_OF_TIME)
                for first in range(0, len(due), AT_ONCE):
                    self._record(dict(due[first : first + AT_ONCE]))
                    if stop.wait(0.1):  # SQLite's other writers get their turn
                        return
            except Exception as error:
                self._since_s.clear()
                complain("Cannot tell which packs are offline; retrying: %s", first_line(error))

    def _look(self, now_s: float) -> list[tuple[str, str | None]]:
        """The packs whose alert is to be raised, with its message, or to be cleared."""
        if not self._hears():  # then every pack is silent, through no fault of its own
            self._since_s.clear()
            return []
        with self._store.reading() as connection:
            pack_ids, away = packs.ids(connection), alerts.packs_with(connection, alerts.OFFLINE)
        before, self._since_s, due = self._since_s, {}, []
        for pack_id, online in zip(pack_ids, self._live.online(pack_ids), strict=True):
            if bool(online) == (pack_id in away):
                was, since_s = before.get(pack_id, (online, now_s))
                self._since_s[pack_id] = online, (since_s := since_s if was == online else now_s)
                if now_s - since_s >= (max(self._patience_s, SILENT_S) if online is None else self._patience_s):
                    due.append((pack_id, None if online else MESSAGE))
        return due

    def _record(self, verdicts: dict[str, str | None]) -> None:
        with self._store.writing() as connection:
            changes = own_alerts.record(connection, alerts.OFFLINE, verdicts)
        for pack_id, alert in changes.items():
            self._link.publish(topic(pack_id, "alerts"), alert, qos=1)
