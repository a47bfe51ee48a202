"""A temporary file for the cell voltages and temperatures of a log that is too long to hold in memory."""

import tempfile
import weakref
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.numerics.arrays import Floats, Ints

ROW = "row"
"""The column that holds each table row's index in the spool."""
HELD_BYTES = 2**25
"""A smaller spool stays in memory."""


class Spool:
    """Temporary storage for numeric columns.

    Each block of rows is stored column by column, so that one column and a few rows are both quick to read.
    """

    def __init__(self, columns: Sequence[int]) -> None:
        self.columns = list(columns)
        self._file = tempfile.SpooledTemporaryFile(HELD_BYTES, prefix="cellgauge-")  # noqa: SIM115
        self._starts = [0]
        weakref.finalize(self, self._file.close)

    def store(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Store the spooled columns of the next rows. Returns the frame with `ROW` in place of those columns."""
        if not self.columns:
            return frame
        first = self._starts[-1]
        try:
            self._file.seek(0, 2)
            for column in self.columns:
                self._file.write(frame[str(column)].to_numpy().tobytes())
        except OSError as error:
            raise CellgaugeError(
                f"A long log needs room in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to another folder."
            ) from None
        self._starts.append(first + len(frame))
        rows = pl.Series(ROW, np.arange(first, first + len(frame), dtype=np.uint32))
        return frame.drop(map(str, self.columns)).with_columns(rows)

    def read(self, columns: Sequence[int], rows: Ints) -> Floats:
        """The stored values at these spool rows, shape (columns, rows)."""
        values, places = np.empty((len(columns), len(rows))), [self.columns.index(column) for column in columns]
        blocks = np.searchsorted(self._starts, rows, "right") - 1
        edges = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1))
        for first, end in pairwise(edges):
            start, stop = self._starts[blocks[first] : blocks[first] + 2]
            wanted = rows[first:end].astype(np.int64) - start
            low, high = int(wanted.min()), int(wanted.max()) + 1
            for line, place in zip(values, places, strict=True):
                self._file.seek(8 * (start * len(self.columns) + place * (stop - start) + low))
                line[first:end] = np.frombuffer(self._file.read(8 * (high - low)))[wanted - low]
        return values
