"""What one voltage says of SOC, with no use of the capacity or of an earlier SOC."""

import math
from typing import Any

from cellgauge.cell.equations import (
    Place,
    Response,
    Unseen,
    clip,
    hysteresis,
    open_circuit_v,
    respond,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.tables import Tables
from cellgauge.numerics.compiled import subroutine
from cellgauge.numerics.simd import Lanes, full_like, where

HEAVY_V = 0.15
"""Under a load that may move the voltage so far, more than one SOC can explain it: resistance is high near empty."""
CANDIDATES = 25


@subroutine
def _respond(tables: Tables, load: Any, soc: Lanes, temperature_c: Lanes, recent_a: float) -> Response:
    """Compiled once, where each use would otherwise get a copy."""
    return respond(tables, load, soc, temperature_c, Unseen(recent_a, 0.0, 0.0))


@subroutine
def _soc_at(tables: Tables, row: Place, ocv_v: Lanes) -> Lanes:
    """The SOC in 0..1 whose OCV is nearest, by bisection."""
    soc, step = full_like(ocv_v, 0.5), 0.25
    for _ in range(14):
        soc, step = soc + where(open_circuit_v(tables, row, soc) < ocv_v, step, -step), step / 2
    return soc


@subroutine
def read_soc(
    tables: Tables, load: Any, voltage_v: Lanes, temperature_c: Lanes, error_v: Lanes, error_share: float
) -> tuple[Lanes, Lanes]:
    """The lowest and highest SOC that the voltage allows.

    The model is allowed to be wrong by `error_v`, by `error_share` of what the load adds, and by its hysteresis
    where that is not known. The answer is iterated, because what the load adds depends on SOC.
    """
    low = high = full_like(temperature_c, 0.5)
    for _ in range(4):
        soc = (low + high) / 2
        cell = _respond(tables, load, soc, temperature_c, 0.0)
        ocv_v = voltage_v - (terminal_v(cell, hysteresis(load, resting_hysteresis(soc))) - cell.ocv_v)
        unknown = 0.3 + 0.7 * (load.hysteresis_high - load.hysteresis_low) / 2
        spread_v = error_v + error_share * (abs(cell.fast_v) + abs(cell.slow_v)) + unknown * cell.hysteresis_v
        lead = cell.lead
        low = clip(_soc_at(tables, cell.row, ocv_v - spread_v) - lead - error_share * abs(lead), 0.0, 1.0)
        high = clip(_soc_at(tables, cell.row, ocv_v + spread_v) - lead + error_share * abs(lead), 0.0, 1.0)
    return low, high


@subroutine
def guess_soc(tables: Tables, load: Any, voltage_v: Lanes, temperature_c: Lanes, error_v: Lanes) -> tuple[Lanes, Lanes]:
    """For a filter to start from: a range of SOC, as its middle and its reach.

    Under a heavy load, every SOC is weighed by its likelihood.
    """
    current_a, half = load.branch_a[0], full_like(temperature_c, 0.5)
    total = first = second = full_like(half, 0.0)
    for number in range(CANDIDATES):
        soc = half * (2 * number + 1) / CANDIDATES
        cell = _respond(tables, load, soc, temperature_c, current_a / 2)
        spread_v = error_v + abs(current_a) * cell.total_ohm / 4
        weight = 1 / (1 + ((voltage_v - terminal_v(cell, 0.0)) / spread_v) ** 2 / 5) ** 3 / spread_v  # Student's t
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
    mean = first / total
    reach = min(1.7 * math.sqrt(max(second / total - mean**2, 0.0)) + 0.5 / CANDIDATES, min(mean, 1 - mean))
    low, high = read_soc(tables, load, voltage_v, temperature_c, error_v, 0.4)
    heavy = abs(current_a) * _respond(tables, load, half, temperature_c, 0.0).total_ohm > HEAVY_V
    return where(heavy, mean, (low + high) / 2), where(heavy, reach, (high - low) / 2)
