"""Testing a unit of current or of time that a log does not state, against its other columns and the pack's rating."""

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Column, Columns, some, usual
from cellgauge.logs.table import Table
from cellgauge.logs.witnesses import Level, pace, power_ratio
from cellgauge.logs.wrapping import swing_ah
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import GAP_S

LARGEST_BARE = 1000.0
"""A larger current with no unit is as likely to be in milliamperes."""
MOST_C_RATE, MOST_SWING = 30.0, 20.0
"""Over the rating: a current, and a charge that flows one way, beyond which an assumed unit is not believed."""
CURRENT_UNITS = {"A": 1.0, "0.1 A": 0.1, "0.01 A": 0.01, "mA": 1e-3, "uA": 1e-6}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


def peak_of(current_a: Floats) -> float:
    known = some(np.abs(current_a))
    return float(np.percentile(known, 99)) if len(known) else 0.0


def scales(
    table: Table, columns: Columns, time_s: Floats, current_a: Floats, pack_v: Floats, levels: list[Level],
    rated_ah: float | None, account: Account,
) -> tuple[float, float]:  # fmt: skip
    """What the time and the current must be multiplied by, to be in seconds and amperes."""
    column, is_power = columns.current[0], columns.current == columns["power"]
    names, assumed = " and ".join(map(str, columns.current)), "W" if is_power else "A"
    role, units = ("power", {"W": 1.0, "kW": 1e3, "mW": 1e-3}) if is_power else ("current", CURRENT_UNITS)
    unit = column.unit.name if column.unit else None
    amperes, seconds = 1.0, 1.0
    if not is_power and (shown := _by_power(table, columns, column, current_a, pack_v, account)):
        unit, amperes = f"{shown}, as {columns['power'][0]} shows", units[shown]
    for level in levels:
        if (unit and not account.bare_time) or not level.size_ah:
            continue
        if not (found := pace(time_s, amperes * current_a, level.values)):
            continue
        # A rating that is ten or a hundred times too low, where cells in parallel were forgotten, is no unit.
        ratio, by_rating = abs(found) * level.size_ah, level.column in columns["soc"]
        of_time = _nearest(ratio, TIME_UNITS, 2.0) if account.bare_time else None
        of_current = None if unit or (by_rating and 0.004 < ratio < 0.5) else _nearest(ratio, units, 2.0)
        if of_time and of_current and of_time != "s":
            raise CellgaugeError(
                f"{account.name}: {level.column} moves {ratio:.2g} times as far as {column} and {account.bare_time!r}"
                f" would take it. Add --unit {role}={of_current} or --unit time={of_time}."
            )
        if of_time:
            account.used["time"] = f"{account.bare_time!r} in {of_time}, as {level.column} shows"
            seconds, account.bare_time = TIME_UNITS[of_time], None
        if of_current:
            unit, amperes = f"{of_current}, as {level.column} shows", units[of_current]
        if of_time or of_current:
            break
    other = "kW" if is_power else "mA"
    words = f"{names} in {unit or f'{assumed} (assumed; --unit {role}={other} changes it)'}"
    account.used["current"] = words + ", over the voltage" * is_power
    _doubt(seconds * time_s, amperes * current_a, None if unit else column, role, rated_ah, account)
    return seconds, amperes


def _nearest(ratio: float, units: dict[str, float], within: float) -> str | None:
    return next((name for name, size in units.items() if 1 / within < ratio / size < within), None)


def _by_power(
    table: Table, columns: Columns, column: Column, current_a: Floats, pack_v: Floats, account: Account
) -> str | None:
    """The current's unit, where it has none and the power shows one."""
    if column.settled or not (power := columns.one("power")) or not power.unit:
        return None
    ratio = power_ratio(power.values(table), current_a, pack_v)
    if not ratio or not (shown := _nearest(ratio, CURRENT_UNITS, 1.25)):
        return None
    voltage_is_sure = bool(columns["cells"] or columns["voltage"][0].unit)
    if not column.unit and (voltage_is_sure or not shown.startswith("0.")):
        return shown
    if shown != "A":
        account.note(f"{power} is {ratio:.2g} times the voltage times {column}. Check their units, and give --unit.")
    return None


def _doubt(
    time_s: Floats, current_a: Floats, bare: Column | None, role: str, rated_ah: float | None, account: Account
) -> None:
    """Refuse what is still assumed, if it cannot well be true. `bare` is the current's column, if it has no unit."""
    peak_a, (small, large) = peak_of(current_a), ("mW", "W") if role == "power" else ("mA", "A")
    cure = f"--unit {role}={small} or --unit {role}={large}"
    if bare and role == "current" and peak_a >= LARGEST_BARE:
        raise CellgaugeError(f"{account.name}: {bare} has no unit, and reaches {peak_a:.4g}. Add {cure}.")
    if bare and rated_ah and peak_a > MOST_C_RATE * rated_ah:
        raise CellgaugeError(
            f"{account.name}: {bare} has no unit, and would reach {peak_a / rated_ah:.0f}C for {rated_ah:g} Ah."
            f" Add {cure}, or correct --capacity-ah."
        )
    if not (bare or account.bare_time):
        return
    step_s = usual(np.diff(time_s))
    if rated_ah and (swing := swing_ah(time_s, current_a, max(GAP_S, 3 * step_s))) > MOST_SWING * rated_ah:
        cures = [cure] * bool(bare) + ["--unit time=ms, us or s"] * bool(account.bare_time)
        raise CellgaugeError(
            f"{account.name}: with the units assumed, {swing:.4g} Ah would flow one way in a pack of {rated_ah:g} Ah."
            f" Add {', or '.join(cures)}, or correct --capacity-ah."
        )
    if account.bare_time and step_s > GAP_S:
        account.note(
            f"{account.bare_time!r} has no unit, and steps by {step_s:.6g}. In seconds, every step is a gap."
            " If it is in another unit, add --unit time=ms or --unit time=us."
        )
