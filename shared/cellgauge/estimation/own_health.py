"""The slow loop with no cloud: a gauge's cycles are weighed beside it, and what is learnt goes back into it."""

import contextlib

from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.health.installation import Installation
from cellgauge.health.model import SohModel
from cellgauge.messages import CapacityCells, CycleSummary, LearntCell


class OwnHealth:
    def __init__(self, gauge: Gauge, model: SohModel | None = None) -> None:
        self._gauge, self._model = gauge, model
        self.installation = Installation(gauge.spec)

    def add_cycle(self, summary: CycleSummary) -> CapacityCells | None:
        """Returns the capacity, if it has just been applied."""
        evidence = self.installation.add_cycle(summary, self._model)
        if evidence.new_cell and (cell := self.installation.cell()):
            with contextlib.suppress(CellgaugeError):  # an implausible one leaves the old cell
                self._gauge.adopt(
                    LearntCell(revision=self._gauge.offered_revision + 1, time_s=summary.end_s, cell=cell)
                )
        if evidence.sources:
            with contextlib.suppress(CellgaugeError):  # or the old capacity
                self._gauge.apply(capacity := self.installation.capacity())
                return capacity
        return None
