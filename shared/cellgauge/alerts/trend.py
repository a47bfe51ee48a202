"""Least squares that slowly forget, for each cell at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.arrays import Floats


class Trend:
    """Fits each cell's values to a constant, time, and other terms. Its arrays hold all of its state."""

    def __init__(self, terms: int, cells: int) -> None:
        self._xx, self._xy, self._yy = np.zeros((terms, terms)), np.zeros((terms, cells)), np.zeros(cells)

    @property
    def count(self) -> float:
        """Of the points, by their weights."""
        return float(self._xx[0, 0])

    @property
    def span(self) -> float:
        """The time that evenly spread points would cover."""
        return float(np.sqrt(12 * max(self._xx[1, 1] / self.count - self.mean(1) ** 2, 0)))

    def mean(self, term: int) -> float:
        return float(self._xx[0, term] / self.count)

    def add(self, terms: list[float], values: Floats, kept: float) -> None:
        """`terms` opens with 1 and the time."""
        self._xx[...] = kept * self._xx + np.outer(terms, terms)
        self._xy[...] = kept * self._xy + np.outer(terms, values)
        self._yy[...] = kept * self._yy + values**2

    def read(self, weights: list[float]) -> tuple[Floats, Floats]:
        """That sum of each cell's coefficients, and its standard deviation."""
        inverse = np.linalg.inv(self._xx + 1e-6 * np.eye(len(weights)))
        fitted = inverse @ self._xy
        scatter = np.maximum(self._yy - (fitted * self._xy).sum(axis=0), 0) / max(self.count - len(weights), 1e-9)
        return weights @ fitted, np.sqrt(scatter * (weights @ inverse @ weights))

    def state(self) -> dict[str, NDArray[Any]]:
        return {"xx": self._xx, "xy": self._xy, "yy": self._yy}
