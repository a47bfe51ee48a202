"""What a gap in the log may hide: use, a charge, or another battery.

Where the pack was under load at the gap's end, or the voltage after it disagrees, the filter starts afresh. The old
count goes on beside it, and the two are weighed by how well they agree, until the voltage has settled the matter.
"""

import math

from cellgauge.cell.equations import EcmState
from cellgauge.cell.tables import CellConstants
from cellgauge.filters.base import UNKNOWN_STD
from cellgauge.filters.default.states import DefaultCell, DefaultString
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, Mask, exp, where
from cellgauge.signals.screening import Step

HOLE_S = 60.0
"""A hole is a step that is too short to be a gap, but is longer than this and than `HOLE_STEPS` last steps."""
HOLE_STEPS = 5.0
"""See `HOLE_S`."""
HOLE_ERROR = 0.4
"""The standard deviation of a hole's charge, as a share of what the recent mean current would move."""
ODDS_IN_HOLE = 0.05
"""The odds of unseen use in a hole, once the voltage disagrees. A gap with higher odds restarts SOC at once."""
ODDS_AT_REST = 0.2
"""The odds of unseen use in a gap with rest on both sides, once the voltage disagrees."""
ODDS_UNDER_LOAD = 8.0
"""The odds of unseen use in a long gap with a load of the same sign on both sides."""
ODDS_CHARGING = 0.1
"""The odds of unseen use in a gap that ends in a charge. A charger often starts together with the log."""
ODDS_DISCHARGING = 0.5
"""The odds of unseen use in a gap that ends in a discharge."""
NOTABLE_SOC_CHANGE = 0.3
"""The odds fall steeply for a gap in which the load would have moved less of the capacity than this."""
LOADED_C_RATE = 0.2
"""The odds fall steeply for a gap that ends in a lighter load than this."""
ODDS_IN_OUTAGE = 1.0
"""The odds of unseen use in a logger's outage."""
UNBROKEN_S = 12 * 3600.0
"""After logging for this long, a gap is taken as an outage. A vehicle's log stops sooner, when the vehicle does."""
GAP_CHECK_SAMPLES = 2
"""The number of voltages after a gap that must all disagree with the count, in most cells, to restart SOC."""
RESTART = -1.0
"""The value of `disagreements` that marks a cell as due to restart at its next voltage."""
SETTLED_ODDS = 0.005
"""Below these odds, the count from before the gap is dropped."""


@kernel
def judge_gap(constants: CellConstants, ecm: EcmState, string: DefaultString, step: Step) -> None:
    """Set the odds that a gap or a hole that this step ends hid use, from the current on its two sides."""
    string.after_hole = (
        step.step_s > max(HOLE_S, HOLE_STEPS * string.last_step_s) and string.last_step_s > 0 and not step.counted
    )
    string.after_break, string.used_in_gap = string.after_hole or step.gap_s > 0, 0.0
    string.last_step_s = string.last_step_s if step.gap_s > 0 else step.step_s
    string.unbroken_s += step.step_s
    string.unbroken_throughput += abs(step.mean_a) * step.step_s / 3600 / constants.capacity_ah
    if step.gap_s > 0:
        before, after = ecm.branch_a[0] / constants.capacity_ah, step.current_a / constants.capacity_ah
        used = min(abs(before), abs(after)) * (before * after > 0) * step.gap_s / 3600
        lasted = ODDS_UNDER_LOAD * used**4 / (used**4 + NOTABLE_SOC_CHANGE**4)
        began = min(abs(after) / LOADED_C_RATE, abs(after) * step.gap_s / 3600 / NOTABLE_SOC_CHANGE, 1.0) ** 4
        odds = lasted + began * (ODDS_CHARGING if after > 0 else ODDS_DISCHARGING)
        if string.unbroken_s > UNBROKEN_S:
            odds += (
                ODDS_IN_OUTAGE
                * min(string.unbroken_throughput * step.gap_s / string.unbroken_s / NOTABLE_SOC_CHANGE, 1.0) ** 4
            )
        string.used_in_gap, string.unbroken_s, string.unbroken_throughput = odds > ODDS_IN_HOLE, 0.0, 0.0
        string.use_odds = odds if string.used_in_gap else ODDS_AT_REST
    elif string.after_hole:
        string.use_odds = ODDS_IN_HOLE
    string.restarting, string.disagreeing_share = string.used_in_gap > 0 or string.disagreeing_share > 0.5, 0.0


@kernel
def reset_ecm(ecm: EcmState) -> None:
    """Make the circuit's initial currents and hysteresis unknown again, as at the first sample."""
    for branch in range(1, len(ecm.branch_memory)):
        ecm.branch_a[branch], ecm.branch_memory[branch] = 0.0, 1.0
    ecm.diffusion_a, ecm.diffusion_memory, ecm.hysteresis_low, ecm.hysteresis_high = 0.0, 1.0, -1.0, 1.0


@kernel
def keep_counted_soc(string: DefaultString, cell: DefaultCell, which: Mask) -> None:
    """Before a restart, keep the reported SOC as the hypothesis that the gap hid no use."""
    cell.counted_soc = where(which, cell.soc, cell.counted_soc)
    cell.counted_variance = where(which, cell.soc_variance + 1e-6, cell.counted_variance)
    cell.counted_odds = where(which, 1 / string.use_odds, cell.counted_odds)


@subroutine
def blend_with_count(cell: DefaultCell, soc: Lanes, variance: Lanes) -> tuple[Lanes, Lanes]:
    """SOC and its variance, as a mixture of the restarted estimate and the count from before the gap."""
    has_count, difference, counted_variance = cell.counted_variance > 0, soc - cell.counted_soc, cell.counted_variance
    total_variance = variance + counted_variance + 1e-12
    odds = where(
        has_count,
        cell.counted_odds
        * exp(-min(difference**2 / total_variance / 2, 50.0))
        / math.sqrt(2 * math.pi * total_variance),
        0.0,
    )
    # The voltage's errors come back after every gap, so it moves the count less than Kalman's gain would.
    corrected_count = cell.counted_soc + difference * counted_variance**2 / (counted_variance**2 + variance**2 + 1e-24)
    mean, use_probability = soc + (corrected_count - soc) * odds**2 / (1 + odds**2), 1 / (1 + odds)
    spread = use_probability * (variance + (soc - mean) ** 2) + (1 - use_probability) * (
        min(counted_variance, variance) + (corrected_count - mean) ** 2
    )
    cell.count_drift = where(has_count, max(cell.count_drift, use_probability * UNKNOWN_STD), cell.count_drift)
    cell.counted_variance = where((odds < SETTLED_ODDS) | (2 * variance < counted_variance), 0.0, counted_variance)
    return mean, spread
