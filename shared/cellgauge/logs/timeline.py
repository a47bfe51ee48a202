"""One rising time in seconds, from a log's columns of elapsed time and of dates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.calendar import days_named, unpacked_dates, without_clock_changes
from cellgauge.logs.columns import GIVEN, Column, Columns
from cellgauge.logs.dates import DAY_S, Ambiguous, Times, read_times
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import UNIX_S, Unit, unit_named, units_of, unix_unit
from cellgauge.logs.numerals import is_missing
from cellgauge.logs.table import PART, Table
from cellgauge.numerics.arrays import Floats, Ints

SERIAL_DAYS = {25569: (32_000, 70_000), 719_529: (726_000, 765_000)}
"""Serial dates of spreadsheets and of MATLAB: the day number of 1970-01-01, with the plausible range of days."""
CHECKED_ROWS = 13
"""The number of rows at which an elapsed time is compared with the dates beside it."""
SET_BACK_S = 2 * 3600
"""A time of day that steps back by less than this was adjusted. A larger step means that it passed midnight."""


@dataclass(frozen=True)
class Clock:
    """A time column, or a date and a time column together, read as seconds. `words` describes it to the user."""

    column: Column
    times: Times
    words: str

    @property
    def is_bare(self) -> bool:
        """Whether the times are plain numbers with no known unit."""
        return self.times.kind == "numbers" and not self.column.unit


def clock_of(name: str, table: Table, columns: Columns, hints: Hints) -> Clock:
    """The first time or date column that can be read, before its order and restarts are mended."""
    clock = _joined(name, table, columns["time"] + columns["date"], hints)
    if clock is None:
        column = (columns["time"] + columns["date"])[0]
        example = next(iter(table[column.index].drop_nulls()), "")
        raise CellgaugeError(
            f"{name}: {column} holds no time that can be read; it opens with {str(example)[:40]!r}."
            " Write seconds or ISO dates, or name another with --column time=NAME."
        )
    return clock


@dataclass(frozen=True)
class Timed:
    """One file's rows, in the order of their time."""

    path: Path
    table: Table
    time_s: Floats
    zero_s: float | None = None
    """The Unix time at which `time_s` is 0, if that is known."""


def timeline(
    paths: Sequence[Path], tables: Sequence[Table], columns: Columns, hints: Hints, account: Account
) -> list[Timed]:
    """Each file's rows in time order, with their times in seconds.

    The files have the same columns, so their unit of time and their order of day and month are settled together.
    """
    whole = Table.joined(tables, [str(path) for path in paths] if len(paths) > 1 else ())
    clock, edges = clock_of(account.name, whole, columns, hints), np.cumsum([len(table) for table in tables])[:-1]
    dates = [each for each in columns["date"] if each.index != clock.column.index and clock.times.kind != "dates"]
    if clock.times.kind == "numbers" and dates and not clock.column.settled:
        longest = max(range(len(tables)), key=lambda number: len(tables[number]))
        seconds = np.split(clock.times.seconds, edges)[longest]
        if unit := _unit_by_dates(*_oldest_first(tables[longest], seconds), clock.column, dates, hints, account):
            column, times = (
                replace(clock.column, unit=unit),
                Times(unit.to_si(whole.numbers(clock.column.index)), "numbers"),
            )
            clock = Clock(column, times, f"{column} in {unit.name}")
    files, clocks = [], []
    for path, table, seconds in zip(paths, tables, np.split(clock.times.seconds, edges), strict=True):
        own, file_account = (
            replace(clock, times=replace(clock.times, seconds=seconds)),
            replace(account, name=str(path)),
        )
        table, own, seconds = _in_order(table, own, dates, hints, file_account)
        files.append(Timed(path, table, seconds))
        clocks.append(own)
    account.used["time"], account.bare_time = clocks[0].words, clocks[0].column.heading if clocks[0].is_bare else None
    kinds = {each.times.kind for each in clocks}
    if kinds == {"clock"} and clock.times.period_s == DAY_S and (dated := _dated_by_name(files, hints)):
        files, kinds, clocks = (
            dated,
            {"dates"},
            [replace(each, times=replace(each.times, kind="dates")) for each in clocks],
        )
        account.used["time"] += ", on the days in the files' names"
    if kinds in ({"dates"}, {"yearless"}):
        files = _on_one_clock(files, clocks[0], account)
    else:
        files = [_from_zero([file], own.times)[0] for file, own in zip(files, clocks, strict=True)]
    for file in files:
        if len(back := _steps_back(file.time_s)):
            if len(back) > 2 + len(file.time_s) / 4:
                raise CellgaugeError(f"{file.path}: its rows are not in order of {clocks[0].column}. Sort them.")
            words = f"{clocks[0].column} steps back {len(back)} time(s), first at {file.table.place(back[0])}."
            replace(account, name=str(file.path)).note(words)
    return files


def _oldest_first(table: Table, seconds: Floats) -> tuple[Table, Floats]:
    back = len(_steps_back(seconds))
    if back > 1 and back > 0.8 * np.count_nonzero(np.nan_to_num(np.diff(seconds))):
        return table.reversed(), seconds[::-1].copy()
    return table, seconds


