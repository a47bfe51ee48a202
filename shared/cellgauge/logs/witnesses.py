"""Cross-checks of a log's current and time against its power, its charge counter and the BMS's SOC."""

import re
from dataclasses import dataclass

import numpy as np

from cellgauge.logs.account import Account
from cellgauge.logs.columns import GIVEN, Column, Columns, some, usual
from cellgauge.logs.names import squash
from cellgauge.logs.table import Table
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

MOST_ROWS = 400_000
"""The most rows over which a level is compared with the current."""
AGREEING = 0.85
"""The fraction of a log's stretches that must agree on the direction in which a level moves."""


@dataclass(frozen=True)
class Level:
    """A column that follows the charge in the pack: a charge counter, a remaining capacity or the BMS's SOC."""

    column: Column
    values: Floats
    rises: int
    """1 if the level rises when charging, -1 if it falls, and 0 if that is not known."""
    size_ah: float | None
    """The charge that one unit of `values` stands for, if it is known."""


def bms_soc(table: Table, columns: Columns, account: Account) -> Floats | None:
    """The BMS's SOC as a fraction, shape (rows,), or None. With no unit, the smallest usual scale that fits is used."""
    if not (column := columns.one("soc")) or not len(known := some(values := column.values(table))):
        columns.by_role["soc"] = []
        return None
    top, in_percent = np.percentile(known, 95), "%" in column.heading
    scales = (1,) if column.unit else (100,) if in_percent and top <= 110 else (1, 100, 1000, 10**4, 10**6)
    if not (scale := next((scale for scale in scales if top <= 1.1 * scale), None)) or top <= 0:
        columns.by_role["soc"] = []
        return None
    unit = column.unit.name if column.unit else {1: "fractions", 100: "percent"}.get(scale, f"parts of {scale:,}")
    account.used["soc"] = f"{column} in {unit}"
    return np.where((values >= 0) & (values <= 1.1 * scale), values / scale, np.nan)


def levels_in(table: Table, columns: Columns, soc: Floats | None, rated_ah: float | None) -> list[Level]:
    """The columns that follow the charge in the pack, most reliable first.

    A count of consumed charge is positive in some logs and negative in others, so its values give its direction.
    """
    found = []
    for role in ("counter", "remaining"):
        if column := columns.one(role):
            values, name = column.values(table), squash(column.heading)
            rises = int(role == "remaining" or name == "counterah")
            if re.search("consumed|used|drawn|discharged", name):
                rises = -int(np.sign(np.nan_to_num(usual(values[values != 0]))))
            found.append(Level(column, values, rises, 1.0 if column.unit else None))
    return found + ([] if soc is None else [Level(columns["soc"][0], soc, 1, rated_ah)])


def pace(time_s: Floats, current_a: Floats, level: Floats) -> float | None:
    """The change in `level` per ampere-hour of counted charge, or None unless most stretches of the log agree.

    The stretches each pass the same charge, and are made short enough that the current mostly flows one way in each.
    """
    first = max(0, int(np.argmax(np.nan_to_num(current_a) != 0)) - 1)
    time_s, current_a, level = (each[first : first + MOST_ROWS] for each in (time_s, current_a, level))
    step_s, known = np.diff(time_s), np.isfinite(level)
    if known.sum() < 4 or not (step_s > 0).any():
        return None
    held = level[np.maximum.accumulate(np.where(known, np.arange(len(level)), 0))]
    counted = (step_s > 0) & (step_s <= max(GAP_S, 10 * np.median(step_s[step_s > 0])))
    counted &= np.isfinite(current_a[1:] + np.diff(held))
    moved_ah, change = (current_a[1:] * step_s / 3600)[counted], np.diff(held)[counted]
    if not (passed_ah := np.abs(moved_ah).sum()):
        return None
    for count in (6, 50, 400, 3000):
        stretch = np.minimum(count * np.abs(moved_ah).cumsum() / passed_ah, count - 1).astype(int)
        net_ah, gross_ah, rise = (np.bincount(stretch, each) for each in (moved_ah, np.abs(moved_ah), change))
        one_way = np.abs(net_ah) > 0.3 * gross_ah
        if one_way.sum() > 0.6 * np.count_nonzero(gross_ah):
            paces = rise[one_way] / net_ah[one_way]
            moving = paces[paces != 0]
            if len(moving) < 3 or max((moving > 0).mean(), (moving < 0).mean()) < AGREEING - 0.05 * (count == 6):
                continue
            return float(np.median(paces) if len(moving) > 0.8 * len(paces) else paces.mean())
    return None


def power_ratio(power_w: Floats, current_a: Floats, pack_v: Floats) -> float | None:
    """The magnitude of logged power divided by voltage times current, or None unless it is steady under load."""
    product_w = np.abs(current_a * pack_v)
    if not len(known := some(product_w)):
        return None
    ratios = some((np.abs(power_w) / product_w)[product_w > 0.2 * np.percentile(known, 95)])
    if not len(ratios):
        return None
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    return float(middle) if low > 0 and high < 1.3 * low else None


def counter_ah(
    time_s: Floats, current_a: Floats, levels: list[Level], columns: Columns, is_plain: bool, account: Account
) -> Floats | None:
    """The BMS's net charge count, shape (rows,), rising when charging, or None.

    Except in a plain log, a counter is used only if it follows the current.
    """
    column = columns.one("counter")
    if not column or not np.isfinite(values := levels[0].values).any():
        columns.by_role["counter"] = []
        return None
    if is_plain and column.heading.lower() == "counter_ah" and not column.settled:
        account.used["counter"] = f"{column} in Ah"
        return values
    found = pace(time_s, current_a, values)
    sizes = {column.unit.name: 1.0} if column.unit else {"Ah": 1.0, "mAh": 1e-3}
    for name, size in sizes.items():
        if found and 0.5 < abs(found) * size < 2 and not _counts_one_way(time_s, current_a, values):
            account.used["counter"] = f"{column} in {name}, {'rising' if found > 0 else 'falling'} with a charge"
            return np.asarray(np.sign(found) * size * values + 0.0)
    why = f"moves {abs(found):.3g} for each Ah of the current" if found else "is not seen to follow the current"
    cure = " Check --unit counter, and the current's." if found or column.rank == GIVEN else ""
    account.note(f"{column} {why}, so it is not used as a count of the net charge.{cure}")
    columns.by_role["counter"] = []
    return None


def _counts_one_way(time_s: Floats, current_a: Floats, count: Floats) -> bool:
    """Whether a counter totals only charge or only discharge, in a log whose current flows both ways."""
    moved = np.nan_to_num(current_a[1:] * np.diff(time_s).clip(0, GAP_S))
    change = np.diff(count[np.isfinite(count)])
    both_ways = min(moved[moved > 0].sum(), -moved[moved < 0].sum()) > 0.2 * np.abs(moved).sum()
    return bool(both_ways and min((change > 0).sum(), (change < 0).sum()) <= 0.01 * np.count_nonzero(change))
