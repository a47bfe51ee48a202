"""The alert `low-soh`. It follows the capacity in force, so a withdrawn test or a new battery clears it."""

import logging
import threading
import time

from cellgauge.alerts.low_soh import LOW_SOH, judge_soh
from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.messages import topic
from cellgauge_cloud import own_alerts
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import alerts, capacities
from cellgauge_store.database import AnyRow, Store

LOOK_S = 1.0
"""The shortest interval between two checks of the fleet, in seconds."""
SHARE_OF_TIME = 0.005
"""The fraction of a core that the checks aim to stay below."""
AT_ONCE = 500
"""Packs judged in one transaction."""

log = logging.getLogger(__name__)


class LowSohMonitor:
    """Raises `low-soh` on packs whose SOH is below the fraction `min_soh`, and publishes each change on `link`."""

    def __init__(self, store: Store, link: Link, min_soh: float) -> None:
        self._store, self._link, self._min_soh = store, link, min_soh
        self._judged: dict[str, tuple[object, ...]] = {}

    def run(self, stop: threading.Event) -> None:
        """Check the fleet every 1 to 30 s until `stop` is set, retrying after any error."""
        complain, pause_s = Complaints(log), LOOK_S
        while not stop.wait(pause_s):
            began_s = time.thread_time()
            try:
                self.look()
            except Exception as error:
                complain("Cannot tell which packs are worn; retrying: %s", first_line(error))
            pause_s = min(max(LOOK_S, (time.thread_time() - began_s) / SHARE_OF_TIME), 30.0)

    def look(self) -> None:
        """Judge the packs whose capacity, rating or alerts have changed since the last look."""
        with self._store.reading() as connection:
            versions = capacities.versions(connection)
            mismatched, worn = alerts.packs_with(connection, MISMATCH), alerts.packs_with(connection, LOW_SOH)
        for pack_id in (mismatched | worn) & versions.keys():
            versions[pack_id] += (pack_id in mismatched, pack_id in worn)
        changed = [pack_id for pack_id, version in versions.items() if self._judged.get(pack_id) != version]
        for first in range(0, len(changed), AT_ONCE):
            self._judge(changed[first : first + AT_ONCE], mismatched)
        self._judged = versions

    def _judge(self, pack_ids: list[str], mismatched: set[str]) -> None:
        with self._store.reading() as connection:
            rows, raised = (
                capacities.in_force(connection, pack_ids),
                alerts.raised_by_the_cloud(connection, LOW_SOH, pack_ids),
            )
        # While the readings do not fit the settings, SOH is withheld: the rating may be what is wrong.
        verdicts = {row.id: None if row.id in mismatched else self._verdict(row, row.id in raised) for row in rows}
        if turned := {key: message for key, message in verdicts.items() if bool(message) != (key in raised)}:
            with self._store.writing() as connection:
                changes = own_alerts.record(connection, LOW_SOH, turned)
            for pack_id, alert in changes.items():
                self._link.publish(topic(pack_id, "alerts"), alert, qos=1)

    def _verdict(self, pack: AnyRow, active: bool) -> str | None:
        if not (pack.capacity and pack.rated_ah):
            return None
        capacity_ah, std_ah = (pack.capacity["cells"][name] for name in ("capacity_ah", "capacity_std_ah"))
        if pack_std_ah := pack.capacity.get("pack_std_ah"):
            capacity_ah, std_ah = [*capacity_ah, min(capacity_ah)], [*std_ah, pack_std_ah]
        return judge_soh(capacity_ah, std_ah, pack.rated_ah, self._min_soh, active)
