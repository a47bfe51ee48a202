"""The cells that have stood out from the others for long enough to raise an alert."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.estimation.diagnosis import Diagnosis, Suspect
from cellgauge.numerics.arrays import Flags

RAISE_COUNT = 2
"""The diagnoses in a row in which a cell must stand out. Set by hand, as is the next."""
CLEAR_COUNT = 30
"""The diagnoses in a row in which it must then not stand out."""
MOST_NAMED = 2
"""The most cells whose reasons fit into a message."""


class Suspects:
    """Debounces the diagnoses, for `suspect-cell` and for the offsets in `sensor-fault`. `on` is (cells,)."""

    def __init__(self, cells: int) -> None:
        self.on, self.offset_v = np.zeros(cells, bool), np.zeros(cells)
        """`offset_v` is 0 where none is worth an alert."""
        self._counts, self._offset_counts = np.zeros(cells), np.zeros(cells)
        self.message = ""
        """Empty if the last diagnosis named none of those that are `on`."""
        self.standing = np.zeros(1, [("lowest", "i8"), ("spread", "f8")])
        """The number of the lowest cell, or 0, and the spread of SOC that the voltages prove."""

    def update(self, diagnosis: Diagnosis, sensor_faulty: Flags) -> None:
        """Add one diagnosis. The cells marked in `sensor_faulty` (cells,) are not suspected."""
        self.standing[0] = (diagnosis.soc.argmin() + 1) * diagnosis.soc.any(), diagnosis.spread
        cells = [each for each in diagnosis.suspects if each.cause != "offset" and not sensor_faulty[each.cell - 1]]
        self.on[:] = _latched(self.on, self._counts, cells)
        offsets = [each for each in diagnosis.suspects if each.cause == "offset"]
        is_offset = _latched(self.offset_v != 0, self._offset_counts, offsets)
        self.offset_v[:] = is_offset * np.where(diagnosis.offset_v != 0, diagnosis.offset_v, self.offset_v)
        named = [each for each in cells if self.on[each.cell - 1]]
        more = f" {len(named) - MOST_NAMED} more stand out." * (len(named) > MOST_NAMED)
        self.message = " ".join(f"Cell {each.cell} stands out. {each.reason}" for each in named[:MOST_NAMED]) + more

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays to save, by name. They are restored in place."""
        counts = {"counts": self._counts, "offset_counts": self._offset_counts}
        return counts | {"on": self.on, "offset_v": self.offset_v, "standing": self.standing}


def _latched(on: Flags, counts: NDArray[np.float64], found: list[Suspect]) -> Flags:
    """`counts` is for how many diagnoses each cell has been otherwise than `on` says."""
    now = np.isin(np.arange(1, len(on) + 1), [each.cell for each in found])
    counts[:] = np.where(now != on, counts + 1, 0)
    turns = counts >= np.where(on, CLEAR_COUNT, RAISE_COUNT)
    counts[turns] = 0
    return on ^ turns
