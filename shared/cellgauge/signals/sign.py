"""Telling from the voltage which way a current is counted. Logs and live sources share this."""

from typing import Literal

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

Sign = Literal["right", "reversed", "lost", "unknown"]
STRETCHES = 20
"""The number of evenly spaced stretches of a long log that are looked at."""
STRETCH_ROWS = 5000
"""The length of each stretch."""
STEP_V = 0.003
"""A smaller step of one cell's voltage says nothing of the sign. Set by hand."""
DRIFT_V = 0.1
"""A smaller drift of one cell's voltage says nothing of the sign. Set by hand."""


def sign_of(time_s: Floats, current_a: Floats, voltage_v: Floats) -> Sign:
    """Whether the current is positive when charging, from arrays of (samples,). `lost` means that it has no sign.

    Voltage leaps with a step of current, and drifts with the charge under a steady one. The drift counts for more: a
    charger that tapers while the voltage still climbs makes steps that look reversed.
    """
    rows = np.arange(min(len(time_s), STRETCHES * STRETCH_ROWS))
    rows += rows // STRETCH_ROWS * ((len(time_s) - len(rows)) // STRETCHES)
    rows = rows[np.isfinite(time_s[rows] + current_a[rows] + voltage_v[rows])]
    if len(rows) < 3:
        return "unknown"
    current_a, voltage_v = current_a[rows], voltage_v[rows] / max(np.median(voltage_v[rows]) / 4, 1)
    step_s, step_a, step_v = np.diff([time_s[rows], current_a, voltage_v])
    known = (step_s >= 0) & (step_s <= GAP_S) & (np.diff(rows) < 50)
    large_a = 0.2 * np.percentile(np.abs(current_a), 99)
    leaps = (step_a * step_v)[known & (np.abs(step_a) > large_a) & (np.abs(step_v) > STEP_V)]

    steady = known & (np.abs(current_a[1:]) > large_a) & (np.abs(step_a) < 0.1 * large_a) & (np.abs(step_v) < 0.2)
    drifts = np.bincount(np.cumsum(~steady), steady * step_v * np.sign(current_a[1:]))
    along, against = drifts[drifts > 0].sum(), -drifts[drifts < 0].sum()
    one_sided = min(current_a.max(), -current_a.min()) <= 0.01 * large_a
    if one_sided and min(drifts.max(), -drifts.min()) > 2 * DRIFT_V and min(along, against) > max(along, against) / 4:
        return "lost"
    if along > max(DRIFT_V, 3 * against):
        return "right"
    if len(leaps) >= 4 and (leaps < 0).mean() > 0.9:
        return "reversed"
    if against > max(DRIFT_V, 5 * along) and (leaps < 0).sum() >= (leaps > 0).sum():
        return "reversed"
    return "right" if len(leaps) >= 4 and (leaps > 0).mean() > 0.7 else "unknown"
