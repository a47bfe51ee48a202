"""A log's current in amperes, positive when charging."""

import re

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Columns
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import VOCABULARY, squash
from cellgauge.logs.table import Table
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.sign import sign_of

LARGEST_BARE = 1000.0
"""A larger current with no unit is as likely to be in milliamperes."""
MOST_STATES = 1000


def directions(states: pl.Series) -> Floats:
    """1 for a charge, -1 for a discharge and 0 for a rest. Any other word, such as a step's end, keeps the last."""

    def direction(word: str) -> float | None:
        signs = {"rest": 0.0, "discharge": -1.0, "charge": 1.0}
        return next((n for kind, n in signs.items() if re.fullmatch(VOCABULARY["states"][kind], squash(word))), None)

    states = states.cast(pl.String, strict=False) if not states.dtype.is_nested() else pl.Series([""] * len(states))
    known = {word: direction(word[:60]) for word in states.drop_nulls().unique(maintain_order=True).head(MOST_STATES)}
    signs = states.replace_strict(known, default=None, return_dtype=pl.Float64)
    return signs.forward_fill().fill_null(0).to_numpy()


def as_logged(table: Table, columns: Columns) -> Floats:
    if column := columns.one("current"):
        return column.values(table)
    sides = [
        sign * np.abs(c.values(table))
        for sign, role in ((1, "charge"), (-1, "discharge"))
        for c in columns[f"{role}_current"]
    ]
    return np.where(np.isnan(sides).all(axis=0), np.nan, np.nansum(sides, axis=0)) + 0.0


def signed(
    table: Table, columns: Columns, time_s: Floats, voltage_v: Floats, hints: Hints, account: Account
) -> tuple[Floats, str | None]:
    """With the reason why its sign cannot be right, if there is one."""
    used = columns["current"] or columns["charge_current"] + columns["discharge_current"]
    current_a, unit = as_logged(table, columns), used[0].unit
    unit_words = unit.name if unit else "A (assumed; --unit current=mA changes it)"
    account.used["current"] = f"{' and '.join(map(str, used))} in {unit_words}"
    some = np.abs(current_a[:: len(current_a) // 100_000 + 1])
    peak_a = np.percentile(some[np.isfinite(some)], 99) if np.isfinite(some).any() else 0.0
    if not unit and peak_a >= LARGEST_BARE:
        raise CellgaugeError(
            f"{account.name}: {used[0]} has no unit, and reaches {peak_a:.4g}."
            " Add --unit current=mA or --unit current=A."
        )
    if not columns["current"]:
        account.sign = "its sign is from which of the columns holds it"
        return current_a, None
    if state := columns.one("state"):
        direction, flowing = directions(table[state.index]), np.abs(current_a) > 0.01 * peak_a
        against = [current_a[flowing & (direction == side)] * side < 0 for side in (-1, 1)]
        out, into = (len(each) > 0 and each.mean() > 0.98 for each in against)
        if out or into:
            account.sign = f"its sign is from {state}"
            flipped = np.where(
                direction == 0, out and into, (direction * current_a < 0) & np.where(direction < 0, out, into)
            )
            return np.where(flipped, -current_a, current_a) + 0.0, None
    if hints.discharge_positive:
        current_a = 0.0 - current_a
    account.sign = f"positive is {'discharge' if hints.discharge_positive else 'charge'}"
    found = sign_of(time_s, current_a, voltage_v)
    if found in ("right", "unknown") or hints.discharge_positive is False:
        account.sign += {"right": ", as the voltage confirms", "unknown": " (assumed)"}.get(found, ", as given")
        return current_a, None
    if found == "lost":
        return current_a, (
            f"{used[0]} has one sign while the voltage both rises and falls, so it does not tell charge from discharge."
            " Name the column that does with --column state=NAME, or insist with --charge-positive."
        )
    cause = "voltage rises as current falls, so the current's sign is reversed"
    if hints.discharge_positive:
        return current_a, f"{cause}. Leave out --discharge-positive."
    if used[0].heading.lower() == "current_a":  # that name promises a sign
        return current_a, f"{cause}. Add --discharge-positive, or insist with --charge-positive."
    account.sign = "positive is discharge, as the voltage shows"
    account.note(f"{cause}. It was read as with --discharge-positive; --charge-positive overrules that.")
    return 0.0 - current_a, None
