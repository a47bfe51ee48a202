"""A first curve of the open-circuit voltage, read straight off the logs.

The constants were set by hand during development.
"""

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.fitting.parameters import OCV_KNOTS
from cellgauge.fitting.runs import Run
from cellgauge.numerics.arrays import Floats

MIN_SOC_SPAN = 0.5
"""The range of SOC that the logs must cover."""
SETTLING_S = 600.0
"""The time for which a load is taken to disturb the voltage."""
LIGHT_V = 0.03
"""A discharge that loads the cell less than this shows the curve's shape."""
HEAVY_V = 0.25
"""The most overpotential that is taken off a plain cycle's voltage."""
NEAREST = 9
"""The number of samples whose median gives a knot's voltage."""


def rough_ocv(runs: list[Run], resistance_ohm: float) -> tuple[Floats, float]:
    """The voltage at each knot, and how far the fit should trust the curve's shape, from 0 to 1."""
    placed = [run for run in runs if run.full_row is not None]
    columns = np.hstack([[run.soc, run.current_a, run.voltage_v, _recent_load_a(run)] for run in placed])
    soc, current_a, voltage_v, load_a = columns[:, np.isfinite(columns[2])]
    if np.ptp(soc.clip(0, 1)) < MIN_SOC_SPAN:
        raise CellgaugeError(
            f"The logs that show the cell full stop at SOC {soc.min():.2f}. Add a discharge from full to empty."
        )

    def medians(values: Floats, unfit_v: Floats, per_soc_v: float, free: float = 0.0) -> Floats:
        """At each knot, over the samples that are nearest and least unfit. Those within `free` are equally near."""
        costs = (per_soc_v * np.maximum(np.abs(soc - knot), free) + unfit_v for knot in OCV_KNOTS)
        return np.array([np.median(values[np.argpartition(cost, NEAREST)[:NEAREST]]) for cost in costs])

    # Discharges come first, or the curve would hop between the two sides of the hysteresis.
    load_v, unloaded_v = resistance_ohm * load_a, voltage_v - resistance_ohm * current_a
    unwanted = (current_a >= 0) * (soc < 0.998)
    usual_v = float(np.median(medians(load_v, load_v + 1e3 * unwanted, 500, free=0.01)))
    if usual_v <= LIGHT_V:
        return _smoothed(medians(unloaded_v, load_v + 0.05 * unwanted, 5)), 1.0
    # Plain cycling rests only when empty, where resistance is many times its usual value.
    unloaded_v = voltage_v - min(HEAVY_V / usual_v, 1) * resistance_ohm * current_a
    return _smoothed(medians(unloaded_v, load_v + 1e3 * unwanted, 500)), (LIGHT_V / min(usual_v, HEAVY_V)) ** 2


def _smoothed(ocv_v: Floats) -> Floats:
    middle = (OCV_KNOTS > 0.15) & (OCV_KNOTS < 0.94)
    return np.maximum.accumulate(np.where(middle, np.convolve(ocv_v, [0.25, 0.5, 0.25], "same"), ocv_v))


def _recent_load_a(run: Run) -> Floats:
    """The size of the current, or of its mean over the last SETTLING_S, counted for more away from 25 C."""
    moved_as = np.cumsum(np.abs(run.current_a) * run.step_s)
    recent_as = moved_as - np.interp(run.time_s - SETTLING_S, run.time_s, moved_as)
    return np.maximum(np.abs(run.current_a), recent_as / SETTLING_S) * (1 + np.abs(run.temperature_c - 25) / 10)
