"""SOH and the learnt cell from a pack's logs: the job behind `cellgauge soh` and `learn`, and their Python twins."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.catalogue import CellSource, load_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.health.installation import Installation
from cellgauge.health.model import GENERAL, SohModel, load_model
from cellgauge.learning.file_check import FileCheck
from cellgauge.logs.hints import Hints
from cellgauge.offline.inputs import Remarks, open_history, report_doubts, spec_for
from cellgauge.offline.replay import CycleHealth, each_cycle, track_health
from cellgauge.pack_spec import PackSpec


@dataclass(frozen=True)
class HealthHistory:
    """A battery after all of its logged cycles, and what was known at the end of each."""

    installation: Installation
    rows: list[CycleHealth]
    other_make: str | None = None
    """Why the cell file cannot be this pack's, and the cure, if the logs show that."""

    @property
    def in_words(self) -> str:
        """The final SOH and what it rests on, or why it is not known."""
        basis, tracker = self.installation.basis(), self.installation.tracker
        std, note = tracker.pack_soh_std, basis.note
        if self.other_make:
            std, note = self.rows[-1].pack_soh_std, f"{self.other_make} Do not trust the bands of the earlier cycles."
        return f"SOH is {100 * tracker.soh.min():.1f} % (standard deviation {100 * std:.1f}). " * basis.known + note

    def learnt_cell(self, name: str) -> Cell:
        """The learnt cell under this name. Raises `CellgaugeError`, with the reason, if the logs taught nothing."""
        if not (learnt := self.installation.cell()):
            raise CellgaugeError(f"No cell was learnt. {self.installation.basis().note}")
        return learnt.model_copy(update={"name": name, "rated_ah": self.installation.spec.rated_ah})


class SohJob:
    """Settles the cell, the networks and the rating from whichever of the three the user gave."""

    def __init__(
        self, cell: CellSource | None, model: str | os.PathLike[str] | None, capacity_ah: float | None, remarks: Remarks
    ) -> None:
        network: SohModel | None = load_model(model) if model else None
        if network and capacity_ah and not network.serves(capacity_ah):
            trained_ah = network.card.rated_ah
            remarks.warn(f"{model} was trained on cells of {trained_ah:g} Ah, not {capacity_ah:g}, and is not used.")
            network, cell = None, cell or "auto"
        if network and network.card.general and not cell:
            cell = "lfp" if network.card.cell_type == GENERAL[True] else "auto"
        source = cell or (network and network.cell)
        self._cell = load_cell(source, capacity_ah) if source else None
        rated_ah = capacity_ah or (self._cell.default_rating_ah if self._cell else network and network.card.rated_ah)
        if not rated_ah:
            raise CellgaugeError("SOH needs a chemistry, a cell file or a network. Give --cell, --model or both.")
        self._network, self._rated_ah, self._remarks = network, rated_ah, remarks

    def run(
        self, paths: Sequence[Path], hints: Hints, *, gap_s: float, full_v: float | None, empty_v: float | None,
        learn: bool | None = None, outputs: Sequence[Path] = (),
    ) -> HealthHistory:  # fmt: skip
        """Take the logs through one installation, cycle by cycle."""
        cell, rated_ah = self._cell, self._rated_ah
        logs = open_history(paths, replace(hints, rated_ah=rated_ah), self._remarks, outputs=outputs)
        if cell:
            spec = spec_for(cell, logs, rated_ah=rated_ah, learn=learn, full_v=full_v, empty_v=empty_v)
        else:
            spec = PackSpec(cell_type="unknown", rated_ah=rated_ah, series=logs.series, sensed=logs.sensed)
        installation, monitor = (
            Installation(spec),
            AlertMonitor(cell, spec.cells, None, spec, len(logs)) if cell else None,
        )
        check = FileCheck.of(cell, rated_ah)
        cycles = each_cycle(logs, cell, rated_ah, gap_s, spec, monitor, recorded=check is not None)
        rows = track_health(cycles, installation, self._network, check)
        report_doubts(monitor.episodes.changes() if monitor else [], self._remarks)
        if not rows:
            what = f"{paths[0]}: has" if len(paths) == 1 else "The logs have"
            shortfall = f"no charge or discharge of at least 5 % of {rated_ah:g} Ah"
            self._remarks.warn(f"{what} {shortfall}, so it tells nothing of SOH.")
        return HealthHistory(installation, rows, check.cause if check else None)
