"""A log's current in amperes, positive when charging."""

import re

import numpy as np
import polars as pl

from cellgauge.logs.account import Account
from cellgauge.logs.columns import Column, Columns
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import VOCABULARY, squash
from cellgauge.logs.scales import peak_of
from cellgauge.logs.table import Table
from cellgauge.logs.unsigned import by_codes, has_lost_sign
from cellgauge.logs.witnesses import Level, pace, power_ratio
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.sign import Sign, sign_of

MOST_STATES = 1000
"""The most distinct words of a state column that are interpreted."""


def directions(states: pl.Series) -> Floats:
    """Each row's direction from a column of state words: 1 for charge, -1 for discharge, 0 for rest.

    Any other word, such as a step's end, keeps the previous direction.
    """

    def direction(word: str) -> float | None:
        signs = {"rest": 0.0, "discharge": -1.0, "charge": 1.0}
        return next((n for kind, n in signs.items() if re.fullmatch(VOCABULARY["states"][kind], squash(word))), None)

    states = states.cast(pl.String, strict=False) if not states.dtype.is_nested() else pl.Series([""] * len(states))
    known = {word: direction(word[:60]) for word in states.drop_nulls().unique(maintain_order=True).head(MOST_STATES)}
    signs = states.replace_strict(known, default=None, return_dtype=pl.Float64)
    return signs.forward_fill().fill_null(0).to_numpy()


def as_logged(table: Table, columns: Columns, pack_v: Floats | None = None) -> Floats:
    """The current, shape (rows,), before its sign and any unstated unit are checked.

    Where only power is logged, it is divided by `pack_v`, or else by the logged voltage.
    """
    if column := columns.one("current"):
        return column.values(table)
    if columns.current == columns["power"]:
        if pack_v is None:
            pack_v = np.sum([each.values(table) for each in columns["voltage"] or columns["cells"]], axis=0)
        return columns["power"][0].values(table) / np.where(pack_v > 0, pack_v, np.nan)
    sides = [
        sign * np.abs(c.values(table))
        for sign, role in ((1, "charge"), (-1, "discharge"))
        for c in columns[f"{role}_current"]
    ]
    return np.where(np.isnan(sides).all(axis=0), np.nan, np.nansum(sides, axis=0)) + 0.0


def signed(
    table: Table, columns: Columns, time_s: Floats, current_a: Floats, voltage_v: Floats, levels: list[Level],
    hints: Hints, account: Account,
) -> tuple[Floats, str | None]:  # fmt: skip
    """The current made positive when charging, and an error message if its sign is wrong and was not mended.

    The evidence, in order: separate charge and discharge columns, a state column, the power's sign, the user's hint,
    the voltage's response, and a charge counter or the BMS's SOC. The decision goes into `account.sign`.
    """
    column = columns.current[0]
    if not columns["current"] and columns.current != columns["power"]:
        account.sign = "its sign is from which of the columns holds it"
        return current_a, None
    if (state := columns.one("state")) and (by_state := _by_state(table, state, current_a)) is not None:
        account.sign = f"its sign is from {state}"
        return by_state, None
    for codes in columns["state"] + columns.by_role.pop("direction", []):
        if (by_state := by_codes(table[codes.index], time_s, current_a, voltage_v)) is not None:
            account.sign, columns.by_role["state"] = f"its sign is from {codes}, as the voltage confirms", [codes]
            return by_state, None
    if columns["current"] and (power := columns.one("power")) and not (current_a < 0).any():
        power_w = power.values(table)
        if ((power_w < 0) & (current_a > 0.05 * peak_of(current_a))).any() and power_ratio(
            power_w, current_a, voltage_v
        ):
            current_a = np.where(power_w < 0, -current_a, current_a) + 0.0
            account.note(f"{column} has no sign, so it was given that of {power}.")
    if hints.discharge_positive:
        current_a = 0.0 - current_a
    account.sign = f"positive is {'discharge' if hints.discharge_positive else 'charge'}"
    found, witness = sign_of(time_s, current_a, voltage_v), "the voltage"
    if has_lost_sign(time_s, current_a, voltage_v):
        found = "lost"
    cause = "voltage rises as current falls, so the current's sign is reversed"
    if found != "lost" and not is_plain(columns) and (shown := _by_level(time_s, current_a, levels)):
        if found == "unknown":
            found, witness = shown[0], str(shown[1])
            cause = f"{witness} shows a discharge while the current shows a charge, so the current's sign is reversed"
        elif found != shown[0]:
            account.note(f"{shown[1]} and the voltage disagree on the current's sign. Check it.")
    if found in ("right", "unknown") or hints.discharge_positive is False:
        assumed = " (assumed)" if hints.discharge_positive is None else ", as given"
        account.sign += {"right": f", as {witness} confirms", "unknown": assumed}.get(found, ", as given")
        return current_a, None
    if found == "lost":
        return current_a, (
            f"{column} has one sign while the voltage both rises and falls, so it does not tell charge from discharge."
            " Name the column that does with --column state=NAME, or insist with --charge-positive."
        )
    if hints.discharge_positive:
        return current_a, f"{cause}. Leave out --discharge-positive."
    if is_plain(columns):
        return current_a, f"{cause}. Add --discharge-positive, or insist with --charge-positive."
    account.sign = f"positive is discharge, as {witness} shows"
    account.note(f"{cause}. It was read as with --discharge-positive; --charge-positive overrules that.")
    return 0.0 - current_a, None


def is_plain(columns: Columns) -> bool:
    """Whether time and current have cellgauge's own headings, which imply that charging is positive."""
    return [each.heading.lower() for each in columns["time"][:1] + columns.current] == ["time_s", "current_a"]


def _by_state(table: Table, state: Column, current_a: Floats) -> Floats | None:
    """The current with its sign taken from a state column, or None if the two already agree."""
    direction, flowing = directions(table[state.index]), np.abs(current_a) > 0.01 * peak_of(current_a)
    against = [current_a[flowing & (direction == side)] * side < 0 for side in (-1, 1)]
    out, into = (len(each) > 0 and each.mean() > 0.98 for each in against)
    if not (out or into):
        return None
    flipped = np.where(direction == 0, out and into, (direction * current_a < 0) & np.where(direction < 0, out, into))
    return np.where(flipped, -current_a, current_a) + 0.0


def _by_level(time_s: Floats, current_a: Floats, levels: list[Level]) -> tuple[Sign, Column] | None:
    for level in levels:
        if level.rises and (found := pace(time_s, current_a, level.values)):
            return "right" if found * level.rises > 0 else "reversed", level.column
    return None
