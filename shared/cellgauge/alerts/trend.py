"""Linear regression with exponential forgetting, for all cells at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats


class Trend:
    """Fits each cell's values to a constant and other inputs, each of whose effects may change steadily with time.

    Time is counted back from the newest point, so that the sums stay small for years.
    """

    def __init__(self, others: int, cells: int) -> None:
        terms = 2 * (1 + others)  # each input, and that times time
        self._xx, self._xy, self._yy = np.zeros((terms, terms)), np.zeros((terms, cells)), np.zeros(cells)

    @property
    def count(self) -> float:
        """The sum of the points' weights."""
        return float(self._xx[0, 0])

    @property
    def span(self) -> float:
        """The time that evenly spread points would cover."""
        return float(np.sqrt(12 * max(self._xx[1, 1] / self.count - (self._xx[0, 1] / self.count) ** 2, 0)))

    def add(self, step: float, others: list[float], values: Floats, forgetting: float) -> None:
        """Add `values` (cells,), which come `step` after the last. Earlier points' weights are multiplied by
        `forgetting`.
        """
        terms, shift = np.kron([1, *others], [1, 0]), np.kron(np.eye(1 + len(others)), [[1, 0], [-step, 1]])
        self._xx[...] = forgetting * shift @ self._xx @ shift.T + np.outer(terms, terms)
        self._xy[...] = forgetting * shift @ self._xy + np.outer(terms, values)
        self._yy[...] = forgetting * self._yy + values**2

    def slope(self) -> tuple[Floats, Floats]:
        """Each cell's change per unit of time, at the mean of the other inputs, and its standard deviation: both
        (cells,).
        """
        weights = np.kron(self._xx[0, ::2] / self.count, [0, 1])
        inverse = np.linalg.inv(self._xx + 1e-6 * np.eye(len(weights)))
        fitted = inverse @ self._xy
        scatter = np.maximum(self._yy - (fitted * self._xy).sum(axis=0), 0) / max(self.count - len(weights), 1e-9)
        return weights @ fitted, np.sqrt(scatter * (weights @ inverse @ weights))

    def state(self) -> dict[str, NDArray[Any]]:
        """The sums to save, by name. They are restored in place."""
        return {"xx": self._xx, "xy": self._xy, "yy": self._yy}
