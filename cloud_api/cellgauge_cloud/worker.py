"""The SOH worker: from stored cycles and capacity tests to capacity revisions.

The store is its queue. One transaction marks a cycle as processed and saves what it changed, so a cycle counts
exactly once however the process ends.
"""

import logging
import threading

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.tracker import Evidence, Tracker
from cellgauge.messages import Capacity, topic
from cellgauge_cloud.registry import ActiveModels
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import cycles, packs
from cellgauge_store.database import AnyRow, Store, Unavailable

BATCH = 50
IDLE_S = 1.0

log = logging.getLogger(__name__)


class SohWorker:
    def __init__(self, store: Store, link: Link, wake: threading.Event) -> None:
        self._store, self._link, self._wake = store, link, wake
        self._models, self._complain = ActiveModels(), Complaints(log)
        self._published_on = 0
        """The connection on which every pack's newest capacity was last published."""

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.clear()
            try:
                self._republish()
                if self._work():
                    continue
            except Exception as error:
                self._published_on = 0  # a commit may have gone through unannounced
                self._complain("SOH is not being updated; retrying: %s", first_line(error))
            self._wake.wait(IDLE_S)

    def _republish(self) -> None:
        """A broker that was restarted may have lost its retained messages."""
        connection_number = self._link.connections
        if self._link.up and self._published_on != connection_number:
            with self._store.reading() as connection:
                rows = packs.listed(connection)
            self._published_on = connection_number
            for pack in rows:
                self._publish(pack.id, Capacity.model_validate(pack.capacity) if pack.capacity else None)

    def _publish(self, pack_id: str, capacity: Capacity | None) -> None:
        if capacity:
            self._link.publish(topic(pack_id, "capacity"), capacity, qos=1, retain=True)

    def _work(self) -> bool:
        """Returns whether there was any."""
        with self._store.reading() as connection:
            waiting, tests = cycles.unprocessed(connection, BATCH), packs.unprocessed_tests(connection)
        for cycle in waiting:
            try:
                self._publish(cycle.pack_id, self._take_cycle(cycle))
            except Unavailable:
                raise
            except Exception as error:  # it would fail again, and hold up every later cycle
                log.error(
                    "%s: a cycle could not be used for SOH, and is set aside: %s", cycle.pack_id, first_line(error)
                )
                with self._store.writing() as connection:
                    cycles.claim(connection, cycle.id, f"set aside: {first_line(error)}")
        for test in tests:
            if len(waiting) < BATCH or test.after_cycle_id <= waiting[-1].id:
                self._publish(test.pack_id, self._take_test(test))
        return bool(waiting or tests)

    def _take_cycle(self, cycle: AnyRow) -> Capacity | None:
        summary = cycles.decode(cycle.summary)
        with self._store.reading() as connection:
            model = self._models.serving(connection, summary.cell_type)
        with self._store.writing() as connection:
            pack, cells = packs.take(connection, cycle.pack_id), summary.cell_count
            same_cells = pack.cells == cells and abs(pack.rated_ah / summary.rated_ah - 1) < 0.1
            tracker = Tracker.model_validate(pack.tracker) if pack.tracker and same_cells else Tracker.new(cells)
            evidence = tracker.take_cycle(summary, model)
            if not cycles.claim(connection, cycle.id, "; ".join(evidence.notes)):
                return None
            packs.save_tracker(connection, pack.id, tracker, summary.cell_type, summary.rated_ah)
            return _issue(connection, pack, tracker, summary.rated_ah, evidence, summary.capacity_revision)

    def _take_test(self, test: AnyRow) -> Capacity | None:
        with self._store.writing() as connection:
            pack = packs.take(connection, test.pack_id)
            if not packs.claim_test(connection, test.id) or len(test.capacity_ah) != pack.cells:
                return None
            tracker = Tracker.model_validate(pack.tracker) if pack.tracker else Tracker.new(pack.cells)
            soh = np.array(test.capacity_ah, float) / pack.rated_ah
            evidence = tracker.take_test(soh, np.full(pack.cells, test.std_ah / pack.rated_ah))
            packs.save_tracker(connection, pack.id, tracker, pack.cell_type, pack.rated_ah)
            return _issue(connection, pack, tracker, pack.rated_ah, evidence, 0)


def _issue(
    connection: Connection, pack: AnyRow, tracker: Tracker, rated_ah: float, evidence: Evidence, edge_revision: int
) -> Capacity | None:
    if not evidence.sources:
        return None
    capacity = Capacity(
        revision=max(pack.capacity["revision"] if pack.capacity else 0, edge_revision) + 1,
        time_s=tracker.time_s,
        model_version=evidence.model_version,
        sources=evidence.sources,
        cells=tracker.capacity(rated_ah),
    )
    packs.issue(connection, pack.id, capacity)
    return capacity
