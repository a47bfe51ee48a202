"""A log, replayed as if it were being measured."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Recording, Samples
from cellgauge.signals.source import Source

_OPENING_ROWS = 20
_GAP_PLAYS_AS_S = 1.0


class LogSource(Source):
    """The `Source` for a log. It holds one block at a time, and does not wait out gaps.

    A log is known by its first rows, so one that has since grown is resumed.
    """

    def __init__(self, recording: Recording, gap_s: float, zero_s: float = 0.0) -> None:
        """`zero_s` is added to its times, so that a log with dates plays in Unix time."""
        self._zero_s = zero_s
        self._recording, self._gap_s, self._blocks = recording, gap_s, filter(len, recording.blocks())
        self._row, self._played_s = 0, 0.0
        self._last_s, self._last_due_s = math.nan, 0.0
        """The time of the last row that has been loaded, and when it is due."""
        self._load()
        opening = self._ahead[:_OPENING_ROWS]
        self._identity = hashlib.sha256(
            np.column_stack([opening.time_s, opening.current_a, opening.voltage_v]).tobytes()
        ).hexdigest()

    @property
    def cells(self) -> int:
        """The number of voltages in a sample."""
        return self._recording.cells

    @property
    def replays(self) -> bool:
        """Always true: a restarted agent can read the log again."""
        return True

    def read(self, seconds: float) -> Samples | None:
        """The samples of the next `seconds` of the log, or None at its end."""
        if not (len(self._ahead) or self._load()):
            return None
        self._played_s += seconds
        parts = [self._pass(int(np.searchsorted(self._due_s, self._played_s, side="right")))]
        while not len(self._ahead) and self._load():
            parts.append(self._pass(int(np.searchsorted(self._due_s, self._played_s, side="right"))))
        samples = Samples.joined(parts) if len(parts) > 1 else parts[0]
        return replace(samples, time_s=samples.time_s + self._zero_s) if self._zero_s else samples

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The log's identity, and the number of rows that have been read."""
        return {"log": np.array(self._identity), "row": np.array(self._row)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Skip the rows that were read before, if the snapshot is of this log."""
        if str(snapshot.get("log")) != self._identity:
            return
        while (behind := int(snapshot["row"]) - self._row) > 0 and (len(self._ahead) or self._load()):
            self._played_s = float(self._due_s[:behind][-1])
            self._pass(behind)

    def _load(self) -> bool:
        """Put the next block ahead, if there is one."""
        if (block := next(self._blocks, None)) is None:
            return False
        step_s = np.nan_to_num(np.diff(block.time_s, prepend=self._last_s))
        self._due_s: Floats = self._last_due_s + np.cumsum(
            np.where(step_s > self._gap_s, _GAP_PLAYS_AS_S, step_s.clip(min=0))
        )
        self._ahead: Samples = block
        self._last_s, self._last_due_s = block.time_s[-1], self._due_s[-1]
        return True

    def _pass(self, rows: int) -> Samples:
        passed, self._ahead, self._due_s = self._ahead[:rows], self._ahead[rows:], self._due_s[rows:]
        self._row += len(passed)
        return passed
