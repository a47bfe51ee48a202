"""A current that was read as an unsigned number, or that overflowed a signed one."""

from collections.abc import Iterator

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

SPANS = [(bits, 2.0**bits / 10**decimals) for bits in (16, 32) for decimals in range(4)]
"""The registers that are tried: each one's bits, and its whole range in amperes with 0 to 3 decimals."""


def unwrapped(
    time_s: Floats, current_a: Floats, voltage_v: Floats, rated_ah: float | None
) -> tuple[Floats, str] | None:
    """The current with a register's wrap undone, and the fault in words; or None if it does not wrap.

    A wrap is accepted if the voltage follows the mended current far better, if only the mended current fits the rating,
    or if the register is an unsigned one of 32 bits.
    """
    for mended_a, is_beyond_doubt, fault in _readings(current_a):
        as_read, mended = _resistances(time_s, voltage_v, current_a, mended_a)
        by_rating = rated_ah and swing_ah(time_s, mended_a) < 1.3 * rated_ah < swing_ah(time_s, current_a) / 2
        by_rating = by_rating and "unsigned" in fault and (mended < 0).sum() <= 0.3 * len(mended)
        if is_beyond_doubt or by_rating or _has_one_resistance(as_read, mended):
            return mended_a, fault
    return None


def swing_ah(time_s: Floats, current_a: Floats, gap_s: float = GAP_S) -> float:
    """The largest charge that flows in one direction without a break. Steps over `gap_s` count no charge."""
    step_s = np.nan_to_num(np.diff(time_s))
    moved_ah = np.nan_to_num(current_a[1:]) * np.where((step_s > 0) & (step_s <= gap_s), step_s, 0) / 3600
    runs = np.cumsum(np.diff(np.sign(moved_ah), prepend=0) != 0)
    return float(np.abs(np.bincount(runs, moved_ah)).max(initial=0))


def _readings(current_a: Floats) -> Iterator[tuple[Floats, bool, str]]:
    """Each unwrapping that the values' range allows: the current, whether it is certain, and the fault in words."""
    if not (known := np.isfinite(current_a)).any():
        return
    low, high = np.nanmin(current_a), np.nanmax(current_a)
    for bits, span_a in SPANS:
        if low >= 0 and 0.7 * span_a < high < span_a:
            if (np.abs(current_a / span_a - 0.5) < 0.05).mean() < 0.01:
                mended_a: Floats = np.where(current_a >= span_a / 2, (current_a - span_a).round(9), current_a)
                yield mended_a, bits == 32, f"wraps at {span_a:.10g}, as an unsigned {bits}-bit number does"
        elif low < 0 < high and 0.45 * span_a < max(high, -low) < 0.5001 * span_a and high - low > 0.75 * span_a:
            mended_a = current_a.copy()
            mended_a[known] = np.round(np.unwrap(current_a[known], period=span_a), 9)
            if np.nanmax(np.abs(mended_a)) < span_a:
                yield mended_a, False, f"wraps at {span_a / 2:.10g}, where a signed {bits}-bit number overflows"


def _resistances(time_s: Floats, voltage_v: Floats, current_a: Floats, mended_a: Floats) -> Floats:
    """The resistance in ohms at each large step, shape (2, steps), by the current as read and as mended."""
    step_s, step_v, step_a, mended_step_a = np.diff([time_s, voltage_v, current_a, mended_a])
    steps = (step_s >= 0) & (step_s <= GAP_S) & np.isfinite(step_v + step_a) & (mended_step_a != 0)
    if steps.any():
        steps &= np.abs(mended_step_a) > 0.1 * np.percentile(np.abs(mended_step_a[steps]), 99.9)
    return np.array([step_v[steps] / step_a[steps], step_v[steps] / mended_step_a[steps]])


def _has_one_resistance(as_read: Floats, mended: Floats) -> bool:
    """Whether the steps across the wrap show the resistance of the other steps, once they are mended."""
    across = np.abs(as_read - mended) > 1e-6 * np.abs(mended)
    if (~across).sum() < 3 or not across.any():
        return _scatter(mended) < min(0.5, 0.6 * _scatter(as_read) - 0.02)
    ohms = np.median(mended[~across])
    return bool(0.5 < np.median(mended[across]) / ohms < 2 and np.median(as_read[across]) / ohms < 0.25)


def _scatter(ohms: Floats) -> float:
    """The 80th percentile of the resistances' relative distance from their median. It is small for a true current."""
    if len(ohms) < 3 or not (usual := np.median(ohms)):
        return np.inf
    return float(np.percentile(np.abs(ohms / usual - 1), 80, method="lower"))
