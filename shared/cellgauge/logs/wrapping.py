"""A current that was read as an unsigned number, or that overflowed a signed one."""

from collections.abc import Iterator

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

SPANS = [(bits, 2.0**bits / 10**decimals) for bits in (16, 32) for decimals in range(4)]
"""The bits of a register, and its whole range in amperes."""


def unwrapped(
    time_s: Floats, current_a: Floats, voltage_v: Floats, rated_ah: float | None
) -> tuple[Floats, str] | None:
    """The mended current and the fault's name, where the voltage follows that far better, or only it fits the rating."""
    for mended_a, is_beyond_doubt, fault in _readings(current_a):
        misfit, mended_misfit = (_misfit(time_s, each, voltage_v) for each in (current_a, mended_a))
        by_voltage = mended_misfit < min(0.8, 0.8 * misfit - 0.01)
        by_rating = rated_ah and swing_ah(time_s, mended_a) < 1.3 * rated_ah < swing_ah(time_s, current_a) / 2
        if is_beyond_doubt or by_voltage or (by_rating and "unsigned" in fault and mended_misfit < misfit + 0.05):
            return mended_a, fault
    return None


def swing_ah(time_s: Floats, current_a: Floats, gap_s: float = GAP_S) -> float:
    """The most charge that flows one way without a break."""
    step_s = np.nan_to_num(np.diff(time_s))
    moved_ah = np.nan_to_num(current_a[1:]) * np.where((step_s > 0) & (step_s <= gap_s), step_s, 0) / 3600
    runs = np.cumsum(np.diff(np.sign(moved_ah), prepend=0) != 0)
    return float(np.abs(np.bincount(runs, moved_ah)).max(initial=0))


def _readings(current_a: Floats) -> Iterator[tuple[Floats, bool, str]]:
    """Each that the range of the numbers allows."""
    if not (known := np.isfinite(current_a)).any():
        return
    low, high = current_a[known].min(), current_a[known].max()
    for bits, span_a in SPANS:
        if low >= 0 and 0.7 * span_a < high < span_a * (1 - 2.0**-bits / 2):
            if (np.abs(current_a / span_a - 0.5) < 0.05).mean() < 0.01:
                mended_a = np.round(np.where(current_a >= span_a / 2, current_a - span_a, current_a), 9)
                yield mended_a, bits == 32, f"wraps at {span_a:.10g}, as an unsigned {bits}-bit number does"
        elif low < 0 < high and 0.45 * span_a < max(high, -low) <= 0.5 * span_a and high - low > 0.75 * span_a:
            mended_a = current_a.copy()
            mended_a[known] = np.round(np.unwrap(current_a[known], period=span_a), 9)
            if np.nanmax(np.abs(mended_a)) < span_a:
                yield mended_a, False, f"wraps at {span_a / 2:.10g}, where a signed {bits}-bit number overflows"


def _misfit(time_s: Floats, current_a: Floats, voltage_v: Floats) -> float:
    """The share of the voltage's steps, by their squares, that no resistance explains from the current's."""
    step_s, step_a, step_v = np.diff([time_s, current_a, voltage_v])
    known = (step_s >= 0) & (step_s <= GAP_S) & np.isfinite(step_v) & (np.abs(step_a) > 0)
    known &= np.abs(step_v) < 0.4 * np.abs(voltage_v[1:])
    step_a, step_v = step_a[known], step_v[known]
    scale = (step_a @ step_a) * (step_v @ step_v)
    return float(1 - (step_a @ step_v) ** 2 / scale) if scale else 1.0
