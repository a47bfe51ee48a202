"""Statistics over equal spans of time, for a log whose length is not known until it ends."""

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.offline.pack_report.document import Peak

BINS = 256
"""The most bins. A log fills at least half of them, unless it is very short."""
FIRST_WIDTH_S = 86400 / 2**16
"""A bin's first width. It doubles to a whole day, so that a long log's bins do not beat against its daily cycle."""


class TimeBins:
    """The sum, count, least and greatest of each column in each bin. Neighbours merge whenever the log outgrows them.

    The bins depend only on the times, so all that are given the same times share their bins.
    """

    def __init__(self, columns: int) -> None:
        self.width_s, self.start_s, self.end_s = FIRST_WIDTH_S, np.nan, np.nan
        self._tables = [np.full((BINS, columns), empty) for _, empty in _REDUCTIONS]

    def add(self, time_s: Floats, values: Floats) -> None:
        """Add a block. `time_s` is (rows,), and not empty. `values` is (rows, columns), with NaN if missing."""
        self.start_s = float(time_s[0]) if np.isnan(self.start_s) else self.start_s
        self.end_s = float(np.fmax(self.end_s, time_s.max()))
        while self.end_s - self.start_s >= BINS * self.width_s:
            self._merge_pairs()
        index = ((time_s - self.start_s) // self.width_s).clip(0, BINS - 1).astype(int)
        firsts, known = np.flatnonzero(np.diff(index, prepend=-1)), np.isfinite(values)
        terms = np.where(known, values, 0), known.astype(float), values, values
        for (reduction, _), table, term in zip(_REDUCTIONS, self._tables, terms, strict=True):
            reduction.at(table, index[firsts], reduction.reduceat(term, firsts))

    @property
    def edges_s(self) -> Floats:
        """The bins' edges, as (bins + 1,). The last bin ends with the log."""
        return np.minimum(self.start_s + self.width_s * np.arange(self._used + 1), self.end_s)

    @property
    def total(self) -> Floats:
        """The sums, as (columns, bins)."""
        return self._tables[0][: self._used].T

    @property
    def mean(self) -> Floats:
        """The means, as (columns, bins), with NaN for an empty bin."""
        count = self._tables[1][: self._used].T
        return self.total / np.where(count > 0, count, np.nan)

    @property
    def low(self) -> Floats:
        """The least values, as (columns, bins)."""
        return self._tables[2][: self._used].T

    @property
    def high(self) -> Floats:
        """The greatest values, as (columns, bins)."""
        return self._tables[3][: self._used].T

    def overall_mean(self, column: int) -> float | None:
        """A column's mean over all rows, or None if it had no value."""
        total, count = (float(table[:, column].sum()) for table in self._tables[:2])
        return total / count if count else None

    @property
    def _used(self) -> int:
        return int((self.end_s - self.start_s) // self.width_s) + 1

    def _merge_pairs(self) -> None:
        self.width_s *= 2
        for (reduction, empty), table in zip(_REDUCTIONS, self._tables, strict=True):
            table[: BINS // 2] = reduction(table[::2], table[1::2])
            table[BINS // 2 :] = empty


_REDUCTIONS: list[tuple[np.ufunc, float]] = [(np.add, 0.0), (np.add, 0.0), (np.fmin, np.nan), (np.fmax, np.nan)]


class Extreme:
    """The greatest value so far and its time; with `sign` -1, the least."""

    def __init__(self, sign: int = 1) -> None:
        self._sign = sign
        self.peak: Peak | None = None

    def add(self, time_s: Floats, values: Floats) -> None:
        """Add a block. Both arrays are (rows,), and NaN is passed over."""
        if np.isfinite(values).any():
            row = np.nanargmax(self._sign * values)
            if not self.peak or self._sign * round(values[row], 4) > self._sign * self.peak.value:
                self.peak = Peak(value=round(values[row], 4), time_s=time_s[row])
