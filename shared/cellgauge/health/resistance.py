"""How far each cell's resistance has grown, from the ratios that the agent measures in each cycle.

The constants were set by hand.
"""

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.health.stored import STORED_SPELLING
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, listed

BASELINE_CYCLES = 10
"""The number of first measurements whose mean is the baseline."""
MEMORY_CYCLES = 10
"""The memory of the running mean, in measurements."""
MAX_LOG_STEP = 0.15
"""The limit on a measurement's distance from the mean, in the logarithm, so that one bad cycle does little."""


class Resistance(BaseModel):
    """Each cell's resistance over the cell model's, at the same SOC and temperature. The lists are per cell."""

    model_config = STORED_SPELLING | ConfigDict(frozen=True)

    count: list[int] = []
    """The number of measurements."""
    baseline_log_ratio: list[float] = []
    """The mean logarithm of the first ratios."""
    recent_log_ratio: list[float] = []
    """The running mean of the ratio's logarithm."""

    def growth(self, cells: int) -> Floats:
        """Each cell's growth since tracking began, as a fraction. NaN until its baseline is known."""
        if not self.count:
            return np.full(cells, np.nan)
        growth = np.expm1(np.subtract(self.recent_log_ratio, self.baseline_log_ratio))
        return np.where(np.array(self.count) >= BASELINE_CYCLES, growth, np.nan)

    def with_new_cells(self, new: Flags) -> "Resistance":
        """A copy in which the cells that `new` marks start a baseline of their own."""
        return Resistance(**{name: np.where(new, 0, each).tolist() for name, each in self if each})

    def with_cycle(self, summary: CycleSummary) -> "Resistance":
        """A copy with the ratios of one more cycle."""
        if summary.cells.resistance_ratio is None:
            return self
        measured = np.log(np.array(summary.cells.resistance_ratio, float))
        count, baseline, recent = (
            np.array([self.count, self.baseline_log_ratio, self.recent_log_ratio])
            if self.count
            else np.zeros((3, len(measured)))
        )
        count = count + np.isfinite(measured)
        step = np.nan_to_num(measured - recent)
        step = np.where(count > 2, step.clip(-MAX_LOG_STEP, MAX_LOG_STEP), step)
        recent = recent + step / count.clip(1, MEMORY_CYCLES)
        baseline = np.where(count <= BASELINE_CYCLES, recent, baseline)
        return Resistance(
            count=count.astype(int).tolist(), baseline_log_ratio=listed(baseline, 6), recent_log_ratio=listed(recent, 6)
        )
