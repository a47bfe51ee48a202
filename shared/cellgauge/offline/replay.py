"""A whole log through the gauge, with the cloud's part played in the same process."""

from dataclasses import dataclass

from cellgauge.cell.schema import Cell
from cellgauge.cycles.detector import CycleDetector
from cellgauge.estimation.intake import Intake
from cellgauge.health.forecast import History
from cellgauge.health.model import SohModel
from cellgauge.health.tracker import Evidence, Tracker
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge.signals.screening import Screen


@dataclass(frozen=True)
class CycleHealth:
    """What was known of each cell when a cycle ended."""

    time_s: float
    soh: Floats
    soh_std: Floats
    resistance_growth: Floats
    evidence: Evidence
    history: History


def find_cycles(samples: Samples, cell: Cell | None, rated_ah: float, gap_s: float = GAP_S) -> list[CycleSummary]:
    """Every cycle of a log. Without a cell, none has a measured capacity."""
    if cell:
        return CycleDetector.of(cell, samples.cells).all_cycles(Intake(cell, samples.cells, gap_s)(samples))
    return CycleDetector.unmodelled(rated_ah, samples.cells).all_cycles(Screen(samples.cells, rated_ah, gap_s)(samples))


def track_health(cycles: list[CycleSummary], cells: int, model: SohModel | None) -> list[CycleHealth]:
    tracker, rows = Tracker.new(cells, cycles[0].rated_ah if cycles else 1), []
    for summary in cycles:
        evidence = tracker.take_cycle(summary, model)
        growth = tracker.resistance.growth(cells)
        rows.append(CycleHealth(summary.end_s, tracker.soh, tracker.soh_std, growth, evidence, tracker.history))
    return rows
