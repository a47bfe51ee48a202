"""The SOH worker: from stored cycles and capacity tests to capacity revisions.

The store is its queue. One transaction holds a pack, marks its next cycle as processed and saves what that changed. So
a cycle counts exactly once however a process ends, and replicas share the work by passing over the packs that are held.
"""

import logging
import threading
import time

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.tracker import Evidence, Tracker
from cellgauge.messages import Capacity, topic
from cellgauge_cloud import metrics
from cellgauge_cloud.registry import ActiveModels
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import cycles, packs, work
from cellgauge_store.database import AnyRow, Store, Unavailable

IDLE_S, RETRY_S = 0.2, 1.0

log = logging.getLogger(__name__)


class SohWorker:
    def __init__(self, store: Store, link: Link, wake: threading.Event) -> None:
        self._store, self._link, self._wake = store, link, wake
        self._models, self._complain = ActiveModels(), Complaints(log)
        self._connections, self._oldest_at = 0, time.time()
        metrics.SOH_LAG.set_function(lambda: max(time.time() - self._oldest_at, 0))

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._wake.clear()
            try:
                with self._store.reading() as connection:
                    pack_ids, oldest_at = work.waiting(connection)
                self._oldest_at = oldest_at or np.inf
                taken = [self._take_next(pack_id) for pack_id in pack_ids if not stop.is_set()]
                if not (self._announce() or any(taken)):
                    self._wake.wait(IDLE_S)
            except Exception as error:
                self._complain("SOH is not being updated; retrying: %s", first_line(error))
                stop.wait(RETRY_S)

    def _announce(self) -> bool:
        """Publish the capacities that are owed. Their packs are held meanwhile, so no newer one can overtake."""
        if not self._link.up:
            return False
        if (connections := self._link.connections) != self._connections:  # the broker may have lost what it retained
            with self._store.writing() as connection:
                work.owe_all(connection)
            self._connections = connections
        with self._store.reading() as connection:
            if not work.any_owed(connection):
                return False
        with self._store.writing() as connection:
            owed = work.take_owed(connection)
            messages = {topic(pack.id, "capacity"): Capacity.model_validate(pack.capacity) for pack in owed}
            if sent := bool(owed) and self._link.retain(messages):
                work.settle_owed(connection, [pack.id for pack in owed])
        return sent

    def _take_next(self, pack_id: str) -> bool:
        with self._store.writing() as connection:
            if (pack := work.take(connection, pack_id)) is None:
                return False
            cycle, test = work.next_of(connection, pack_id)
            try:
                with connection.begin_nested():
                    note = self._take_cycle(connection, pack, cycle) if cycle else _take_test(connection, pack, test)
            except Unavailable:
                raise
            except Exception as error:  # it would fail again, and hold up all that follow it
                note = f"set aside: {first_line(error)}".replace("\0", "")
                log.error("%s: a %s could not be used for SOH, and was %s", pack_id, "cycle" if cycle else "test", note)
                cycles.refuse(connection, pack_id, note, b"")
                metrics.SET_ASIDE.inc()
            work.finish(connection, cycle, test, note)
        return True

    def _take_cycle(self, connection: Connection, pack: AnyRow, cycle: AnyRow) -> str:
        summary = cycles.decode(cycle.summary)
        model, cells = self._models.serving(connection, summary.cell_type), summary.cell_count
        same_cells = pack.cells == cells and abs(pack.rated_ah / summary.rated_ah - 1) < 0.1
        tracker = (
            Tracker.from_stored(pack.tracker, pack.rated_ah)
            if pack.tracker and same_cells
            else Tracker.new(cells, summary.rated_ah)
        )
        with metrics.INFERENCE.time():
            evidence = tracker.take_cycle(summary, model)
        packs.save_tracker(connection, pack.id, tracker, summary.cell_type, summary.rated_ah)
        _issue(connection, pack, tracker, summary.rated_ah, evidence, summary.capacity_revision)
        return "; ".join(evidence.notes)


def _take_test(connection: Connection, pack: AnyRow, test: AnyRow | None) -> str:
    if test and len(test.capacity_ah) == pack.cells:
        tracker = (
            Tracker.from_stored(pack.tracker, pack.rated_ah) if pack.tracker else Tracker.new(pack.cells, pack.rated_ah)
        )
        evidence = tracker.take_test(np.array(test.capacity_ah, float), test.std_ah)
        packs.save_tracker(connection, pack.id, tracker, pack.cell_type, pack.rated_ah)
        _issue(connection, pack, tracker, pack.rated_ah, evidence, 0)
    return ""


def _issue(
    connection: Connection, pack: AnyRow, tracker: Tracker, rated_ah: float, evidence: Evidence, edge_revision: int
) -> None:
    if evidence.sources:
        capacity = Capacity(
            revision=max(pack.capacity["revision"] if pack.capacity else 0, edge_revision) + 1,
            time_s=tracker.time_s,
            model_version=evidence.model_version,
            sources=evidence.sources,
            cells=tracker.capacity(),
        )
        packs.issue(connection, pack.id, capacity)
