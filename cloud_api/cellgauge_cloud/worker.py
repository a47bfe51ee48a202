"""The SOH worker: from each pack's stored record to its health and its learnt cell.

The store is its queue. It reads a pack's installation and the next entries of its record, works with no lock on either,
and saves the result in one transaction, unless the installation has changed meanwhile. So a cycle counts exactly once
however a process ends, and learning never holds up ingest. Replicas pass over the packs that another has claimed.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence
from itertools import takewhile

from sqlalchemy import Connection
from sqlalchemy.exc import NoResultFound

from cellgauge.health.installation import Installation
from cellgauge_cloud import metrics
from cellgauge_cloud.announcer import Announcer
from cellgauge_cloud.batch import Batch, place_of
from cellgauge_cloud.registry import ActiveModels
from cellgauge_service.link import Link
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import cycles, installations, packs, record, specs, work
from cellgauge_store.database import AnyRow, Store, Unavailable
from cellgauge_store.record import Entry

IDLE_S = 0.2
"""Seconds between polls of an empty queue."""
RETRY_S = 1.0
"""Seconds to wait after an error."""
AT_ONCE = 64
"""The most entries in one batch."""
REPLICA_SKEW_S = 0.5
"""Seconds that a new entry waits, because replicas store cycles in any order and a late one is costly."""

log = logging.getLogger(__name__)


class SohWorker:
    """Turns stored cycles and tests into capacities, and publishes them. Setting `wake` ends an idle wait."""

    def __init__(self, store: Store, link: Link, wake: threading.Event, has_replicas: bool) -> None:
        self._store, self._announcer, self._wake = store, Announcer(store, link), wake
        self._models, self._complain = ActiveModels(), Complaints(log)
        self._has_replicas, self._oldest_at = has_replicas, time.time()
        metrics.SOH_LAG.set_function(lambda: max(time.time() - self._oldest_at, 0))

    def run(self, stop: threading.Event) -> None:
        """Give each waiting pack one batch in turn, and publish the results, until `stop` is set."""
        while not stop.is_set():
            self._wake.clear()
            try:
                with self._store.reading() as connection:
                    pack_ids, oldest_at = work.waiting(connection)
                self._oldest_at = oldest_at or math.inf
                if self._has_replicas and oldest_at and (early_s := oldest_at + REPLICA_SKEW_S - time.time()) > 0:
                    stop.wait(min(early_s, REPLICA_SKEW_S))
                worked = [self._work_unless_erased(pack_id) for pack_id in pack_ids if not stop.is_set()]
                if not (self._announcer.announce() or any(worked)):
                    self._wake.wait(IDLE_S)
            except Exception as error:
                self._complain("SOH is not being updated; retrying: %s", first_line(error))
                stop.wait(RETRY_S)

    def _work_unless_erased(self, pack_id: str) -> bool:
        try:
            return self._work_on(pack_id)
        except NoResultFound:  # it has been erased meanwhile
            return False

    def _work_on(self, pack_id: str) -> bool:
        """One batch of a pack's record. Returns whether there was anything to do."""
        with self._store.reading() as connection:
            if not work.claim(connection, pack_id):
                return False
            row = installations.find(connection, pack_id)
            replaced = row.amendments and record.last_replacement(connection, pack_id)
            if replaced and record.has_late_entry(connection, pack_id, replaced):
                with self._store.writing() as writing:
                    packs.lock_pack(writing, pack_id)
                    if record.last_replacement(writing, pack_id) == replaced:
                        record.pass_over(writing, pack_id, replaced)
                return True
            if (place := place_of(row)) and record.has_late_entry(connection, pack_id, place):
                return self._recompute(row, "a cycle came late")
            entries = record.after(connection, pack_id, place, AT_ONCE)
            if self._has_replicas:
                entries = list(takewhile(lambda each: abs(time.time() - each.received_at) > REPLICA_SKEW_S, entries))
            if not entries and row.recomputing_at is None:
                return False
            try:
                installation = installations.restored(row, specs.spec_of(row))
            except Exception as error:
                return self._recompute(row, f"what was stored cannot be used: {first_line(error)}")
            return self._run_batch(connection, row, installation, entries) and bool(entries)

    def _run_batch(
        self, reading: Connection, row: AnyRow, installation: Installation, entries: Sequence[Entry]
    ) -> bool:
        """Process and save a batch. If it fails, its first half is tried, until the entry at fault is alone."""
        try:
            batch = Batch(row, installation)
            batch.process(reading, entries, self._models.serving(reading, row), self._models.general(reading))
            with self._store.writing() as connection:
                batch.save(connection)
        except Unavailable:
            raise
        except Exception as error:
            if len(entries) > 1:
                untouched = installations.restored(row, installation.spec)
                return self._run_batch(reading, row, untouched, entries[: len(entries) // 2])
            if not entries:
                self._complain("%s: its health cannot be computed: %s", row.id, first_line(error))
                return False
            self._set_aside(row, entries[0], f"set aside: {first_line(error)}".replace("\0", ""))
        return True

    def _set_aside(self, row: AnyRow, entry: Entry, note: str) -> None:
        """Skip an entry that failed, since it would fail again and block all that follow it."""
        with self._store.writing() as connection:
            packs.lock_pack(connection, row.id)
            if not installations.advance(connection, row, entry.place, {}):
                return
            record.mark_weighed(connection, entry.place, note)
            if not entry.processed:
                cycles.refuse(connection, row.id, note, b"")
        kind = "test or replacement" if entry.place.by_owner else "cycle"
        log.error("%s: a %s could not be used for SOH, and was %s", row.id, kind, note)
        metrics.SET_ASIDE.inc()

    def _recompute(self, row: AnyRow, reason: str) -> bool:
        """Start a recomputation. Returns False where that cannot help, because nothing has been weighed yet."""
        if not row.place:
            self._complain("%s: its health cannot be computed: %s", row.id, reason)
            return False
        with self._store.writing() as connection:
            installations.recompute(connection, row.id, reissue=False)
        log.info("%s: its health is computed again, because %s.", row.id, reason)
        return True
