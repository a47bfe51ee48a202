"""A pack's SOH over its life, as the tracker keeps it for the forecast."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.numerics.arrays import Floats

MAX_POINTS = 200
"""The most points that a history keeps, which bounds the stored tracker."""
MIN_TREND_POINTS = 8
"""The fewest points that give a rate of fade. Set by hand."""
MIN_TREND_CYCLES = 5.0
"""The fewest equivalent full cycles that those points must span. Set by hand."""


class History(BaseModel):
    """The weakest cell's SOH, thinned evenly so that a whole life fits."""

    model_config = ConfigDict(frozen=True)

    points: list[tuple[float, float, float, float]] = []
    """Each is (equivalent full cycles, time_s, SOH, standard deviation of SOH), oldest first."""

    def with_point(self, cycles: float, time_s: float, soh: float, soh_std: float) -> "History":
        """The history with one more point. A full history drops the point whose neighbours are closest together."""
        points = [*self.points, (round(cycles, 4), time_s, round(float(soh), 5), round(float(soh_std), 5))]
        if len(points) > MAX_POINTS:
            at = np.array(points)[:, 0]
            del points[1 + int(np.argmin(at[2:] - at[:-2]))]
        return History(points=points)

    def rerated(self, rating_ratio: float) -> "History":
        """The history under a corrected rating. `rating_ratio` is the old rating over the new."""
        return History(
            points=[
                (at * rating_ratio, time_s, soh * rating_ratio, std * rating_ratio)
                for at, time_s, soh, std in self.points
            ]
        )

    def columns(self) -> Floats:
        """The points as an array, (4, points)."""
        return np.array(self.points, float).reshape(-1, 4).T

    @property
    def cycles_seen(self) -> float:
        """The equivalent full cycles from the first point to the last."""
        return self.points[-1][0] - self.points[0][0] if self.points else 0.0

    @property
    def has_trend(self) -> bool:
        """Whether the history is long enough for a rate of fade."""
        return len(self.points) >= MIN_TREND_POINTS and self.cycles_seen >= MIN_TREND_CYCLES
