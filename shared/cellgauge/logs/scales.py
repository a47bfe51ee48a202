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
"""A current with no unit that peaks this high is refused, because it is as likely to be in milliamperes."""
MOST_C_RATE = 30.0
"""The highest C-rate that is believed of a current whose unit is assumed."""
MOST_SWING = 20.0
"""The most charge that may flow one way under assumed units, as a multiple of the rating."""
MOST_OFFERED_A = 10_000.0
"""With no rating known, a unit is not suggested if the current would then peak above this."""
RAW_ZERO = 30_000
"""The raw reading at zero current in BMSs that count tenths of an ampere from an offset."""
CURRENT_UNITS = {"A": 1.0, "0.1 A": 0.1, "0.01 A": 0.01, "mA": 1e-3, "uA": 1e-6}
"""The units that are tried for a current, each with its size in amperes."""
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
"""The units that are tried for a time, each with its size in seconds."""


def peak_of(current_a: Floats) -> float:
    """The 99th percentile of the current's magnitude, which ignores spikes. 0 if there is no reading."""
    known = some(np.abs(current_a))
    return float(np.percentile(known, 99)) if len(known) else 0.0


def scales(
    table: Table, columns: Columns, time_s: Floats, current_a: Floats, pack_v: Floats, levels: list[Level],
    rated_ah: float | None, account: Account,
) -> tuple[float, float]:  # fmt: skip
    """The factors that convert the time to seconds and the current to amperes.

    An unstated unit is inferred from the power, a charge counter or the BMS's SOC. Raises `CellgaugeError` if a unit
    that is still assumed gives an implausible current or charge.
    """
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
    soc = next((level for level in levels if level.column in columns["soc"]), None)
    _doubt(seconds * time_s, amperes * current_a, None if unit else column, role, rated_ah, soc, account)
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


def _offers(time_s: Floats, current_a: Floats, rated_ah: float | None, soc: Level | None) -> str:
    """The `--unit` options that fit a current with no unit, in words. Integers may be counts of 10 or 100 mA."""
    known, peak = some(current_a), peak_of(current_a)
    if (known % 1).any():
        return "--unit current=mA or --unit current=A"
    sizes = {name.replace(" ", ""): CURRENT_UNITS[name] for name in ("0.01 A", "0.1 A", "mA", "A")}
    per_ah = abs(pace(time_s, current_a, soc.values) or 0) if soc else 0
    most_a = MOST_C_RATE * rated_ah if rated_ah else MOST_OFFERED_A
    sizes = {name: size for name, size in sizes.items() if size * peak <= most_a} or sizes
    if rated_ah and per_ah:
        sizes = {name: size for name, size in sizes.items() if 1 / 3 < size / per_ah / rated_ah < 3} or sizes
    offers = " or ".join(f"--unit current={name}" for name in sizes)
    peaks, holds = (" or ".join(_figure(each * size) for size in sizes.values()) for each in (peak, 1 / (per_ah or 1)))
    if 0.6 * RAW_ZERO < known.min() <= RAW_ZERO <= known.max() < 1.4 * RAW_ZERO:
        return f"--unit current=0.1A+{RAW_ZERO // 10} if it reads {RAW_ZERO} at rest, or else {offers}"
    return f"{offers} (for {peaks} A" + (f", and by {soc.column} a pack of {holds} Ah)" if soc and per_ah else ")")


def _figure(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def _doubt(
    time_s: Floats, current_a: Floats, bare: Column | None, role: str, rated_ah: float | None, soc: Level | None,
    account: Account,
) -> None:  # fmt: skip
    """Refuse an assumed unit that gives implausible values. `bare` is the current's column, if it has no unit."""
    peak_a = peak_of(current_a)

    def cure() -> str:
        return "--unit power=mW or --unit power=W" if role == "power" else _offers(time_s, current_a, rated_ah, soc)

    if bare and role == "current" and peak_a >= LARGEST_BARE:
        raise CellgaugeError(f"{account.name}: {bare} has no unit, and reaches {peak_a:.0f}. Add {cure()}.")
    if bare and rated_ah and peak_a > MOST_C_RATE * rated_ah:
        raise CellgaugeError(
            f"{account.name}: {bare} has no unit, and would reach {peak_a / rated_ah:.0f}C for {rated_ah:g} Ah."
            f" Add {cure()}, or correct --capacity-ah."
        )
    if not (bare or account.bare_time):
        return
    step_s = usual(np.diff(time_s))
    if rated_ah and (swing := swing_ah(time_s, current_a, max(GAP_S, 3 * step_s))) > MOST_SWING * rated_ah:
        cures = [cure()] * bool(bare) + ["--unit time=ms, us or s"] * bool(account.bare_time)
        raise CellgaugeError(
            f"{account.name}: with the units assumed, {swing:.4g} Ah would flow one way in a pack of {rated_ah:g} Ah."
            f" Add {', or '.join(cures)}, or correct --capacity-ah."
        )
    if account.bare_time and step_s > GAP_S:
        account.note(
            f"{account.bare_time!r} has no unit, and steps by {step_s:.6g}. In seconds, every step is a gap."
            " If it is in another unit, add --unit time=ms or --unit time=us."
        )
