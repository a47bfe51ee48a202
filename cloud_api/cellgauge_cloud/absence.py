"""The alert that no agent can raise: that its pack is offline. Every ingest replica looks, and the first tells."""

import logging
import threading
import time
from collections.abc import Callable

from cellgauge.alerts.episodes import raising
from cellgauge.messages import Alert, topic
from cellgauge_cloud.live import SILENT_S, LiveStates
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import alerts, packs
from cellgauge_store.database import Store, lock

LOOK_S, SHARE_OF_TIME, AT_ONCE = 1.0, 0.02, 1000

log = logging.getLogger(__name__)


class Absences:
    def __init__(
        self, store: Store, live: LiveStates, link: Link, hears: Callable[[], bool], patience_s: float
    ) -> None:
        """A pack must be away for `patience_s` before the alert is raised, and back as long before it is cleared."""
        self._store, self._live, self._link, self._hears, self._patience_s = store, live, link, hears, patience_s
        self._since_s: dict[str, tuple[bool | None, float]] = {}

    def run(self, stop: threading.Event) -> None:
        complain, pause_s = Complaints(log), LOOK_S
        while not stop.wait(pause_s):
            began_s = time.thread_time()
            try:
                self._look(time.monotonic())
            except Exception as error:
                self._since_s.clear()
                complain("Cannot tell which packs are offline; retrying: %s", first_line(error))
            pause_s = max(LOOK_S, (time.thread_time() - began_s) / SHARE_OF_TIME)

    def _look(self, now_s: float) -> None:
        if not self._hears():  # then every pack is silent, through no fault of its own
            self._since_s.clear()
            return
        with self._store.reading() as connection:
            pack_ids, raised = packs.ids(connection), alerts.active(connection, name=alerts.OFFLINE)
        away, due = {row.pack_id for row in raised}, dict[str, bool]()
        for pack_id, online in zip(pack_ids, self._live.online(pack_ids), strict=True):
            was, since_s = self._since_s.get(pack_id, (online, now_s))
            self._since_s[pack_id] = online, (since_s := since_s if was == online else now_s)
            patience_s = max(self._patience_s, SILENT_S) if online is None else self._patience_s
            if bool(online) == (pack_id in away) and now_s - since_s >= patience_s and len(due) < AT_ONCE:
                due[pack_id] = bool(online)
        for pack_id, alert in self._record(due) if due else []:
            self._link.publish(topic(pack_id, "alerts"), alert, qos=1)

    def _record(self, online: dict[str, bool]) -> list[tuple[str, Alert]]:
        changes, now_at = [], round(time.time(), 3)
        with self._store.writing() as connection:
            lock(connection, "absences")
            raised = {row.pack_id: row for row in alerts.active(connection, list(online), alerts.OFFLINE)}
            for pack_id in (pack_id for pack_id in online if online[pack_id] == (pack_id in raised)):
                alert = raising(alerts.OFFLINE, now_at, "Its agent is not connected, so its figures are old.")
                if row := raised.get(pack_id):
                    alert = alert.model_copy(update={"id": row.key, "since_s": row.since_s, "active": False})
                alerts.note(connection, pack_id, alert, now_at)
                changes.append((pack_id, alert))
        return changes
