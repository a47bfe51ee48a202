"""The estimator with cycle detection beside it, taking samples in blocks: the path of files and of the edge agent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.catalogue import CellSource
from cellgauge.cell.schema import Cell
from cellgauge.cycles.detector import CycleDetector
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.estimator import Estimator
from cellgauge.estimation.pack import Usable, usable
from cellgauge.filters.base import OUTPUTS, SOC, SOC_STD
from cellgauge.messages import PLAUSIBLE_SOH, CapacityCells, CycleSummary, LearntCell
from cellgauge.numerics.arrays import Flags, Floats, copy_fields
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import FROM_SENSOR, Steps

USEFUL_STD = 0.08
"""A capacity less certain than this share of the rated one is only the prior, and the cell keeps its own."""


@dataclass(frozen=True)
class Estimates:
    """Each array is (samples, cells)."""

    soc: Floats
    soc_std: Floats
    soe: Floats
    temperature_c: Floats
    temperature_estimated: Flags
    capacity_ah: Floats
    resistance_ohm: Floats
    pack: Usable
    steps: Steps


class Gauge(Estimator):
    def __init__(
        self, cell: CellSource, cells: int, filter: str = "default", *, spec: PackSpec | None = None, **options: Any
    ) -> None:
        super().__init__(cell, cells, filter, **options)
        self.spec = spec or PackSpec.of(self._cell, series=cells)
        # It keeps the cell that was given, so that no summary depends on what has been learnt from the earlier ones.
        self.detector = CycleDetector.of(self._cell, cells, self.spec)
        self.cell_revision = self.offered_revision = 0

    @property
    def cell(self) -> Cell:
        return self._cell

    def run(self, samples: Samples, on_cycle: Callable[[CycleSummary], object] | None = None) -> Estimates:
        """Take a block of samples. `on_cycle` is called as each cycle ends, before any later sample is filtered."""
        steps = self._screen(samples)
        out, capacity_ah = np.empty((len(steps), OUTPUTS, self._cells)), np.empty(steps.voltage_v.shape)
        first, soe, packs = 0, np.empty_like(capacity_ah), []
        while first < len(steps):
            end, summary = self.detector.next_cycle(steps, first) if on_cycle else (len(steps), None)
            self._filter.run(steps[first:end], out[first:end])
            capacity_ah[first:end], soe[first:end] = self.capacity_ah, self._soe_at(out[first:end, SOC])
            packs.append(usable(out[first:end, SOC], out[first:end, SOC_STD], capacity_ah[first:end], self._energy_v))
            if on_cycle and summary:
                on_cycle(summary)
            first = end
        soc, soc_std, resistance_ohm = out.transpose(1, 0, 2)
        pack = Usable.joined(packs) if packs else usable(soc, soc_std, capacity_ah, self._energy_v)
        temperature = steps.temperature_c, steps.temperature_source != FROM_SENSOR
        return Estimates(soc, soc_std, soe, *temperature, capacity_ah, resistance_ohm, pack, steps)

    def adopt(self, learnt: LearntCell) -> None:
        """Use a learnt cell from now on, unless a newer one has been offered."""
        if learnt.revision > self.offered_revision:
            self.offered_revision = learnt.revision
            self._swap_cell(learnt.cell)
            self.cell_revision = learnt.revision

    def apply(self, cells: CapacityCells) -> None:
        """Count against these capacities from now on, or refuse them all if they cannot be this string's."""
        if len(cells.capacity_ah) != self._cells:
            raise CellgaugeError(f"it is for {len(cells.capacity_ah)} cells, and this pack has {self._cells}")
        capacity_ah, rated_ah = np.array(cells.capacity_ah), self.spec.rated_ah
        for odd_ah in capacity_ah[capacity_ah != capacity_ah.clip(*np.multiply(PLAUSIBLE_SOH, rated_ah))]:
            raise CellgaugeError(f"{odd_ah:g} Ah is not plausible for a cell rated {rated_ah:g} Ah")
        known = np.array(cells.capacity_std_ah) <= USEFUL_STD * rated_ah
        self.capacity_ah = np.where(known, capacity_ah, self.capacity_ah)

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        super().restore(snapshot)
        for name, array in self.detector.state().items():
            copy_fields(snapshot.get(f"cycle_{name}"), array)

    def _state(self) -> dict[str, NDArray[Any]]:
        return super()._state() | {f"cycle_{name}": array for name, array in self.detector.state().items()}
