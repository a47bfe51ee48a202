"""The weakest cell of a string that reports only its extremes. docs/soh-tracker.md gives the equations.

No entry of such a pack follows one cell, so no track measures the weakest. The mean cell is measured well, and the
extremes at two anchors bound the weakest cell's *deficit*: the share of the mean cell's capacity that it lacks. The
same cells set those bounds in every cycle, so repeating them narrows nothing.

The constants were set by hand, on simulated strings of other seeds than those of docs/health-accuracy.md.
"""

import math
from typing import Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.health.track import GATE_STDS
from cellgauge.health.weakest import StringResult
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import LOWEST_CELL, MEAN_CELL

SPREAD_STD = 0.015
"""The assumed standard deviation of a cell's capacity about the mean cell's, as a share."""
BOUND_SHARE = 0.3
"""A bound's standard deviation over the relative one of the mean cell's anchors, whose error is mostly all cells'."""
WALK_PER_ROOT_CYCLE = 0.002
"""The standard deviation of the deficit's random walk over one equivalent full cycle."""
WALK_PER_ROOT_DAY = 0.001
"""The same over one day."""
MEMORY_CYCLES = 3.0
"""The equivalent full cycles over which a measurement's weight in the bounds decays by 1/e."""
MAX_DEFICIT = 0.9
"""The upper bound until one has been measured."""


def deficit_scale(series: int) -> float:
    """The scale of the deficit's prior: about how far the least of `series` normal draws is below their mean."""
    return SPREAD_STD * math.sqrt(2 * math.log(max(series, 2)))


class Deficit(BaseModel):
    """What cycles and the last test of the string have shown of the deficit."""

    model_config = ConfigDict(frozen=True)

    series: int
    least: float = 0.0
    """The running mean of the lower bounds."""
    most: float = MAX_DEFICIT
    """The running mean of the upper bounds."""
    variance: float = 0.0
    """The variance of the bounds. It is a mean over the measurements too, and grows between them."""
    weight: float = 0.0
    """The summed weight of the measurements."""
    tested: tuple[float, float] | None = None
    """The deficit by the last test, and its variance, which grows."""

    def estimate(self) -> tuple[float, float]:
        """The deficit and its variance. A test gives way as far as later cycles contradict it."""
        deficit, variance = self._within_bounds()
        if not self.tested:
            return deficit, variance
        difference = self.tested[0] - deficit
        tested_variance = max(self.tested[1], (difference / GATE_STDS) ** 2 - variance)
        gain = variance / (variance + tested_variance)
        unexplained = gain * (1 - gain) * max(difference**2 - variance - tested_variance, 0)
        return min(max(deficit + gain * difference, 0), MAX_DEFICIT), (1 - gain) * variance + unexplained

    def applied_to(self, soh: Floats, std: Floats, test: StringResult | None) -> tuple[Floats, Floats]:
        """The three entries' SOH and standard deviations, with the weakest cell's in place of the lowest entry's."""
        deficit, variance = self.estimate()
        weakest_soh = min(soh[MEAN_CELL] * (1 - deficit), soh.min())
        weakest_std = math.sqrt(std[MEAN_CELL] ** 2 + soh[MEAN_CELL] ** 2 * variance)
        if test:
            weakest_std = min(weakest_std, test.std_of(weakest_soh))
        is_weakest = (np.arange(len(soh)) == LOWEST_CELL) | (soh == weakest_soh)
        return np.where(is_weakest, weakest_soh, soh), np.where(is_weakest, weakest_std, std)

    def entries_above(self, weakest_soh: float, soh: Floats) -> Floats:
        """The three entries' `soh`, moved so that the weakest cell has `weakest_soh`."""
        step = weakest_soh / (1 - self.estimate()[0]) - soh[MEAN_CELL]
        return np.where(np.arange(len(soh)) == LOWEST_CELL, weakest_soh, np.maximum(soh + step, weakest_soh))

    def aged(self, cycles: float, days: float) -> Self:
        """After so many equivalent full cycles and days."""
        walked = WALK_PER_ROOT_CYCLE**2 * cycles + WALK_PER_ROOT_DAY**2 * days
        tested = self.tested and (self.tested[0], self.tested[1] + walked)
        weight = self.weight * math.exp(-cycles / MEMORY_CYCLES)
        return self.model_copy(update={"variance": self.variance + walked, "weight": weight, "tested": tested})

    def with_cycle(self, summary: CycleSummary) -> Self:
        """With a cycle's bounds averaged in, if it has any. Sure and close bounds count the most."""
        mean_ah, std_ah = summary.cells.measured_ah[MEAN_CELL], summary.cells.measured_std_ah[MEAN_CELL]
        if not (summary.weakest_ah and mean_ah and std_ah):
            return self
        most, least = (min(max(1 - each / mean_ah, 0), MAX_DEFICIT) for each in sorted(summary.weakest_ah))
        variance = (BOUND_SHARE * std_ah / mean_ah) ** 2
        weight = (variance + (most - least) ** 2 / 12) ** -2
        changed = {"weight": self.weight + weight}
        if self.weight and max(least - self.least, self.least - most) > GATE_STDS * math.sqrt(variance + self.variance):
            return self.model_copy(update={"weight": 0.0, "tested": None}).with_cycle(summary)  # a cell has changed
        for name, new in (("least", least), ("most", most), ("variance", variance)):
            changed[name] = getattr(self, name) + weight / (self.weight + weight) * (new - getattr(self, name))
        return self.model_copy(update=changed)

    def with_test(self, deficit: float, variance: float) -> Self:
        """With the deficit that a test of the string gives.

        If the bounds contradict it, either they or the mean cell's SOH are out of date. So it stands in for them, with
        a wide band, until the next measurement.
        """
        bounded, bounded_variance = self._within_bounds()
        if (deficit - bounded) ** 2 <= GATE_STDS**2 * (variance + bounded_variance):
            return self.model_copy(update={"tested": (deficit, variance)})
        believed = min(max(deficit, 0), MAX_DEFICIT)
        return type(self)(series=self.series, least=believed, most=believed, variance=(deficit - bounded) ** 2)

    def _within_bounds(self) -> tuple[float, float]:
        """The mean and the variance of the deficit, by cycles alone.

        Imbalance parts the bounds and is no lost capacity, so the density falls exponentially from the lower bound.
        """
        scale = deficit_scale(self.series)
        width = max((self.most - self.least) / scale, 0.01)
        mean, variance = 1 - width / np.expm1(width), 1 - (width / 2 / np.sinh(width / 2)) ** 2
        return float(self.least + scale * mean), float(self.variance + scale**2 * variance)
