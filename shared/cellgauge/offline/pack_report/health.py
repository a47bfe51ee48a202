"""Capacity, energy, resistance and the learnt curve, as the report gives them."""

import numpy as np

from cellgauge.cell.makes import OCV_SOC
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import SOC_GRID, stored_energy_v, tabulate
from cellgauge.health.installation import Installation
from cellgauge.health.resistance import BASELINE_CYCLES
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats, listed
from cellgauge.offline.pack_report.document import Curve, Resistance, SohHistory
from cellgauge.pack_spec import PackSpec

MOST_POINTS = 400
"""The most points in the chart of resistance."""


class ResistanceCollector:
    """Gathers the median cell's resistance ratio, for each cycle that had a step of current."""

    def __init__(self, spec: PackSpec) -> None:
        self._summed = spec.summed
        self._points: list[tuple[float, float]] = []

    def add(self, summary: CycleSummary) -> None:
        """Add a cycle."""
        if ratios := [each for each in (summary.cells.resistance_ratio or [])[: self._summed] if each]:
            self._points.append((summary.end_s, float(np.median(ratios))))

    def result(self) -> Resistance | None:
        """The report's part, or None with too few cycles to compare."""
        if len(self._points) < BASELINE_CYCLES:
            return None
        time_s, ratio = np.array(self._points).T
        relative, window = ratio / np.median(ratio[:BASELINE_CYCLES]), max(BASELINE_CYCLES, len(ratio) // 20)
        kept = np.unique(np.linspace(0, len(ratio) - 1, MOST_POINTS).round().astype(int))
        firsts = (kept - window // 2).clip(0, len(ratio) - window)
        smoothed = np.array([np.median(relative[first : first + window]) for first in firsts])
        relative, smoothed = relative / smoothed[0], smoothed / smoothed[0]
        return Resistance(
            time_s=listed(time_s[kept], 1),
            relative=listed(relative[kept], 3),
            smoothed=listed(smoothed, 3),
            growth=round(smoothed[-1] - 1, 3) if len(ratio) >= 2 * window else None,
        )


def soh_history(installation: Installation) -> SohHistory:
    """The weakest cell's SOH over time, from the tracker's history."""
    _, time_s, soh, soh_std = installation.tracker.history.columns().tolist()
    return SohHistory(time_s=time_s, soh=soh, soh_std=soh_std)


def learnt_curve(installation: Installation) -> Curve | None:
    """The learnt OCV curve with its standard deviation, or None if none was learnt."""
    if not (cell_fit := installation.learner.state.cell_fit if installation.learner else None):
        return None
    return Curve(soc=listed(OCV_SOC, 4), ocv_v=cell_fit.ocv_v, ocv_std_v=cell_fit.uncertainty.ocv_std_v)


def full_wh(cell: Cell, spec: PackSpec, capacity_ah: Floats) -> float:
    """The energy at open circuit, from every cell full to the weakest empty. `capacity_ah` is (cells,)."""
    energy_v, summed_ah = stored_energy_v(tabulate(cell)), capacity_ah[: spec.summed]
    left_v = np.interp(1 - capacity_ah.min() / summed_ah, SOC_GRID, energy_v)
    return spec.stands_for * float(summed_ah @ (energy_v[-1] - left_v))