def _in_order(
    given: Table, clock: Clock, dates: list[Column], hints: Hints, account: Account
) -> tuple[Table, Clock, Floats]:
    _refuse_unread(given, clock, hints, account)
    if not np.isfinite(clock.times.seconds).any():
        raise CellgaugeError(f"{account.name}: {clock.column} holds no time like that of the other files.")
    table, seconds = _oldest_first(given, clock.times.seconds)
    if table is not given:
        account.note("its newest row comes first, so it was read from the end.")
    if len(back := _steps_back(seconds)):
        if PART in table.frame and (np.diff(table.frame[PART].to_numpy())[back - 1] != 0).any() and not dates:
            raise CellgaugeError(f"{account.name}: its sheets hold separate tests. Choose one with --sheet NAME.")
        clock, seconds = _rising(table, clock, seconds, dates, hints, account)
    return table, clock, seconds


def _first(seconds: Floats) -> float:
    return float(seconds[np.isfinite(seconds).argmax()])


def _dated_by_name(files: list[Timed], hints: Hints) -> list[Timed] | None:
    """Add the date in each file's name to its times of day.

    None if the files would then overlap, which shows that their times are elapsed times.
    """
    if len(files) < 2 or (days_s := days_named([file.path for file in files], hints.date_order)) is None:
        return None
    dated = [replace(file, time_s=file.time_s + day_s) for file, day_s in zip(files, days_s, strict=True)]
    spans_s = np.array(sorted((_first(file.time_s), np.nanmax(file.time_s)) for file in dated))
    return dated if (spans_s[1:, 0] >= spans_s[:-1, 1] - 60).all() else None


def _on_one_clock(files: list[Timed], clock: Clock, account: Account) -> list[Timed]:
    files = sorted(files, key=lambda file: (_first(file.time_s), _is_past_first_stamp(file.time_s)))
    account.shares_a_clock = True
    account.is_local_time = clock.times.kind == "dates" and not clock.times.zoned
    if account.is_local_time:
        seconds, changes = without_clock_changes(np.concatenate([file.time_s for file in files]))
        parts = np.split(seconds, np.cumsum([len(file.time_s) for file in files])[:-1])
        files = [replace(file, time_s=part) for file, part in zip(files, parts, strict=True)]
        if changes:
            account.note(f"{clock.column} is local time. The clocks went {', '.join(changes)}, which was undone.")
    return _from_zero(files, clock.times)


def _is_past_first_stamp(seconds: Floats) -> bool:
    """False of a file that ends within its first stamp, and so comes before another that opens with that stamp."""
    return bool(np.nanmax(seconds) > _first(seconds))


def _from_zero(files: list[Timed], times: Times) -> list[Timed]:
    """Shift clock times and dates to seconds from the first row. Plain numbers stay as they are."""
    first_s = _first(files[0].time_s)
    if times.kind == "numbers":
        return [replace(file, zero_s=0.0 if UNIX_S[0] < first_s < UNIX_S[1] else None) for file in files]
    one_day = np.nanmax(files[-1].time_s) // DAY_S == first_s // DAY_S
    known = times.kind == "dates" and first_s > 0 and not (times.order and one_day)
    return [
        replace(file, time_s=np.round(file.time_s - first_s, 6), zero_s=first_s if known else None) for file in files
    ]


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
    if not column.settled and (not column.unit or column.heading.lower() == "ts" or "hhmmss" in column.heading.lower()):
        if packed := unpacked_dates(numbers):
            return Clock(column, packed[0], f"{column}, as {packed[1]}")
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
    """The first of the columns that can be read as times. A time of day and a column of days are combined."""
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


def _unit_by_dates(
    table: Table, seconds: Floats, column: Column, dates: list[Column], hints: Hints, account: Account
) -> Unit | None:
    """The unit of an elapsed time, if its rate against the dates in another column shows one."""
    rows = np.unique(np.linspace(0, len(table) - 1, CHECKED_ROWS).astype(int))
    if not (other := _dates_of(replace(table, frame=table.frame[rows]), dates, hints)):
        return None
    ours, theirs = np.diff(seconds[rows]), np.diff(other.times.seconds)
    if not ((ours >= 0).all() and (theirs >= 0).all() and ours.sum() > 0 and theirs.sum() >= 2):
        return None
    pace = np.median(ours / theirs) if theirs.min() >= 5 else ours.sum() / theirs.sum()
    stated = column.unit or unit_named("time", "s")
    if 0.5 < pace < 2 or not pace:
        return stated if pace and not column.unit and seconds[rows[0]] < UNIX_S[0] else None
    conflict = f"{column} advances {pace:.4g} s for each second of {other.column}"
    for unit in units_of("time").values():
        if 0.8 < pace * unit.size / stated.size < 1.25:
            account.note(f"{conflict}, so it was read in {unit.name}. --unit time={stated.name} overrules that.")
            return unit
    if theirs.min() >= 120 and column.rank != GIVEN:
        raise CellgaugeError(
            f"{account.name}: {conflict}. Choose one with --column time=NAME, or give --unit time=UNIT."
        )
    account.note(f"{conflict}. If the dates are right, name them with --column time=NAME.")
    return None


def _steps_back(seconds: Floats) -> Ints:
    """The indices of the rows whose time is earlier than the previous known time."""
    if not np.isnan(seconds).any():
        return np.flatnonzero(seconds[1:] < seconds[:-1]) + 1
    known = np.flatnonzero(np.isfinite(seconds))
    return known[1:][np.diff(seconds[known]) < 0]


def _rising(
    table: Table, clock: Clock, seconds: Floats, dates: list[Column], hints: Hints, account: Account
) -> tuple[Clock, Floats]:
    """Mend a time that wraps, restarts or falls back on a lone row.

    A plain log's own `time_s` is left as it is: the estimator passes over a time from the past.
    """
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
