"""Each cell against the others: its logged voltage over time, and the diagnosis at the log's end."""

import numpy as np

from cellgauge.estimation.diagnosis import Diagnosis
from cellgauge.health.tracker import Tracker
from cellgauge.numerics.arrays import listed
from cellgauge.offline.pack_report.bins import TimeBins
from cellgauge.offline.pack_report.document import Cells, CellsNow
from cellgauge.offline.pack_report.readings import Readings, row_medians
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import HIGHEST_CELL, LOWEST_CELL, MEAN_CELL

LOWEST = 0
"""The column for the lowest cell's deviation."""
HIGHEST = 1
"""The column for the highest cell's deviation."""
SPREAD = 2
"""The column for the difference of the two."""


class CellCollector:
    """Gathers each cell's voltage less the median cell's, over time."""

    def __init__(self, spec: PackSpec) -> None:
        self._spec, self._extremes = spec, TimeBins(SPREAD + 1)
        self._each = TimeBins(spec.cells) if spec.sensed == "cells" else None

    def add(self, readings: Readings) -> None:
        """Add a block."""
        if self._spec.cells == 1:
            return
        voltage_v = readings.logged_v
        if self._each:
            deviation_v = voltage_v - row_medians(voltage_v)[:, None]
            self._each.add(readings.time_s, deviation_v)
            lowest_v, highest_v = np.fmin.reduce(deviation_v, axis=1), np.fmax.reduce(deviation_v, axis=1)
        else:
            lowest_v, highest_v = (voltage_v[:, each] - voltage_v[:, MEAN_CELL] for each in (LOWEST_CELL, HIGHEST_CELL))
        self._extremes.add(readings.time_s, np.column_stack([lowest_v, highest_v, highest_v - lowest_v]))

    def result(self, diagnosis: Diagnosis | None, tracker: Tracker | None) -> Cells | None:
        """The report's part, or None for a single voltage. `tracker` is given only where its SOH is a result."""
        if self._spec.cells == 1:
            return None
        now = diagnosis and CellsNow(
            voltage_v=listed(diagnosis.voltage_v, 4),
            soc=listed(diagnosis.soc, 4),
            resistance=listed(diagnosis.resistance, 3),
            offset_v=listed(diagnosis.offset_v, 4),
            soh=listed(tracker.soh, 4) if tracker else None,
            soh_std=listed(tracker.soh_std, 4) if tracker else None,
        )
        mean_v, spread_v = self._extremes.mean, self._extremes.overall_mean(SPREAD)
        return Cells(
            now=now,
            deviation_v=listed(self._each.mean, 4) if self._each else [],
            lowest_v=listed(mean_v[LOWEST], 4),
            highest_v=listed(mean_v[HIGHEST], 4),
            spread_v=None if spread_v is None else round(spread_v, 4),
        )
