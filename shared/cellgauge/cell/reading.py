"""What one voltage says of SOC, with no use of the capacity or of an earlier SOC."""

import math

from cellgauge.cell.equations import (
    EcmState,
    GridPoint,
    UnmeasuredCurrents,
    VoltageTerms,
    clip,
    evaluate_ecm,
    hysteresis,
    open_circuit_v,
    resting_hysteresis,
    terminal_v,
)
from cellgauge.cell.tables import Tables
from cellgauge.numerics.compiled import subroutine
from cellgauge.numerics.simd import Lanes, full_like, where

HEAVY_LOAD_V = 0.15
"""Beyond this overpotential, several SOCs can explain one voltage, as resistance is high near empty. Set by hand."""
CANDIDATES = 25
"""The number of evenly spaced SOCs that are weighed under a heavy load."""


@subroutine
def _evaluate_ecm(
    tables: Tables, ecm: EcmState, soc: Lanes, temperature_c: Lanes, initial_short_a: float
) -> VoltageTerms:
    """Compiled once, where each use would otherwise get a copy."""
    return evaluate_ecm(tables, ecm, soc, temperature_c, UnmeasuredCurrents(initial_short_a, 0.0, 0.0))


@subroutine
def _soc_at(tables: Tables, row: GridPoint, ocv_v: Lanes) -> Lanes:
    """The SOC in 0..1 whose OCV is nearest, by bisection."""
    soc, step = full_like(ocv_v, 0.5), 0.25
    for _ in range(14):
        soc, step = soc + where(open_circuit_v(tables, row, soc) < ocv_v, step, -step), step / 2
    return soc


@subroutine
def read_soc(
    tables: Tables, ecm: EcmState, voltage_v: Lanes, temperature_c: Lanes, error_v: Lanes, error_share: float
) -> tuple[Lanes, Lanes]:
    """The lowest and highest SOC that the voltage allows.

    The model is allowed to be wrong by `error_v`, by `error_share` of what the load adds, and by its hysteresis
    where that is not known. The answer is iterated, because what the load adds depends on SOC.
    """
    low = high = full_like(temperature_c, 0.5)
    for _ in range(4):
        soc = (low + high) / 2
        terms = _evaluate_ecm(tables, ecm, soc, temperature_c, 0.0)
        ocv_v = voltage_v - (terminal_v(terms, hysteresis(ecm, resting_hysteresis(soc))) - terms.ocv_v)
        unknown = 0.3 + 0.7 * (ecm.hysteresis_high - ecm.hysteresis_low) / 2
        spread_v = error_v + error_share * (abs(terms.fast_v) + abs(terms.slow_v)) + unknown * terms.hysteresis_v
        lead = terms.lead
        low = clip(_soc_at(tables, terms.row, ocv_v - spread_v) - lead - error_share * abs(lead), 0.0, 1.0)
        high = clip(_soc_at(tables, terms.row, ocv_v + spread_v) - lead + error_share * abs(lead), 0.0, 1.0)
    return low, high


@subroutine
def guess_soc(
    tables: Tables, ecm: EcmState, voltage_v: Lanes, temperature_c: Lanes, error_v: Lanes
) -> tuple[Lanes, Lanes]:
    """The range of SOC for a filter to start from, as its middle and its half-width.

    Under a heavy load, every SOC is weighed by its likelihood.
    """
    current_a, half = ecm.branch_a[0], full_like(temperature_c, 0.5)
    total = weighted_soc = weighted_soc2 = full_like(half, 0.0)
    for number in range(CANDIDATES):
        soc = half * (2 * number + 1) / CANDIDATES
        terms = _evaluate_ecm(tables, ecm, soc, temperature_c, current_a / 2)
        spread_v = error_v + abs(current_a) * terms.total_ohm / 4
        weight = 1 / (1 + ((voltage_v - terminal_v(terms, 0.0)) / spread_v) ** 2 / 5) ** 3 / spread_v  # Student's t
        total, weighted_soc, weighted_soc2 = (
            total + weight,
            weighted_soc + weight * soc,
            weighted_soc2 + weight * soc**2,
        )
    mean = weighted_soc / total
    half_width = min(1.7 * math.sqrt(max(weighted_soc2 / total - mean**2, 0.0)) + 0.5 / CANDIDATES, min(mean, 1 - mean))
    low, high = read_soc(tables, ecm, voltage_v, temperature_c, error_v, 0.4)
    heavy = abs(current_a) * _evaluate_ecm(tables, ecm, half, temperature_c, 0.0).total_ohm > HEAVY_LOAD_V
    return where(heavy, mean, (low + high) / 2), where(heavy, half_width, (high - low) / 2)
