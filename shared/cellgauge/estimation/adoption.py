"""Which cell model a pack uses: the one that was given, or a learnt one, which is first on trial."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import Tables
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.plausibility import checked_tables
from cellgauge.estimation.trial import ModelTrial
from cellgauge.filters.base import Method
from cellgauge.messages import LearntCell
from cellgauge.numerics.arrays import Records, copy_fields, part_of, prefixed
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.screening import Steps


@dataclass(frozen=True)
class CellModel:
    """A cell with its look-up tables, and its revision."""

    revision: int
    """0 for the cell that was given."""
    cell: Cell
    tables: Tables

    @cached_property
    def document(self) -> NDArray[np.uint8]:
        """The bytes under which a snapshot stores a learnt cell."""
        return np.frombuffer(LearntCell(revision=self.revision, cell=self.cell).encode(), np.uint8)


class Adoption:
    """The given cell, the learnt cell that has proved itself, and the one in use, which may still be on trial."""

    def __init__(self, given: Cell, tables: Tables, spec: PackSpec, method: Method) -> None:
        self.given = self.in_use = self._proven = CellModel(0, given, tables)
        self._spec, self._method, self._trial = spec, method, ModelTrial()
        self.offered_revision = 0
        self.notes: deque[str] = deque(maxlen=100)
        """Why learnt cells were given up."""

    def offer(self, learnt: LearntCell, load: Records, capacity_ah: float) -> None:
        """Put a newer cell in use, or refuse it with the reason. `load` and `capacity_ah` are the filter's."""
        if learnt.revision <= self.offered_revision:
            return
        model = self._checked(learnt)
        if self._trial.can_tell:
            self._decide()
        self.in_use, self.offered_revision = model, learnt.revision
        proven_ah = self._proven.cell.capacity_ah if self._proven.revision else capacity_ah
        self._trial.begin(load, model.cell.capacity_ah, proven_ah)

    def give_up(self, revision: int) -> None:
        """Go back to the given cell, and refuse learnt cells up to `revision`. Does nothing if a newer one has come."""
        if self.offered_revision <= revision:
            self.in_use = self._proven = self.given
            self._trial, self.offered_revision = ModelTrial(), revision

    def score_steps(self, steps: Steps, summed: int) -> int:
        """Score the model on trial, on the mean of the first `summed` cells.

        Returns the number of steps for which the model in use holds. After them, `in_use` may be the earlier model.
        """
        if self.in_use is self._proven:
            return len(steps)
        taken = self._trial.score_steps(self.in_use.tables, self._proven.tables, steps.of_first(summed))
        if self._trial.is_over:
            self._decide()
        return taken

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        state: dict[str, NDArray[Any]] = {"offered_revision": np.array(self.offered_revision)}
        if self._proven.revision:
            state["proven"] = self._proven.document
        if self.in_use is not self._proven:
            state |= {"on_trial": self.in_use.document} | prefixed("trial_", self._trial.state())
        return state

    def restore(self, snapshot: Mapping[str, NDArray[Any]], saved: PackSpec) -> bool:
        """Go on from a snapshot. Returns whether its learnt cells, if any, still belong to the pack."""
        self.in_use = self._proven = self.given
        self._trial, self.offered_revision = ModelTrial(), int(snapshot.get("offered_revision", 0))
        documents = {name: snapshot[name].tobytes() for name in ("proven", "on_trial") if name in snapshot}
        try:
            if documents and (changed := changes_to_cell(saved, self._spec)):
                raise CellgaugeError(f"the pack's {changed[0]} has changed")
            models = {name: self._checked(LearntCell.decode(document)) for name, document in documents.items()}
        except CellgaugeError as error:
            self.notes.append(f"The learnt cell was dropped: {error}.")
            return False
        self._proven = models.get("proven", self.given)
        self.in_use = models.get("on_trial", self._proven)
        for name, array in self._trial.state().items():
            copy_fields(part_of(snapshot, "trial_").get(name), array)
        return True

    def _checked(self, learnt: LearntCell) -> CellModel:
        tables = checked_tables(learnt.cell, self.given.cell, self.given.tables, self._spec, self._method)
        return CellModel(learnt.revision, learnt.cell, tables)

    def _decide(self) -> None:
        if reason := self._trial.verdict():
            self.notes.append(f"Learnt cell {self.in_use.revision} was given up: {reason}.")
            self.in_use = self._proven
        else:
            self._proven = self.in_use


def changes_to_cell(old: PackSpec, new: PackSpec) -> list[str]:
    """The settings whose correction makes a learnt cell another pack's. Its tables do not depend on the rating."""
    changed = {
        "cell": old.cell_type != new.cell_type or (new.family is None and old.cell_digest != new.cell_digest),
        "series": old.series != new.series and old.stands_for != new.stands_for,  # what the voltage is divided by
        "full_v": old.full_v != new.full_v,
        "empty_v": old.empty_v != new.empty_v,
    }
    return [name for name, differs in changed.items() if differs]
