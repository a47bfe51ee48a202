"""The default filter's settings and states."""

from typing import Any

from cellgauge.filters.algebra import scale_state
from cellgauge.filters.base import Setting
from cellgauge.numerics.arrays import Records
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Field, Lanes, Mask, where

SETTINGS = {
    # Error that is new at each second: a floor, and shares of the load's voltage: now, lately, and its last step.
    "noise_v": Setting(0.02, 0.005, 0.3),
    "noise_of_activity": Setting(1.0, 0.02, 5.0),
    "noise_of_load": Setting(0.4, 0.02, 3.0),
    "noise_of_step": Setting(0.3, 0.05, 5.0),
    # Error that fades with time: a floor and a share of the slow branches' voltage.
    "drift_v": Setting(0.005, 0.0005, 0.05),
    "drift_of_load": Setting(0.12, 0.01, 1.5),
    "drift_s": Setting(100.0, 10.0, 5000.0),
    # Error of the curves themselves, which changes only as SOC does: in volts, along SOC, and of the hysteresis.
    "curve_v": Setting(0.006, 0.001, 0.06),
    "curve_soc": Setting(0.003, 0.001, 0.03),
    "curve_of_hysteresis": Setting(0.1, 0.03, 1.0),
    "curve_span": Setting(0.06, 0.02, 1.0),
    # Resistance, as a share of the model's: at the start, and its walk per square root of a capacity moved.
    "resistance_std": Setting(0.25, 0.1, 1.0),
    "resistance_walk": Setting(0.06, 0.02, 1.0),
    # The offset of a sound current sensor and of a poor one, and the odds that this one is poor.
    "sound_offset_c_rate": Setting(0.002, 0.001, 0.01),
    "offset_c_rate": Setting(0.02, 0.004, 0.08),
    "offset_odds": Setting(0.5, 0.02, 5.0),
    # The walk of the count, per square root of a capacity moved.
    "count_walk": Setting(0.02, 0.003, 0.06),
    # The current before the first sample: the share of the mean since that it is taken for, and its spreads.
    "history_share": Setting(0.8, 0.05, 1.3),
    "recent_c_rate": Setting(1.0, 0.03, 3.0),
    "history_c_rate": Setting(0.3, 0.03, 3.0),
    # soc_std is the filter's own times `band_scale`, with `band_floor` added in quadrature.
    "band_scale": Setting(1.0),
    "band_floor": Setting(0.003),
    # It is never below this share of how far the count may have strayed unseen.
    "band_of_stray": Setting(1.0),
}

SOC, OFFSET, RESISTANCE, DRIFT, CURVE, RECENT, HISTORY, HYSTERESIS = range(8)
STATES = 8
"""OFFSET, RECENT and HISTORY are in amperes. DRIFT and CURVE are in units of their own present size."""

SETTLING_SAMPLES = 10


CELL_FIELDS: list[Field] = [
    ("state", STATES),
    ("covariance", STATES, STATES),
    "offset_a",  # averaged over a sound sensor and a poor one
    "openness",  # 0 for a cell that started full, whose past is known; 1 where it is not
    "opening_a",  # the mean current that the priors were last moved to
    "stray",  # how far the count may have gone wrong since OCV was last steep
    "lost_s",  # for how long the voltage has been far from the model
    "lost_samples",
    "since_gap",  # voltages
    "disagreements",  # of those, how many did not fit the count
    "variance",  # of the reported SOC, before the band's floors
    "count",  # SOC, had the pack not been used in the last gap
    "count_variance",  # 0 once that no longer matters
    "count_odds",
    "rested_v",  # the voltage less its load, smoothed
    "climbed",  # how far voltages below LFP's knee have pulled SOC up towards it
]
PACK_FIELDS = [
    "poor_offset_a",  # the offset, were the sensor known to be a poor one
    "offsets_a",  # these three are summed over the cells during a step
    "poor_offsets_a",
    "says",
    "change_a",  # of the current, in this step
    "activity_as",  # over `activity_s`, the mean size of the current lately
    "activity_s",
    "opening_as",  # over `opening_s`, the mean current since the first sample
    "opening_s",
    "opened_loaded",  # 1 if the first sample was under load
    "last_step_s",
    "unbroken_s",  # the time since the last gap, and the capacities moved in it
    "unbroken_moved",
    "hole",  # these three are 1 in the step that ends a hole; a hole or a gap; and a gap under load
    "broken",
    "in_use",
    "disagreeing",  # the share of the cells whose voltages after it do not fit their count
    "resumed",  # 1 where the filter starts afresh: after a gap under load, or once most cells disagree
    "use_odds",  # that the pack was used in the last of those
    "past_a",  # what those say of the current before the first sample
]


@kernel
def fade(cell: Any, state: int, kept: Lanes, variance: Lanes) -> None:
    """Let a state forget, towards zero and `variance`."""
    cell.state[state] = kept * cell.state[state] + 1e-30
    scale_state(cell.covariance, state, kept, (1 - kept * kept) * variance)


@subroutine
def reset(cell: Any, which: Mask, state: int, value: Lanes, std: Lanes) -> None:
    fade(cell, state, where(which, 0.0, 1.0), std * std)
    cell.state[state] = where(which, value, cell.state[state])


def on_swap(cells: Records, resistance_ratio: float) -> None:
    """Restate what was learnt of the old model's errors for a new one, whose resistance is so many times the old."""
    state, covariance = cells["state"], cells["covariance"]
    state[:, RESISTANCE], state[:, CURVE] = (1 + state[:, RESISTANCE]) / resistance_ratio - 1, 0
    covariance[:, RESISTANCE, :] /= resistance_ratio
    covariance[:, :, RESISTANCE] /= resistance_ratio
    covariance[:, CURVE, :] = covariance[:, :, CURVE] = 0
    covariance[:, CURVE, CURVE] = 1
