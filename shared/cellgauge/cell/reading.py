"""What one voltage says of SOC, with no use of the capacity or of an earlier SOC."""

import math
from typing import Any

from cellgauge.cell.equations import (
    KNOWN,
    Row,
    Unseen,
    clip,
    hysteresis,
    open_circuit_v,
    respond,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.tables import Tables
from cellgauge.compiled import subroutine

HEAVY_V = 0.15
"""Under a load that may move the voltage so far, more than one SOC can explain it: resistance is high near empty."""
CANDIDATES = 25


@subroutine
def _soc_at(tables: Tables, row: Row, ocv_v: float) -> float:
    """The SOC in 0..1 whose OCV is nearest, by bisection."""
    low, high = 0.0, 1.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if open_circuit_v(tables, row, middle) < ocv_v else (low, middle)
    return (low + high) / 2


@subroutine
def read_soc(
    tables: Tables, load: Any, voltage_v: float, temperature_c: float, error_v: float, error_share: float
) -> tuple[float, float]:
    """The lowest and highest SOC that the voltage allows.

    The model is allowed to be wrong by `error_v`, by `error_share` of what the load adds, and by its hysteresis
    where that is not known. The answer is iterated, because what the load adds depends on SOC.
    """
    low, high = 0.4, 0.6
    for _ in range(4):
        soc = (low + high) / 2
        cell = respond(tables, load, soc, temperature_c, KNOWN)
        ocv_v = voltage_v - (terminal_v(cell, hysteresis(load, resting_hysteresis(soc))) - cell.ocv_v)
        unknown = 0.3 + 0.7 * (load.hysteresis_high - load.hysteresis_low) / 2
        spread_v = error_v + error_share * (abs(cell.fast_v) + abs(cell.slow_v)) + unknown * cell.hysteresis_v
        lead = cell.lead
        low = clip(_soc_at(tables, cell.row, ocv_v - spread_v) - lead - error_share * abs(lead), 0.0, 1.0)
        high = clip(_soc_at(tables, cell.row, ocv_v + spread_v) - lead + error_share * abs(lead), 0.0, 1.0)
    return low, high


@subroutine
def guess_soc(tables: Tables, load: Any, voltage_v: float, temperature_c: float, error_v: float) -> tuple[float, float]:
    """Like `read_soc`, for a filter to start from. Under a heavy load, it weighs every SOC by its likelihood."""
    current_a = load.branch_a[0]
    if abs(current_a) * respond(tables, load, 0.5, temperature_c, KNOWN).total_ohm < HEAVY_V:
        return read_soc(tables, load, voltage_v, temperature_c, error_v, 0.4)
    total = first = second = 0.0
    for number in range(CANDIDATES):
        soc = (number + 0.5) / CANDIDATES
        cell = respond(tables, load, soc, temperature_c, Unseen(current_a / 2, 0.0, 0.0))
        spread_v = error_v + abs(current_a) * cell.total_ohm / 4
        weight = (1 + ((voltage_v - terminal_v(cell, 0.0)) / spread_v) ** 2 / 5) ** -3 / spread_v  # Student's t
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    mean = first / total
    reach = 1.7 * math.sqrt(max(second / total - mean**2, 0.0)) + 0.5 / CANDIDATES
    reach = min(reach, mean, 1 - mean)
    return mean - reach, mean + reach
