"""The label from a capacity test of a whole string, which measures only its weakest cell.

That cell is found from the voltages, as the learner finds it. The tracker's estimates would bring the networks' own
errors into their labels.
"""

from collections.abc import Sequence

import numpy as np

from cellgauge.cell.makes import LFP_BELOW_V, shipped_library
from cellgauge.cell.priors import prior_circuit
from cellgauge.health.weakest import Gaps
from cellgauge.learning.cell_fit import CellFit
from cellgauge.learning.spread import CellSpread
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import LOWEST_CELL

COMPARED_CYCLES = 30
"""The cycles around a test in which the cells are compared. Set by hand."""


def cells_of_string(
    string_ah: float, std_ah: float, spec: PackSpec, summaries: Sequence[CycleSummary], cell_fit: CellFit | None
) -> Floats:
    """Capacity and its standard deviation in Ah, (2, cells), with NaN for all but the weakest cell.

    `summaries` are the cycles near the test, and `cell_fit` is the pack's learnt cell. The standard deviation includes
    the chance that another cell is the weakest.
    """
    weakest, variance = LOWEST_CELL, 0.0
    if spec.sensed != "extremes":
        ratio, ratio_std = _compared(spec.cells, summaries, cell_fit).ratios()
        gaps = Gaps.of_cells(string_ah / spec.rated_ah * ratio, (string_ah / spec.rated_ah * ratio_std) ** 2)
        weakest, variance = gaps.weakest, gaps.variance[gaps.weakest]
    measured = np.full((2, spec.cells), np.nan)
    measured[:, weakest] = string_ah, np.sqrt(std_ah**2 + variance * spec.rated_ah**2)
    return measured


def _compared(cells: int, summaries: Sequence[CycleSummary], cell_fit: CellFit | None) -> CellSpread:
    """The cells' comparison. LFP's curve is too flat for a prior to serve, so it needs the pack's own."""
    spread = CellSpread.new(cells)
    if cell_fit or (summaries and np.median([each.trace.voltage_v for each in summaries]) > LFP_BELOW_V):
        circuit = cell_fit.circuit if cell_fit else prior_circuit("auto", shipped_library())
        for summary in summaries:
            spread = spread.updated(summary, circuit)
    return spread
