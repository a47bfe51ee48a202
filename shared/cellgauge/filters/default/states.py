"""The default filter's state vector, and the records that hold it."""

from typing import Annotated

from cellgauge.filters.algebra import Matrix, Vector, scale_state
from cellgauge.filters.base import CellState, StringState
from cellgauge.numerics.arrays import Records
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.records import Shape, StoredAs
from cellgauge.numerics.simd import Lanes, Mask, where

STATES = 8
SOC = 0
OFFSET = 1
"""The current sensor's offset, in amperes."""
RESISTANCE = 2
"""The cell's resistance over the model's, less 1."""
DRIFT = 3
"""The voltage error that fades with time, in units of its own standard deviation."""
CURVE = 4
"""The error of the OCV and hysteresis tables, which fades only as charge moves, in the same units."""
INITIAL_SHORT = 5
"""The unknown current in the short RC branches at start-up, in amperes."""
INITIAL_LONG = 6
"""The unknown current in the long RC branches at start-up, in amperes."""
HYSTERESIS = 7
"""The hysteresis state at start-up, in -1..1."""

SETTLING_SAMPLES = 10
"""For this many voltages after start-up or a gap, the reported SOC may jump, and a lost filter restarts at once."""


class DefaultCell(CellState):
    """The EKF of one cell, and what its start-up, gate and outputs remember."""

    state: Annotated[Vector, Shape(STATES)]
    covariance: Annotated[Matrix, Shape(STATES, STATES)]  # only the lower triangle is kept up
    offset_a: Lanes  # averaged over a sound sensor and a poor one
    history_unknown: Annotated[Lanes, StoredAs("openness")]  # 1, or down to 0 for a cell that started full
    prior_mean_a: Annotated[Lanes, StoredAs("opening_a")]  # the `startup_mean_a` that the priors were last moved to
    count_drift: Annotated[Lanes, StoredAs("stray")]  # how far the count may have drifted since OCV was last steep
    lost_s: Lanes  # for how long the voltage has been far from the model's
    lost_samples: Lanes  # and for how many samples
    voltages_since_gap: Annotated[Lanes, StoredAs("since_gap")]
    disagreements: Lanes  # how many of the first voltages after a gap did not fit the count; or RESTART
    soc_variance: Annotated[Lanes, StoredAs("variance")]  # of the reported SOC, before the floors of `soc_std`
    counted_soc: Annotated[Lanes, StoredAs("count")]  # SOC, had the pack not been used in the last gap
    counted_variance: Annotated[Lanes, StoredAs("count_variance")]  # 0 once `counted_soc` is no longer needed
    counted_odds: Annotated[Lanes, StoredAs("count_odds")]  # the prior odds that `counted_soc` is right
    unloaded_v: Annotated[Lanes, StoredAs("rested_v")]  # the voltage less a charge's overpotential, smoothed
    knee_climb: Annotated[Lanes, StoredAs("climbed")]  # how far voltages below LFP's knee have pulled SOC up


class DefaultString(StringState):
    """What the cells of a string share: one current sensor, one start-up, and the same gaps. Flags are 0 or 1."""

    poor_offset_a: float  # the offset, were the sensor known to be a poor one
    offset_sum_a: Annotated[float, StoredAs("offsets_a")]  # these three are summed over the cells during a step
    poor_offset_sum_a: Annotated[float, StoredAs("poor_offsets_a")]
    weight_sum: Annotated[float, StoredAs("says")]
    change_a: float  # of the current, in this step
    activity_as: float  # divided by `activity_s`, the recent mean of the current's size
    activity_s: float
    startup_as: Annotated[float, StoredAs("opening_as")]  # the charge since start-up, for the first STARTUP_S
    startup_s: Annotated[float, StoredAs("opening_s")]  # the time since start-up, likewise
    started_loaded: Annotated[float, StoredAs("opened_loaded")]  # the first sample was under load
    last_step_s: float
    unbroken_s: float  # the time since the last gap
    unbroken_throughput: Annotated[float, StoredAs("unbroken_moved")]  # the capacities moved in that time
    after_hole: Annotated[float, StoredAs("hole")]  # this step is a hole
    after_break: Annotated[float, StoredAs("broken")]  # this step ends a hole or a gap
    used_in_gap: Annotated[float, StoredAs("in_use")]  # this step ends a gap that probably hid use
    disagreeing_share: Annotated[float, StoredAs("disagreeing")]  # of the cells, after a hole or a gap
    restarting: Annotated[float, StoredAs("resumed")]  # SOC restarts: `used_in_gap`, or most cells disagree
    use_odds: float  # that the pack was used in the last hole or gap
    startup_mean_a: Annotated[float, StoredAs("past_a")]  # the mean current since start-up; 0 if that was at rest


@kernel
def decay_state(cell: DefaultCell, state: int, retained: Lanes, variance: Lanes) -> None:
    """Predict a first-order Gauss-Markov state, which tends to a mean of 0 and to `variance`."""
    cell.state[state] = retained * cell.state[state] + 1e-30
    scale_state(cell.covariance, state, retained, (1 - retained * retained) * variance)


@subroutine
def reset_state(cell: DefaultCell, which: Mask, state: int, value: Lanes, std: Lanes) -> None:
    """In the lanes of `which`, give a state a new mean and standard deviation, uncorrelated with the others."""
    decay_state(cell, state, where(which, 0.0, 1.0), std * std)
    cell.state[state] = where(which, value, cell.state[state])


def on_swap(cells: Records, resistance_ratio: float) -> None:
    """Restate the error states for a new model, whose resistance is `resistance_ratio` times the old one's."""
    state, covariance = cells["state"], cells["covariance"]
    state[:, RESISTANCE], state[:, CURVE] = (1 + state[:, RESISTANCE]) / resistance_ratio - 1, 0
    covariance[:, RESISTANCE, :] /= resistance_ratio
    covariance[:, :, RESISTANCE] /= resistance_ratio
    covariance[:, CURVE, :] = covariance[:, :, CURVE] = 0
    covariance[:, CURVE, CURVE] = 1
