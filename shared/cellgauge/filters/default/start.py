"""Starting from one voltage, with the load before the first sample unknown."""

from typing import Any

from cellgauge.cell.equations import (
    clip,
    resting_hysteresis,
    uncertainty,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import OCV_STD, Tables
from cellgauge.filters.algebra import entry
from cellgauge.filters.base import UNKNOWN_STD, Reading
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    HISTORY,
    HYSTERESIS,
    OFFSET,
    RECENT,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
    STATES,
    reset,
)
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, Mask, full_like, where

HYSTERESIS_STD = 0.6
OPENING_S = 3600.0
"""For so long after the first sample, the mean current is evidence of the current before it."""
RESTING_C_RATE, PARKED_SHARE = 0.05, 0.3
"""If the first current is smaller, the pack was most likely parked, and the past has this share of its spread."""


@subroutine
def start(
    tables: Tables, load: Any, pack: Any, cell: Any, tuning: Any, reading: Reading, fresh: Mask, resumed: Mask
) -> tuple[Lanes, Lanes]:
    """Forget SOC, and return the range of it that this voltage allows, as its middle and reach.

    Where it is `resumed` after a gap, what was learnt of resistance stays. A count that the voltage has belied may
    have followed a false offset, so that is forgotten.
    """
    doubt_v = uncertainty(tables, full_like(reading.voltage_v, 0.5), OCV_STD)
    middle, reach = guess_soc(
        tables, load, reading.voltage_v, reading.temperature_c, 2 * tuning.curve_v + tuning.drift_v + doubt_v
    )
    zero = full_like(middle, 0.0)
    under_load = resumed & (zero + pack.in_use > 0)
    first = resumed | (fresh & (cell.voltages < SETTLING_SAMPLES))
    # A cell that is still full cannot have been discharging, and was charged last.
    at_start = resting_hysteresis(middle)
    cell.openness = where(first, 1 - max(at_start, 0.0), cell.openness)
    cell.opening_a = where(first, 0.0, cell.opening_a)
    unknown = max(cell.openness, 0.02)
    past_ah = cell.capacity_ah * unknown * where(pack.opened_loaded > 0, 1.0, PARKED_SHARE)
    reset(cell, fresh & ~under_load, OFFSET, zero, tuning.offset_c_rate * cell.capacity_ah)
    reset(cell, first, RECENT, zero, tuning.recent_c_rate * past_ah)
    reset(cell, first, HISTORY, zero, tuning.history_c_rate * past_ah)
    reset(cell, first, HYSTERESIS, at_start, HYSTERESIS_STD * unknown)
    reset(cell, fresh & ~resumed, RESISTANCE, zero, tuning.resistance_std)
    reset(cell, fresh, DRIFT, zero, zero + 1)
    reset(cell, fresh, CURVE, zero, zero + 1)
    guessed = (cell.voltages == 0) & (cell.soc_std < UNKNOWN_STD) & (abs(cell.soc - middle) <= reach + 0.02)
    reset(cell, fresh, SOC, where(guessed, cell.soc, middle), where(guessed, cell.soc_std, UNKNOWN_STD))
    cell.lost_s, cell.lost_samples = where(fresh, 0.0, cell.lost_s), where(fresh, 0.0, cell.lost_samples)
    cell.stray = where(fresh & ~resumed, UNKNOWN_STD, cell.stray)
    return middle, reach


@kernel
def revise_past(cell: Any, tuning: Any, past_a: float) -> None:
    """Move the priors of the unseen past to suit the mean current so far, and the other states with them."""
    size_a, now_a = cell.capacity_ah / 20, where(cell.openness == 1, past_a, cell.opening_a)
    shift = tuning.history_share * (now_a - cell.opening_a) / cell.capacity_ah**2
    recent, history = shift / tuning.recent_c_rate**2, shift / tuning.history_c_rate**2
    side = 0.7 * (clip(now_a / size_a, -1.0, 1.0) - clip(cell.opening_a / size_a, -1.0, 1.0)) / HYSTERESIS_STD**2
    for state in range(STATES):
        cell.state[state] += (
            entry(cell.covariance, state, RECENT) * recent
            + entry(cell.covariance, state, HISTORY) * history
            + entry(cell.covariance, state, HYSTERESIS) * side
        )
    cell.opening_a = now_a
