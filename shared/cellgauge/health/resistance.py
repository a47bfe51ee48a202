"""How far each cell's resistance has grown, from the ratios that the edge measures in each cycle."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, listed

FIRST, MEMORY = 10, 10
"""The first measurements are the baseline. The newest are followed with a memory of so many."""
LARGEST_STEP = 0.15
"""Of the logarithm. A measurement further off counts as no further, so one bad cycle does little."""


class Resistance(BaseModel):
    """Logarithms of each cell's resistance over its cell file's, at the same SOC and temperature."""

    model_config = ConfigDict(frozen=True)

    count: list[int] = []
    first: list[float] = []
    now: list[float] = []

    def growth(self, cells: int) -> Floats:
        """As a fraction, since tracking began. NaN until the baseline is known."""
        if not self.count:
            return np.full(cells, np.nan)
        return np.where(np.array(self.count) >= FIRST, np.expm1(np.subtract(self.now, self.first)), np.nan)

    def renewed(self, new: Flags) -> "Resistance":
        """These cells need a baseline of their own."""
        return Resistance(**{name: np.where(new, 0, each).tolist() for name, each in self if each})

    def after(self, summary: CycleSummary) -> "Resistance":
        if summary.cells.resistance_ratio is None:
            return self
        measured = np.log(np.array(summary.cells.resistance_ratio, float))
        count, first, now = np.array([self.count, self.first, self.now]) if self.count else np.zeros((3, len(measured)))
        count = count + np.isfinite(measured)
        step = np.nan_to_num(measured - now)
        now = now + np.where(count > 2, step.clip(-LARGEST_STEP, LARGEST_STEP), step) / count.clip(1, MEMORY)
        first = np.where(count <= FIRST, now, first)
        return Resistance(count=count.astype(int).tolist(), first=listed(first, 6), now=listed(now, 6))
