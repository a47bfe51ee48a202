"""A current that has lost its sign: seeing that it has, and giving it back from a column of flags or codes."""

import numpy as np
import polars as pl

from cellgauge.logs.scales import peak_of
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S
from cellgauge.signals.sign import STEP_V, sign_of

MOST_ROWS = 400_000
"""The most rows that are examined for a lost sign."""
MOST_CODES = 8
"""The most distinct values in a column that may encode the current's direction."""


def is_one_sided(current_a: Floats) -> bool:
    """Whether the current keeps one sign, to within 0.2 % of its peak."""
    return bool(min(np.fmax.reduce(current_a), -np.fmin.reduce(current_a)) <= 0.002 * peak_of(current_a))


def has_lost_sign(time_s: Floats, current_a: Floats, voltage_v: Floats) -> bool:
    """Whether a current was logged as a magnitude only.

    Its steps then show resistances of both signs and of similar size. Both signs must appear at rising and at falling
    steps, which rules out a log of discharges with the charges cut out.
    """
    if len(time_s) < 10 or not is_one_sided(current_a):
        return False
    time_s, size_a, voltage_v = time_s[:MOST_ROWS], np.abs(current_a[:MOST_ROWS]), voltage_v[:MOST_ROWS]
    if not np.isfinite(np.diff(voltage_v)).any():
        return False
    step_a, large_a = np.diff(size_a), 0.1 * peak_of(size_a)
    least_v = max(STEP_V * max(np.nanmedian(voltage_v) / 4, 1), 6 * np.nanmedian(np.abs(np.diff(voltage_v))))
    # A leap is measured over three steps, of which only the middle one is large, for the voltage may lag by a row.
    alone = np.abs(step_a[1:-1]) > np.maximum(large_a, 4 * np.maximum(np.abs(step_a[:-2]), np.abs(step_a[2:])))
    leap_a, leap_v, span_s = (each[3:] - each[:-3] for each in (size_a, voltage_v, time_s))
    clear = alone & (np.abs(leap_v) > least_v) & (span_s > 0) & (span_s <= GAP_S)
    ohms, rises = leap_v[clear] / leap_a[clear], leap_a[clear] > 0
    fewest = min((side & way).sum() for side in (ohms > 0, ohms < 0) for way in (rises, ~rises))
    if fewest < max(2, 0.02 * alone.sum()):
        return False
    return bool(1 / 3 < np.median(ohms[ohms > 0]) / -np.median(ohms[ohms < 0]) < 3)


def by_codes(codes: pl.Series, time_s: Floats, current_a: Floats, voltage_v: Floats) -> Floats | None:
    """The signed current, if the voltage shows that some of a column's values mean charge and the others discharge."""
    if codes.dtype.is_nested() or not is_one_sided(current_a) or not 1 < codes.n_unique() <= MOST_CODES:
        return None
    groups, size_a = codes.forward_fill().rank("dense").fill_null(0).to_numpy(), np.abs(current_a)
    resting = size_a < 0.05 * peak_of(current_a)
    loaded = np.bincount(groups, ~resting & np.isfinite(size_a))
    signs, used = np.zeros(len(loaded)), np.flatnonzero(loaded > 0.01 * loaded.sum())
    for group in used:
        own_a = np.where(resting | (groups == group), size_a, np.nan)
        if has_lost_sign(time_s, own_a, voltage_v) or (found := sign_of(time_s, own_a, voltage_v)) == "lost":
            return None
        signs[group] = {"right": 1, "reversed": -1}.get(found, 0)
    if len(used) == 2 and np.count_nonzero(signs) == 1 and has_lost_sign(time_s, current_a, voltage_v):
        signs[used[signs[used] == 0]] = -signs.sum()
    if set(signs[used]) != {-1, 1}:
        return None
    return np.where(signs[groups] == 0, current_a, signs[groups] * size_a) + 0.0
