"""The estimator with cycle detection beside it, taking samples in blocks: the path of files and of the edge agent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.catalogue import CellSource
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import SOC_FLOOR, SOC_GRID, stored_energy_v
from cellgauge.cycles.detector import CycleDetector
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.adoption import Adoption, changes_to_cell
from cellgauge.estimation.audit import Audit
from cellgauge.estimation.diagnosis import Diagnosis
from cellgauge.estimation.estimator import Estimator
from cellgauge.estimation.intake import Intake
from cellgauge.estimation.pack import PackState, Usable, usable
from cellgauge.estimation.plausibility import check_capacity, is_plausible_ah
from cellgauge.filters.base import OUTPUTS, SOC, SOC_STD
from cellgauge.messages import CapacityCells, CycleSummary, LearntCell
from cellgauge.numerics.arrays import Flags, Floats, copy_fields, part_of, prefixed
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge.signals.screening import Steps

USEFUL_STD = 0.08
"""A capacity less certain than this share of the rated one is only the prior, and the cell keeps its own."""
_OF_THE_MODEL = ("cycle_anchors", "cycle_step_cells")
"""What the detector has read through the cell that was given, and another cell cannot go on from."""


@dataclass(frozen=True)
class Estimates:
    """The estimates after each sample of a block. Each array is (samples, cells), unless it says otherwise."""

    soc: Floats
    soc_std: Floats
    soe: Floats
    temperature_c: Floats
    temperature_estimated: Flags
    capacity_ah: Floats
    resistance_ohm: Floats
    pack: Usable
    soc_floor: Floats
    """(samples,): the part of the pack's `soc_std` that a full charge would not remove: the model's, or a sensor's."""
    steps: Steps
    samples: Samples
    diagnoses: list[tuple[int, Diagnosis]]
    """Those that were made during the block, each with its row."""


