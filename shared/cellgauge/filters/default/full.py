"""Recognising that an LFP cell with no laboratory fit is full, from its voltage less the overpotential."""

import math

from cellgauge.cell.equations import EcmState, clip
from cellgauge.filters.base import Measurement
from cellgauge.filters.default.linearise import Linearisation
from cellgauge.filters.default.states import (
    OFFSET,
    RESISTANCE,
    SETTLING_SAMPLES,
    SOC,
    DefaultCell,
    reset_state,
)
from cellgauge.filters.default.tuning import Tuning
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, Mask, full_like, where
from cellgauge.signals.screening import Step

KNEE_SOC = 0.95
"""The lowest SOC of an LFP cell whose unloaded voltage has reached the knee."""
KNEE_STD = 0.03
"""The standard deviation of `KNEE_SOC`."""
FULL_SOC = 0.99
"""The lowest SOC of a cell whose unloaded voltage is `FULL_ABOVE_KNEE_V` higher."""
FULL_STD = 0.01
"""The standard deviation of `FULL_SOC`."""
FULL_ABOVE_KNEE_V = 0.035
"""The span of voltage over which the lowest SOC rises from `KNEE_SOC` to `FULL_SOC`."""
CHARGED_STD = 0.05
"""SOC's standard deviation at the knee after a charge, which lifts some makes into it several points early."""
SURELY_FULL_V = 0.09
"""The height above the knee at which `CHARGED_STD` has fallen to 0."""
TOP_SOC = 0.85
"""Above this SOC, an estimate whose voltage is still below the knee is suspect."""
TOP_STD = 0.1
"""The smallest `count_drift` to which the voltage can bring a suspect estimate."""
STD_PER_CLIMB = 0.6
"""SOC's standard deviation for each unit by which corrections have raised a suspect estimate."""
UNLOADED_SMOOTHING_S = 30.0
"""The time constant of `unloaded_v`."""
OVERPOTENTIAL_MARGIN = 1.2
"""The factor on the overpotential that is taken off, so that a charge is not mistaken for the knee."""


@kernel
def smooth_unloaded_voltage(cell: DefaultCell, step: Step, measurement: Measurement, model: Linearisation) -> None:
    """Follow the voltage less the most that a charge's overpotential may have added to it."""
    most_v = max(model.overpotential_v + max(step.current_a, 0.0) * model.initial_ohm, 0.0)
    scale = OVERPOTENTIAL_MARGIN * model.resistance_scale + math.sqrt(cell.covariance[RESISTANCE, RESISTANCE])
    unloaded_v = measurement.voltage_v - scale * most_v
    gain = where(cell.unloaded_v > 0, min((step.step_s + step.gap_s) / UNLOADED_SMOOTHING_S, 0.5), 1.0)
    cell.unloaded_v += where(measurement.has_voltage, gain * (unloaded_v - cell.unloaded_v), 0.0)


@subroutine
def soc_std_near_full(cell: DefaultCell, ecm: EcmState, knee_v: float) -> Lanes:
    """The standard deviation of SOC that the top of the curve leaves. 0 unless the cell was lately charged."""
    std = CHARGED_STD * clip(1 - (cell.unloaded_v - knee_v) / SURELY_FULL_V, 0.0, 1.0)
    return where(cell.state[SOC] > 0.5, std * (1.0 if ecm.hysteresis_low > -0.9 else 0.0), 0.0)


@subroutine
def soc_std_below_knee(cell: DefaultCell, knee_v: float, correction: Lanes) -> Lanes:
    """The standard deviation of SOC that a voltage below the knee leaves. It also widens the cell's variance.

    A plateau that lies a little above the model's leads the filter up into the knee, where the curve looks steep.
    """
    misled = (cell.state[SOC] > TOP_SOC) & (cell.unloaded_v < knee_v) & (cell.voltages_used > SETTLING_SAMPLES)
    cell.knee_climb = where(misled, max(cell.knee_climb + correction, 0.0), 0.0)
    cell.count_drift = max(cell.count_drift, STD_PER_CLIMB * cell.knee_climb)
    cell.covariance[SOC, SOC] = max(cell.covariance[SOC, SOC], (STD_PER_CLIMB * cell.knee_climb) ** 2)
    return where(misled, max(STD_PER_CLIMB * cell.knee_climb, TOP_STD), 0.0)


@subroutine
def pin_to_full(cell: DefaultCell, ecm: EcmState, tuning: Tuning, knee_v: float, which: Mask) -> None:
    """Raise SOC to what the knee proves. The knee is so sharp that the gate would reject its voltages."""
    up = clip((cell.unloaded_v - knee_v) / FULL_ABOVE_KNEE_V, 0.0, 1.0)
    soc, std = KNEE_SOC + up * (FULL_SOC - KNEE_SOC), KNEE_STD + up * (FULL_STD - KNEE_STD)
    short = where(which, soc - cell.state[SOC], 0.0)
    reset_state(cell, short > 2 * KNEE_STD, OFFSET, full_like(soc, 0.0), tuning.offset_c_rate * cell.capacity_ah)
    reset_state(cell, short > 0, SOC, soc, std)
    cell.counted_variance = where(which, 0.0, cell.counted_variance)
    cell.count_drift = where(which, min(cell.count_drift, soc_std_near_full(cell, ecm, knee_v)), cell.count_drift)
