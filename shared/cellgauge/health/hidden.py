"""The allowance in a pack's band for a weakest cell that no entry follows. docs/soh-tracker.md gives the equations.

The same cell is hidden in every cycle, so repeating a cycle narrows nothing. Only a deeper discharge does.
"""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict

from cellgauge.health.extremes import deficit_scale
from cellgauge.messages import CycleSummary

FADE_PER_CYCLE = 0.005
"""The share of a counted discharge that is no longer relied on after an equivalent full cycle. Set by hand, above the
fade of any sound cell."""
FADE_PER_DAY = 0.001
"""The same after a day."""


class HiddenCell(BaseModel):
    """What is known of the weakest of `series` cells, in a string whose SOH is about its mean cell's."""

    model_config = ConfigDict(frozen=True)

    series: int
    counted_ah: float = 0.0
    """The deepest recent discharge. It came out of every cell, so the weakest holds at least as much."""

    def std_ah(self, capacity_ah: float) -> float:
        """The RMS of what the weakest cell lacks of the estimated `capacity_ah`.

        It is that of the exponential prior, or of a uniform density down to `counted_ah` if that is less.
        """
        prior_ah = math.sqrt(2) * deficit_scale(self.series) * capacity_ah
        return min(prior_ah, max(capacity_ah - self.counted_ah, 0) / math.sqrt(3))

    def aged(self, cycles: float, days: float) -> Self:
        """After so many equivalent full cycles and days."""
        kept = math.exp(-FADE_PER_CYCLE * cycles - FADE_PER_DAY * days)
        return self.model_copy(update={"counted_ah": kept * self.counted_ah})

    def with_cycle(self, summary: CycleSummary, capacity_ah: float) -> Self:
        """With a cycle's net discharge, up to the estimated `capacity_ah`, so that a miscount does not last."""
        counted_ah = min(max(self.counted_ah, summary.discharge_ah - summary.charge_ah), capacity_ah)
        return self.model_copy(update={"counted_ah": counted_ah})