class Gauge(Estimator):
    """An `Estimator` that also finds cycles, and takes the capacities and cell models that are learnt from them."""

    def __init__(
        self, cell: CellSource, cells: int, filter: str = "default", *, spec: PackSpec | None = None, **options: Any
    ) -> None:
        if spec:
            self._extremes = spec.sensed == "extremes"
            options = spec.model_dump(include={"max_charge_a", "max_discharge_a"}) | options
        super().__init__(cell, cells, filter, **options)
        self.spec = spec or PackSpec.of(self._cell, series=cells)
        self._summed = self.spec.summed
        # It keeps the cell that was given, so that no summary depends on what has been learnt from the earlier ones.
        self.detector = CycleDetector.of(self._cell, cells, self.spec)
        self._adoption = Adoption(self._cell, self._filter.tables, self.spec, self._filter.method)
        self.notes = self._adoption.notes
        """Why what was learnt was refused or given up. Whoever tells the user empties this."""
        self._model, self._measured = self._adoption.in_use, np.zeros(self._cells, bool)
        self._assumed_ah = self.capacity_ah.copy()
        self._screening = options.get("gap_s", GAP_S), options.get("dead_band_a", 0.0)
        self._spec_json = np.frombuffer(self.spec.model_dump_json().encode(), np.uint8)

    @property
    def cell(self) -> Cell:
        """The cell model in use: the given one, or a learnt one."""
        return self._cell

    @property
    def given_cell(self) -> Cell:
        """The cell model that the gauge was made with."""
        return self._adoption.given.cell

    @property
    def cell_revision(self) -> int:
        """The revision of the learnt cell in use, or 0 for the given cell."""
        return self._adoption.in_use.revision

    @property
    def offered_revision(self) -> int:
        """The revision of the newest learnt cell that was adopted, even if it has been given up since."""
        return self._adoption.offered_revision

    @property
    def soh(self) -> float | None:
        """The smallest measured capacity of a cell over the rated one, or None before any has been measured."""
        return float(self.capacity_ah[self._measured].min()) / self.spec.rated_ah if self._measured.any() else None

    @property
    def pack(self) -> PackState:
        """The whole string, including the cells that have no voltage of their own."""
        return super().pack.in_series(self.spec.stands_for)

    def diagnose(self) -> Diagnosis | None:
        """How the cells have lately differed, and why. None without the voltages of at least three."""
        return self._screen.differences.diagnosis() if self._screen.differences else None

    def run(self, samples: Samples, on_cycle: Callable[[CycleSummary], object] | None = None) -> Estimates:
        """Take a block of samples. `on_cycle` is called as each cycle ends, before any later sample is filtered."""
        steps = self._screen(samples)
        out, capacity_ah = np.empty((len(steps), OUTPUTS, self._cells)), np.empty(steps.voltage_v.shape)
        first, soe, floor, packs = 0, np.empty_like(capacity_ah), np.empty(len(steps)), []
        while first < len(steps):
            end, summary = self.detector.next_cycle(steps, first) if on_cycle else (len(steps), None)
            while first < end:
                rows = slice(first, first + self._adoption.score_steps(steps[first:end], self._summed))
                for call in self._prepare_estimate(steps[rows], out[rows]):
                    call()
                capacity_ah[rows], soe[rows] = self.capacity_ah, self._soe_at(out[rows, SOC])
                packs.append(
                    usable(out[rows, SOC], out[rows, SOC_STD], capacity_ah[rows], self._energy_v, self._summed)
                )
                floor[rows] = np.interp(packs[-1].soc, SOC_GRID, self._model.tables.uncertainty[:, SOC_FLOOR])
                self._follow_adoption()
                first = rows.stop
            if on_cycle and summary:
                on_cycle(summary)
        soc, soc_std, resistance_ohm = out.transpose(1, 0, 2)
        pack = Usable.joined(packs) if packs else usable(soc, soc_std, capacity_ah, self._energy_v)
        pack = replace(pack, held_wh=pack.held_wh * self.spec.stands_for)
        floor = np.maximum(floor, np.maximum(steps.string["sensor_std"], steps.string["count_std"]))
        return Estimates(
            soc, soc_std, soe, steps.temperature_c, steps.unsensed, capacity_ah, resistance_ohm, pack, floor,
            steps, samples, self._screen.diagnoses,
        )  # fmt: skip

    def adopt(self, learnt: LearntCell) -> None:
        """Use a learnt cell from now on, unless a newer one has been offered. An implausible one raises the reason.

        SOC does not jump. If the cell predicts the later voltages worse than the one before it, that one comes back.
        """
        self._adoption.offer(learnt, self._filter.ecm, float(self.capacity_ah.mean()))
        self._follow_adoption()

    def apply(self, cells: CapacityCells) -> None:
        """Count against these capacities from now on, or refuse them all if they cannot be this string's."""
        if len(cells.capacity_ah) != self._cells:
            raise CellgaugeError(f"it is for {len(cells.capacity_ah)} cells, and this pack has {self._cells}")
        for capacity_ah in cells.capacity_ah:
            check_capacity(capacity_ah, self.spec.rated_ah)
        known = np.array(cells.capacity_std_ah) <= USEFUL_STD * self.spec.rated_ah
        self.capacity_ah = np.where(known, cells.capacity_ah, self.capacity_ah)
        self._measured |= known

    def start_afresh(self) -> None:
        """Forget SOC and the open cycle. The capacities and the learnt cell stay."""
        method, capacity_ah = self._filter.method, self.capacity_ah.copy()
        self._filter = method.start(self._model.tables, self._cells, method.tuning_in(self._cell.tuning), None)
        self._audit.forget_model()
        self._bound = None
        self.capacity_ah, self.detector = capacity_ah, CycleDetector.of(self.given_cell, self._cells, self.spec)

    def forget_capacity(self) -> None:
        """Count against the capacity that was assumed at the start."""
        self.capacity_ah, self._measured = self._assumed_ah, np.zeros(self._cells, bool)

    def forget_battery(self, cell_revision: int) -> None:
        """After a replacement, forget all that was found of the cells, and learnt cells up to that revision."""
        self._adoption.give_up(cell_revision)
        self._follow_adoption()
        self._screen = Intake(self.given_cell, self._cells, *self._screening, self._extremes)
        self._audit = Audit()
        self.start_afresh()
        self.forget_capacity()

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot, whose spec may since have been corrected. What was measured in Ah stays."""
        saved = PackSpec.model_validate_json(snapshot["spec"].tobytes())
        belongs, assumed_ah = self._adoption.restore(part_of(snapshot, "cell_"), saved), self.capacity_ah.copy()
        self._follow_adoption()
        measured_ah = np.where(snapshot["measured"], snapshot["cells"]["capacity_ah"], np.nan)
        if saved.cells == self._cells and (saved.sensed == "extremes") == self._extremes:
            same_cell = saved.cell_digest == self.spec.cell_digest and not changes_to_cell(saved, self.spec)
            same_tables = belongs and (same_cell or self.cell_revision > 0)
            # With other tables, the filter's states mean nothing. SOC carries over as a guess, as from another filter.
            super().restore(snapshot if same_tables else {**snapshot, "filter": np.array("")})
            for name, array in prefixed("cycle_", self.detector.state()).items():
                copy_fields(snapshot.get(name) if same_cell or name not in _OF_THE_MODEL else None, array)
        else:
            measured_ah = np.full(self._cells, np.fmin.reduce(measured_ah))
        self._measured = np.array([is_plausible_ah(each, self.spec.rated_ah) for each in measured_ah])
        if ((capacity_ah := np.where(self._measured, measured_ah, assumed_ah)) != self.capacity_ah).any():
            self.capacity_ah = capacity_ah

    def _follow_adoption(self) -> None:
        """The one place where the filter's cell is swapped."""
        if (model := self._adoption.in_use) is not self._model:
            self._filter.swap_tables(model.tables, self._filter.method.tuning_in(model.cell.tuning))
            self._audit.forget_model()
            self._bound = None
            self._model, self._cell, self._energy_v = model, model.cell, stored_energy_v(model.tables)

    def _state(self) -> dict[str, NDArray[Any]]:
        parts = prefixed("cycle_", self.detector.state()) | prefixed("cell_", self._adoption.state())
        return super()._state() | parts | {"spec": self._spec_json, "measured": self._measured}
