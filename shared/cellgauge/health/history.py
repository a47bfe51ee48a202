"""A pack's SOH over its life, as the tracker keeps it for the forecast."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.numerics.arrays import Floats

MOST_POINTS, LEAST_POINTS, LEAST_CYCLES = 200, 8, 5.0


class History(BaseModel):
    """The weakest cell's SOH, thinned evenly so that a whole life fits."""

    model_config = ConfigDict(frozen=True)

    points: list[tuple[float, float, float, float]] = []
    """Equivalent full cycles, time_s, SOH and its standard deviation."""

    def after(self, cycles: float, time_s: float, soh: float, soh_std: float) -> "History":
        points = [*self.points, (round(cycles, 4), time_s, round(float(soh), 5), round(float(soh_std), 5))]
        if len(points) > MOST_POINTS:
            at = np.array(points)[:, 0]
            del points[1 + int(np.argmin(at[2:] - at[:-2]))]
        return History(points=points)

    def rerated(self, size: float) -> "History":
        """`size` is the old rating over the new."""
        return History(points=[(at * size, time_s, soh * size, std * size) for at, time_s, soh, std in self.points])

    def columns(self) -> Floats:
        return np.array(self.points, float).reshape(-1, 4).T

    @property
    def cycles_seen(self) -> float:
        return self.points[-1][0] - self.points[0][0] if self.points else 0.0

    @property
    def has_trend(self) -> bool:
        """Whether it is long enough for a rate of fade."""
        return len(self.points) >= LEAST_POINTS and self.cycles_seen >= LEAST_CYCLES
