"""One rising time in seconds, from a log's columns of elapsed time and of dates."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import GIVEN, Column, Columns
from cellgauge.logs.dates import DAY_S, Ambiguous, Times, read_times
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import UNIX_S, unit_named, units_of, unix_unit
from cellgauge.logs.numerals import is_missing
from cellgauge.logs.table import PART, Table
from cellgauge.numerics.arrays import Floats, Ints

SERIAL_DAYS = {25569: (32_000, 70_000), 719_529: (726_000, 765_000)}
"""Dates as spreadsheets and MATLAB count them: the number of 1970's first day, and the range."""
CHECKED_ROWS = 13
SET_BACK_S = 2 * 3600
"""A clock that steps back by less has been set. By more, it has passed midnight."""


@dataclass(frozen=True)
class Clock:
    """A column, or two, read as seconds."""

    column: Column
    times: Times
    words: str


def clock_of(name: str, table: Table, columns: Columns, hints: Hints) -> Clock:
    """The best of the columns, as it stands."""
    clock = _joined(name, table, columns["time"] + columns["date"], hints)
    if clock is None:
        column = (columns["time"] + columns["date"])[0]
        example = next(iter(table[column.index].drop_nulls()), "")
        raise CellgaugeError(
            f"{name}: {column} holds no time that can be read; it opens with {str(example)[:40]!r}."
            " Write seconds or ISO dates, or name another with --column time=NAME."
        )
    return clock


