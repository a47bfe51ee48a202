"""Whether a log is of a string with as many cells as the pack that it is imported into."""

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import OCV, ROOM, SOC_STEPS, tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.logs.columns import some
from cellgauge.logs.joining import JoinedLogs
from cellgauge.signals.samples import MAX_CELLS

USUAL_CELL_V = (2.0, 4.6)
"""The median voltage of any lithium cell in use. Within it, a wrong count is left to `model-mismatch`."""


def check_series(logs: JoinedLogs, series: int, cell: Cell) -> None:
    """Raise `CellgaugeError`, with what the log holds instead, unless it can be of `series` such cells in series."""
    name, other = logs.accounts[0].name, f"and this pack has {series} in series. Is it another pack's log?"
    if logs.series != series:
        if logs.sensed != "cells" or "cells" not in logs.accounts[0].used:
            raise CellgaugeError(f"{name}: was read with --series {logs.series}, {other} If not, leave --series out.")
        held = "one cell's voltage" if logs.series == 1 else f"{logs.series} cells' voltages"
        cure = f"If only its first {series} are cells, give --series {series}."
        if logs.series < series:
            cure = "If it has a column for the whole string's voltage, give --column cells=none."
        raise CellgaugeError(f"{name}: has {held}, {other} {cure}")
    if logs.sensed != "string":
        return
    mean_v = np.concatenate([some(block.voltage_v[:, 0]).copy() for block in logs.blocks()])
    usual_v = float(np.median(mean_v[mean_v > 0])) if (mean_v > 0).any() else 0.0
    if usual_v and not min(USUAL_CELL_V[0], cell.min_voltage_v) <= usual_v <= max(USUAL_CELL_V[1], cell.max_voltage_v):
        count = round(series * usual_v / tabulate(cell).grid[ROOM, SOC_STEPS // 2, OCV])
        whose = (
            "one cell's" if count == 1 else f"that of about {count} cells" if 0 < count <= MAX_CELLS else "no pack's"
        )
        raise CellgaugeError(
            f"{name}: its voltage of about {series * usual_v:.4g} V is {whose}, {other}"
            " If not, name the whole string's voltage with --column voltage=NAME, or its unit with --unit voltage=UNIT."
        )
