"""A whole log's cycles and health, with the cloud's part played in the same process."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.schema import Cell
from cellgauge.cycles.detector import CycleDetector
from cellgauge.estimation.intake import Intake
from cellgauge.health.forecast import History
from cellgauge.health.installation import Installation
from cellgauge.health.model import SohModel
from cellgauge.health.tracker import Evidence
from cellgauge.learning.file_check import OTHER_MAKE_STD, FileCheck
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S, Recording, Samples
from cellgauge.signals.screening import Screen, Steps


@dataclass(frozen=True)
class CycleHealth:
    """What was known of each cell when a cycle ended. The arrays are (cells,) and hold fractions."""

    time_s: float
    soh: Floats
    soh_std: Floats
    resistance_growth: Floats
    evidence: Evidence
    history: History
    hidden_std: float = 0.0
    """What the pack's standard deviation has beyond its weakest entry's, in quadrature, for a cell that is hidden."""

    @property
    def pack_soh_std(self) -> float:
        """The standard deviation of the least SOH as the pack's."""
        return float(np.hypot(self.soh_std[self.soh.argmin()], self.hidden_std))


def find_cycles(
    samples: Recording, cell: Cell | None, rated_ah: float, gap_s: float = GAP_S, spec: PackSpec | None = None
) -> list[CycleSummary]:
    """All the cycles of a log, as `each_cycle` gives them."""
    return list(each_cycle(samples, cell, rated_ah, gap_s, spec))


def each_cycle(
    samples: Recording, cell: Cell | None, rated_ah: float, gap_s: float, spec: PackSpec | None,
    monitor: AlertMonitor | None = None, *, recorded: bool = False,
) -> Iterator[CycleSummary]:  # fmt: skip
    """Every cycle of a log, as it ends. Without a cell, none has a measured capacity. `monitor` sees the readings.

    If `recorded`, the cycles of a laboratory cell have a record too.
    """
    if not cell:
        screen = Screen(samples.cells, rated_ah, gap_s)
        return CycleDetector.unmodelled(rated_ah, samples.cells, spec).all_cycles(map(screen, samples.blocks()))
    intake = Intake(cell, samples.cells, gap_s, extremes=spec is not None and spec.sensed == "extremes")

    def screened(block: Samples) -> Steps:
        steps = intake(block)
        if monitor:
            monitor.update_readings(block, steps, intake.diagnoses)
        return steps

    detector = CycleDetector.of(cell, samples.cells, spec)
    if recorded:
        detector.keep_records()
    return detector.all_cycles(map(screened, samples.blocks()))


def track_health(
    cycles: Iterable[CycleSummary], installation: Installation, model: SohModel | None, check: FileCheck | None = None
) -> list[CycleHealth]:
    """Add the cycles to `installation` in order. Returns the health after each.

    While `check` finds the cell file to be of another make, the band allows for that.
    """
    rows = []
    for summary in cycles:
        evidence, tracker = installation.add_cycle(summary, model), installation.tracker
        growth = tracker.resistance.growth(installation.spec.cells)
        soh_std = tracker.soh_std
        if check:
            check.add_cycle(summary)
            if check.finding:
                soh_std = np.hypot(soh_std, OTHER_MAKE_STD)
                evidence.notes.insert(0, "the voltage curve is not the cell file's")
        row = CycleHealth(summary.end_s, tracker.soh, soh_std, growth, evidence, tracker.history, tracker.hidden_std)
        rows.append(row)
    return rows


def health_of(cycles: list[CycleSummary], model: SohModel | None = None) -> list[CycleHealth]:
    """The health after each cycle, for a battery of which nothing else is known."""
    return track_health(cycles, Installation(cycles[0].pack_spec), model) if cycles else []