def timeline(table: Table, columns: Columns, hints: Hints, account: Account) -> tuple[Table, Floats, float | None]:
    """The table in order of time, its times, and the Unix time at which they are 0, if that is known."""
    clock = clock_of(account.name, table, columns, hints)
    _refuse_unread(table, clock, hints, account)
    seconds = clock.times.seconds
    back = _steps_back(seconds)
    if len(back) > 1 and len(back) > 0.8 * np.count_nonzero(np.nan_to_num(np.diff(seconds))):
        account.note("its newest row comes first, so it was read from the end.")
        table, seconds = table.reversed(), seconds[::-1].copy()
        back = _steps_back(seconds)
    dates = [column for column in columns["date"] if column.index != clock.column.index]
    if clock.times.kind == "dates":
        dates = []
    if clock.times.kind == "numbers" and dates and not clock.column.settled:
        clock = _checked(table, replace(clock, times=replace(clock.times, seconds=seconds)), dates, hints, account)
        seconds = clock.times.seconds
    if len(back):
        if PART in table.frame and (np.diff(table.frame[PART].to_numpy())[back - 1] != 0).any() and not dates:
            raise CellgaugeError(f"{account.name}: its sheets hold separate tests. Choose one with --sheet NAME.")
        clock, seconds = _rising(table, clock, seconds, dates, hints, account)
    account.used["time"] = clock.words
    if clock.times.kind == "numbers":
        return table, seconds, 0.0 if UNIX_S[0] < seconds[0] < UNIX_S[1] else None
    first_s = seconds[np.isfinite(seconds)][0]
    known = clock.times.kind == "dates" and first_s > 0 and not (clock.times.order and np.ptp(seconds // DAY_S) == 0)
    return table, np.round(seconds - first_s, 6), float(first_s) if known else None


def _read(name: str, table: Table, column: Column, hints: Hints) -> Clock:
    values = table[column.index]
    if not values.dtype.is_numeric():
        try:
            times = read_times(values, hints.date_order, column.unit.size if column.unit else None)
        except Ambiguous as doubt:
            raise CellgaugeError(f"{name}: in {column}, {doubt.args[0]}. Settle it with {doubt.args[1]}.") from None
        order = f" in the order {times.order}" if times.order else ""
        return Clock(column, times, f"{column}, as {'a clock' if times.kind == 'clock' else 'dates'}{order}")
    numbers = table.numbers(column.index)
    some = numbers[:: len(numbers) // 1000 + 1]
    usual, step = (
        float(np.median(x)) if len(x := each[np.isfinite(each)]) else 0 for each in (some, np.diff(numbers[:999]))
    )
    if not column.settled and (not column.unit or column.heading.lower() == "ts"):
        if 1.9e13 < usual < 2.1e13:
            return Clock(column, read_times(values.cast(pl.Int64, strict=False).cast(pl.String)), f"{column}, as dates")
        if unit := unix_unit(usual):
            column = replace(column, unit=unit)
        for zero, (low, high) in SERIAL_DAYS.items():
            if low < usual < high and abs(step) < 0.009:
                return Clock(
                    column, Times(np.round((numbers - zero) * DAY_S, 3), "dates"), f"{column}, as serial dates"
                )
    unit_words = column.unit.name if column.unit else "s (assumed; --unit time=min changes it)"
    seconds = column.unit.to_si(numbers) if column.unit else numbers
    return Clock(column, Times(seconds, "numbers"), f"{column} in {unit_words}")


def _joined(name: str, table: Table, columns: list[Column], hints: Hints) -> Clock | None:
    """The first that can be read. A clock and a column of days are put together."""
    clocks = (clock for each in columns if np.isfinite((clock := _read(name, table, each, hints)).times.seconds).any())
    first = next(clocks, None)
    if not first or first.times.kind not in ("clock", "days"):
        return first
    for other in columns:
        peek = _read(name, replace(table, frame=table.frame.head(50)), other, replace(hints, date_order="dmy"))
        if {first.times.kind, peek.times.kind} == {"clock", "days"}:
            second = _read(name, table, other, hints)
            times = Times(
                first.times.seconds + second.times.seconds, "dates", None, first.times.order or second.times.order
            )
            if np.isfinite(times.seconds).any():
                return Clock(first.column, times, f"{first.column} and {other}, as dates")
    return first


def _refuse_unread(table: Table, clock: Clock, hints: Hints, account: Account) -> None:
    values = table[clock.column.index]
    if values.dtype == pl.String and np.isnan(clock.times.seconds).any() and not hints.skip_bad:
        for row in np.flatnonzero(np.isnan(clock.times.seconds) & ~is_missing(values).to_numpy())[:1]:
            raise CellgaugeError(
                f"{account.name}, {table.place(row)}: {clock.column} is {values[int(row)][:40]!r}, which is not a time"
                " like the others. Mend it, or add --skip-bad."
            )


def _dates_of(table: Table, dates: list[Column], hints: Hints) -> Clock | None:
    try:
        clock = _joined("", table, dates, hints)
    except CellgaugeError:
        return None
    is_unix = clock and clock.times.kind == "numbers" and UNIX_S[0] < np.nanmedian(clock.times.seconds) < UNIX_S[1]
    return clock if clock and (is_unix or clock.times.kind in ("dates", "clock")) else None


def _checked(table: Table, clock: Clock, dates: list[Column], hints: Hints, account: Account) -> Clock:
    """Where elapsed time runs at another pace than the dates do, its unit is not what the heading says."""
    rows = np.unique(np.linspace(0, len(table) - 1, CHECKED_ROWS).astype(int))
    if not (other := _dates_of(replace(table, frame=table.frame[rows]), dates, hints)):
        return clock
    ours, theirs = np.diff(clock.times.seconds[rows]), np.diff(other.times.seconds)
    if not ((ours >= 0).all() and (theirs >= 0).all() and ours.sum() > 0 and theirs.sum() >= 2):
        return clock
    pace = np.median(ours / theirs) if theirs.min() >= 5 else ours.sum() / theirs.sum()
    if 0.5 < pace < 2 or not pace:
        return clock
    stated = clock.column.unit or unit_named("time", "s")
    conflict = f"{clock.column} advances {pace:.4g} s for each second of {other.column}"
    for unit in units_of("time").values():
        if 0.8 < pace * unit.size / stated.size < 1.25:
            account.note(f"{conflict}, so it was read in {unit.name}. --unit time={stated.name} overrules that.")
            seconds = unit.to_si(table.numbers(clock.column.index))
            return Clock(clock.column, Times(seconds, "numbers"), f"{clock.column} in {unit.name}")
    if theirs.min() >= 120 and clock.column.rank != GIVEN:
        raise CellgaugeError(
            f"{account.name}: {conflict}. Choose one with --column time=NAME, or give --unit time=UNIT."
        )
    account.note(f"{conflict}. If the dates are right, name them with --column time=NAME.")
    return clock


def _steps_back(seconds: Floats) -> Ints:
    """The rows that are earlier than the last before them that has a time."""
    if not np.isnan(seconds).any():
        return np.flatnonzero(seconds[1:] < seconds[:-1]) + 1
    known = np.flatnonzero(np.isfinite(seconds))
    return known[1:][np.diff(seconds[known]) < 0]


def _rising(
    table: Table, clock: Clock, seconds: Floats, dates: list[Column], hints: Hints, account: Account
) -> tuple[Clock, Floats]:
    """A plain log's own `time_s` is left as it is: the estimator passes over a time from the past."""
    if clock.column.heading.lower() != "time_s":
        known = np.flatnonzero(np.isfinite(seconds))
        mended, counts = _mended(seconds[known], clock.times.period_s)
        seconds = seconds.copy()
        seconds[known] = mended
        if counts["restarts"] and clock.column.rank != GIVEN and (other := _dates_of(table, dates, hints)):
            theirs = other.times.seconds[known]
            if len(_steps_back(theirs)) > 2 + len(theirs) / 100 and PART in table.frame:
                raise CellgaugeError(f"{account.name}: its sheets hold separate tests. Choose one with --sheet NAME.")
            if np.nanmax(np.abs(np.nan_to_num(np.diff(theirs) - np.diff(mended)))) > 60:
                account.note(f"{clock.column} starts again {counts['restarts']} time(s), so {other.column} was used.")
                return _rising(table, other, other.times.seconds, [], hints, account)
        for kind, words in (
            ("strays", "falls back on {} lone row(s), which were given the time before them"),
            ("restarts", "starts again {} time(s), and was joined up"),
        ):
            if counts[kind]:
                account.note(f"{clock.column} {words.format(counts[kind])}.")
    if len(back := _steps_back(seconds)):
        if len(back) > 2 + len(seconds) / 4:
            raise CellgaugeError(f"{account.name}: its rows are not in order of {clock.column}. Sort them.")
        account.note(f"{clock.column} steps back {len(back)} time(s), first at {table.place(back[0])}.")
    return clock, seconds


def _mended(seconds: Floats, period_s: float | None) -> tuple[Floats, dict[str, int]]:
    strays = np.flatnonzero((seconds[1:-1] < seconds[:-2]) & (seconds[2:] >= seconds[:-2])) + 1
    seconds[strays] = seconds[strays - 1]
    step_s = np.diff(seconds)
    back = np.flatnonzero(step_s < 0)
    before, after = seconds[back], seconds[back + 1]
    near_s = 2 * np.percentile(step_s[step_s > 0], 90) if (step_s > 0).any() else 0
    wraps = np.zeros(len(back), bool)
    if period_s and seconds.max() <= period_s:
        wraps = (period_s - before + after <= near_s) | ((before - after > SET_BACK_S) & (after > near_s))
    restarts = ~wraps & (after >= 0) & (after <= near_s)
    added = np.zeros(len(seconds))
    added[back + 1] = wraps * (period_s or 0) + restarts * before
    return seconds + added.cumsum(), {"strays": len(strays), "restarts": int(restarts.sum())}
