"""A log, replayed as if it were being measured."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.signals.samples import Samples
from cellgauge.signals.source import Source

_OPENING_ROWS = 20
_GAP_PLAYS_AS_S = 1.0


class LogSource(Source):
    """Gaps are not waited out. A log is known by its first rows, so one that has since grown is resumed."""

    def __init__(self, samples: Samples, gap_s: float) -> None:
        step_s = np.nan_to_num(np.diff(samples.time_s, prepend=samples.time_s[0]))
        self._due_s = np.cumsum(np.where(step_s > gap_s, _GAP_PLAYS_AS_S, step_s.clip(min=0)))
        self._samples, self._row, self._played_s = samples, 0, 0.0
        opening = samples[:_OPENING_ROWS]
        self._identity = hashlib.sha256(
            np.column_stack([opening.time_s, opening.current_a, opening.voltage_v]).tobytes()
        ).hexdigest()

    @property
    def cells(self) -> int:
        return self._samples.cells

    @property
    def replays(self) -> bool:
        return True

    def read(self, seconds: float) -> Samples | None:
        if self._row == len(self._samples):
            return None
        self._played_s += seconds
        first, self._row = self._row, max(int(np.searchsorted(self._due_s, self._played_s, side="right")), self._row)
        return self._samples[first : self._row]

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {"log": np.array(self._identity), "row": np.array(self._row)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        if str(snapshot.get("log")) == self._identity:
            self._row = min(int(snapshot["row"]), len(self._samples))
            self._played_s = float(self._due_s[max(self._row - 1, 0)])
