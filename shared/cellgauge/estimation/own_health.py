"""The slow loop with no cloud: a gauge's cycles are weighed beside it, and what is learnt goes back into it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.health.installation import Installation
from cellgauge.health.model import SohModel
from cellgauge.health.tracker import Tracker
from cellgauge.messages import CapacityCells, CycleSummary, LearntCell


class OwnHealth:
    """Tracks a gauge's SOH and learns its cell. What the gauge refuses changes nothing, and is noted in its `notes`."""

    def __init__(self, gauge: Gauge, model: SohModel | None = None) -> None:
        self._gauge, self._model = gauge, model
        self.installation = Installation(gauge.spec)
        self._stored: dict[str, NDArray[Any]] | None = None

    def add_cycle(self, summary: CycleSummary) -> CapacityCells | None:
        """Learn from a cycle. Returns the cells' capacities if the gauge has just been given new ones."""
        gauge, evidence, self._stored = self._gauge, self.installation.add_cycle(summary, self._model), None
        if evidence.new_cell and (cell := self.installation.cell()):
            try:
                gauge.adopt(LearntCell(revision=gauge.offered_revision + 1, time_s=summary.end_s, cell=cell))
            except CellgaugeError as error:
                gauge.notes.append(f"A learnt cell was refused: {error}.")
        if evidence.sources and self.installation.basis().known:
            try:
                gauge.apply(capacity := self.installation.capacity())
                return capacity
            except CellgaugeError as error:
                gauge.notes.append(f"A measured capacity was refused: {error}.")
        return None

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The state, as arrays of bytes. It is cached, because it changes only with a cycle."""
        if self._stored is None:
            documents = {"tracker": self.installation.tracker.model_dump_json().encode()}
            documents |= {"learnt": learnt} if (learnt := self.installation.learnt()) else {}
            self._stored = {name: np.frombuffer(document, np.uint8) for name, document in documents.items()}
        return self._stored

    def restore(self, snapshot: Mapping[str, NDArray[Any]], rated_ah: float) -> None:
        """Go on from a snapshot. `rated_ah` is the rating when it was saved: release 0.1 stored shares of that."""
        if "tracker" in snapshot:
            tracker = Tracker.from_stored(json.loads(snapshot["tracker"].tobytes()), rated_ah)
            learnt = snapshot["learnt"].tobytes() if "learnt" in snapshot else None
            self.installation, self._stored = Installation(self._gauge.spec, tracker, learnt), None
