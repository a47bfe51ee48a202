"""Putting a run of one pack's record through its `Installation`, and saving the results."""

import time
from collections.abc import Sequence

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.installation import Installation
from cellgauge.health.model import SohModel
from cellgauge.health.serving import GeneralLookup
from cellgauge.health.track import OCV_FIT
from cellgauge.health.tracker import Evidence
from cellgauge.messages import Capacity
from cellgauge.numerics.arrays import Floats
from cellgauge_cloud import metrics
from cellgauge_store import cycles, installations, interventions, issued, labels, packs, record
from cellgauge_store.database import AnyRow
from cellgauge_store.record import Entry, Place

LONGEST_S = 0.3
"""Seconds after which a batch ends, so that a backlog's results go out early and other packs get a turn."""


class Batch:
    """One run of SOH estimation for a pack. `installation` has been restored from `row`, of `installations.find`."""

    def __init__(self, row: AnyRow, installation: Installation) -> None:
        self._row, self._installation, self._recomputing = row, installation, row.recomputing_at is not None
        self._notes: dict[Place, str] = {}
        self._labels: dict[int, tuple[Floats, Floats]] = {}
        self._capacities: list[Capacity] = []
        self._newest = Capacity.model_validate(row.capacity_so_far) if row.capacity_so_far else None
        self._revision, self._edge_cell_revision, self._new_cell = row.revision, 0, False

    def process(
        self, connection: Connection, entries: Sequence[Entry], model: SohModel | None, general: GeneralLookup
    ) -> None:
        """Add entries to the installation until LONGEST_S has passed, and at least the first. Nothing is stored yet."""
        sibling = installations.best_sibling(connection, self._row.id, self._installation.spec)
        until_s = time.monotonic() + LONGEST_S
        # After a late cycle, the revisions so far stand. Only the entries beyond them get new ones.
        catching_up = self._recomputing and not self._row.reissuing
        weighed_to = record.last_weighed(connection, self._row.id) if catching_up else None
        replaced = self._row.amendments and record.last_replacement(connection, self._row.id)
        for place in (entry.place for entry in entries):
            if place.by_owner:
                evidence = self._add_intervention(interventions.load(connection, place.id))
            else:
                summary = cycles.load(connection, place.id)
                self._revision = max(self._revision, summary.capacity_revision)
                self._edge_cell_revision = max(self._edge_cell_revision, summary.cell_revision)
                since_s = replaced.end_s if replaced and replaced.era == place.era else None
                with metrics.INFERENCE.time():
                    evidence = self._installation.add_cycle(summary, model, sibling, general, since_s)
                if evidence.measured:
                    self._labels[place.id] = evidence.measured
            self._notes[place] = "; ".join(evidence.notes)
            self._new_cell |= evidence.new_cell
            if evidence.sources and self._installation.basis().known:
                capacity = self._capacity(evidence)
                self._newest = capacity if weighed_to and place <= weighed_to else self._issue(capacity)
            if time.monotonic() > until_s:
                return

    def save(self, connection: Connection) -> None:
        """Store the results, unless the installation has changed since it was read, as by a correction of the spec."""
        row, installation, place = self._row, self._installation, max(self._notes, default=place_of(self._row))
        packs.lock_pack(connection, row.id)
        columns = installations.columns_of(installation)
        columns["capacity_so_far"] = self._newest.model_dump() if self._newest and self._recomputing else None
        if not installations.advance(connection, row, place, columns):
            return
        for weighed, note in self._notes.items():
            record.mark_weighed(connection, weighed, note)
        for cycle_id, measured in self._labels.items():
            labels.put_fitted(connection, cycle_id, measured)
        if not (self._recomputing and record.after(connection, row.id, place, 1)):
            self._conclude(connection)
        issued.add_revisions(connection, row.id, self._capacities)

    def _conclude(self, connection: Connection) -> None:
        row, installation, basis = self._row, self._installation, self._installation.basis()
        installations.conclude(connection, row.id, basis, installation.tracker.cycles)
        if self._new_cell or self._recomputing:
            cell, time_s = installation.cell(), installation.tracker.time_s
            issued.replace_cell(connection, row.id, cell, time_s, self._edge_cell_revision)
        if basis.known and self._newest:
            is_issued = self._newest in self._capacities or self._newest.revision <= row.revision
            issued.put_in_force(connection, row.id, self._newest if is_issued else self._issue(self._newest))
        elif row.capacity and not basis.known:
            issued.put_in_force(connection, row.id, None)

    def _add_intervention(self, intervention: AnyRow) -> Evidence:
        if intervention.kind == "test":
            return self._add_test(intervention)
        return self._installation.replace_cells(intervention.cells, intervention.end_s)

    def _add_test(self, test: AnyRow) -> Evidence:
        """After the number of cells was corrected, a test of every cell still gives the string's capacity."""
        tested_ah, spec = np.array(test.capacity_ah, float), self._installation.spec
        cells_match = len(tested_ah) == spec.cells and spec.sensed != "extremes"
        if cells_match and interventions.string_ah(test) is None:
            return self._installation.add_test(tested_ah, test.std_ah)
        if np.isnan(tested_ah).any():
            return Evidence()
        return self._installation.add_string_test(float(tested_ah.min()), test.std_ah)

    def _capacity(self, evidence: Evidence) -> Capacity:
        """The capacity as it now stands. The last OCV fit stays a source even if only networks read this cycle."""
        tracker = self._installation.tracker
        standing = [OCV_FIT] * (OCV_FIT in tracker.sources and OCV_FIT not in evidence.sources)
        has_own_band = tracker.string_result or tracker.hidden
        return Capacity(
            revision=self._revision + 1,
            time_s=tracker.time_s,
            model_version=evidence.model_version,
            sources=standing + evidence.sources,
            cells=self._installation.capacity(),
            pack_std_ah=round(tracker.pack_soh_std * tracker.rated_ah, 9) if has_own_band else None,
        )

    def _issue(self, capacity: Capacity) -> Capacity:
        self._revision += 1
        self._capacities.append(capacity.model_copy(update={"revision": self._revision}))
        return self._capacities[-1]


def place_of(row: AnyRow) -> Place | None:
    """The place in the record that the stored installation has reached, or None before the first entry."""
    return Place(*row.place) if row.place else None
