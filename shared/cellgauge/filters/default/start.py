"""Initialising the default filter from one voltage, with the load before that sample unknown."""

import math

from cellgauge.cell.equations import (
    EcmState,
    clip,
    look_up_uncertainty,
    resting_hysteresis,
)
from cellgauge.cell.reading import guess_soc
from cellgauge.cell.tables import OCV_STD, Tables
from cellgauge.filters.algebra import symmetric_entry
from cellgauge.filters.base import UNKNOWN_STD, Measurement
from cellgauge.filters.default.gaps import RESTART, keep_counted_soc
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    HYSTERESIS,
    INITIAL_LONG,
    INITIAL_SHORT,
    OFFSET,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
    STATES,
    DefaultCell,
    DefaultString,
    reset_state,
)
from cellgauge.filters.default.tuning import Tuning
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, Mask, any_lane, full_like, where

HYSTERESIS_STD = 0.6
"""Of the initial hysteresis state: about that of a uniform distribution over -1..1."""
STARTUP_S = 3600.0
"""For this long after start-up, the mean current is evidence of the current before start-up."""
RESTING_C_RATE = 0.05
"""If the first current is smaller, the pack was most likely parked."""
PARKED_SHARE = 0.3
"""The factor on the standard deviations of a parked pack's initial currents."""
HYSTERESIS_SHIFT = 0.7
"""The prior mean of the initial hysteresis state after a lasting charge, and its negative after a discharge."""
GUESS_MARGIN = 0.02
"""A user's initial SOC is kept if it lies within this distance of the range that the first voltage allows."""
LOST_S = 60.0
"""SOC restarts once the voltage has been far from the model's for this long, and for `LOST_SAMPLES`."""
LOST_SAMPLES = 3
"""While the filter is settling, this many such voltages are enough."""
CHORD_STDS = 1.7
"""The half-width of OCV's chord, in standard deviations of SOC: about that of a uniform distribution, sqrt(3)."""
MIN_CHORD_HALF_WIDTH = 0.002
"""In SOC: about one step of the tables."""


@kernel
def start_if_needed(
    tables: Tables, tuning: Tuning, ecm: EcmState, string: DefaultString, cell: DefaultCell, measurement: Measurement
) -> tuple[Lanes, Lanes]:
    """Initialise the cells that are new, lost, or due to restart after a gap.

    Returns the range of SOC over which to linearise, as its middle and its half-width.
    """
    waited = (cell.lost_s >= LOST_S) | (min(cell.voltages_used, cell.voltages_since_gap) < SETTLING_SAMPLES)
    fresh = measurement.has_voltage & ((cell.voltages_used == 0) | (waited & (cell.lost_samples >= LOST_SAMPLES)))
    restarting = measurement.has_voltage & (cell.disagreements == RESTART) & (cell.voltages_used > 0)
    fresh = fresh | restarting
    soc, half_width = clip(cell.state[SOC], 0.0, 1.0), CHORD_STDS * math.sqrt(cell.covariance[SOC, SOC])
    if any_lane(fresh):
        keep_counted_soc(string, cell, restarting)
        cell.disagreements = where(fresh, 0.0, cell.disagreements)
        middle, allowed = _initialise(tables, ecm, string, cell, tuning, measurement, fresh, restarting)
        soc, half_width = where(fresh, middle, soc), where(fresh, allowed, half_width)
    return soc, max(half_width, MIN_CHORD_HALF_WIDTH)


@subroutine
def _initialise(
    tables: Tables,
    ecm: EcmState,
    string: DefaultString,
    cell: DefaultCell,
    tuning: Tuning,
    measurement: Measurement,
    fresh: Mask,
    restarting: Mask,
) -> tuple[Lanes, Lanes]:
    """Reset the `fresh` cells. Returns the range of SOC that the voltage allows, as its middle and half-width.

    A cell that is `restarting` after a gap keeps its resistance. A count that the voltage has contradicted may have
    followed a false offset, so the offset is reset too, unless the gap was under load.
    """
    ocv_std_v = look_up_uncertainty(tables, full_like(measurement.voltage_v, 0.5), OCV_STD)
    middle, half_width = guess_soc(
        tables, ecm, measurement.voltage_v, measurement.temperature_c, 2 * tuning.curve_v + tuning.drift_v + ocv_std_v
    )
    zero = full_like(middle, 0.0)
    under_load = restarting & (zero + string.used_in_gap > 0)
    new_history = restarting | (fresh & (cell.voltages_used < SETTLING_SAMPLES))
    # A cell that is still full cannot have been discharging, and was charged last.
    at_start = resting_hysteresis(middle)
    cell.history_unknown = where(new_history, 1 - max(at_start, 0.0), cell.history_unknown)
    cell.prior_mean_a = where(new_history, 0.0, cell.prior_mean_a)
    unknown = max(cell.history_unknown, 0.02)
    scale_ah = cell.capacity_ah * unknown * where(string.started_loaded > 0, 1.0, PARKED_SHARE)
    reset_state(cell, fresh & ~under_load, OFFSET, zero, tuning.offset_c_rate * cell.capacity_ah)
    reset_state(cell, new_history, INITIAL_SHORT, zero, tuning.recent_c_rate * scale_ah)
    reset_state(cell, new_history, INITIAL_LONG, zero, tuning.history_c_rate * scale_ah)
    reset_state(cell, new_history, HYSTERESIS, at_start, HYSTERESIS_STD * unknown)
    reset_state(cell, fresh & ~restarting, RESISTANCE, zero, tuning.resistance_std)
    reset_state(cell, fresh, DRIFT, zero, zero + 1)
    reset_state(cell, fresh, CURVE, zero, zero + 1)
    guessed = (
        (cell.voltages_used == 0) & (cell.soc_std < UNKNOWN_STD) & (abs(cell.soc - middle) <= half_width + GUESS_MARGIN)
    )
    reset_state(cell, fresh, SOC, where(guessed, cell.soc, middle), where(guessed, cell.soc_std, UNKNOWN_STD))
    cell.lost_s, cell.lost_samples = where(fresh, 0.0, cell.lost_s), where(fresh, 0.0, cell.lost_samples)
    cell.count_drift = where(fresh & ~restarting, UNKNOWN_STD, cell.count_drift)
    return middle, half_width


@kernel
def revise_initial_currents(cell: DefaultCell, tuning: Tuning, startup_mean_a: float) -> None:
    """Move the prior means of the three start-up states to suit the mean current so far, and the others with them."""
    size_a, now_a = (
        cell.capacity_ah * RESTING_C_RATE,
        where(cell.history_unknown == 1, startup_mean_a, cell.prior_mean_a),
    )
    shift = tuning.history_share * (now_a - cell.prior_mean_a) / cell.capacity_ah**2
    short_shift, long_shift = shift / tuning.recent_c_rate**2, shift / tuning.history_c_rate**2
    hysteresis_shift = (
        HYSTERESIS_SHIFT
        * (clip(now_a / size_a, -1.0, 1.0) - clip(cell.prior_mean_a / size_a, -1.0, 1.0))
        / HYSTERESIS_STD**2
    )
    for state in range(STATES):
        cell.state[state] += (
            symmetric_entry(cell.covariance, state, INITIAL_SHORT) * short_shift
            + symmetric_entry(cell.covariance, state, INITIAL_LONG) * long_shift
            + symmetric_entry(cell.covariance, state, HYSTERESIS) * hysteresis_shift
        )
    cell.prior_mean_a = now_a
