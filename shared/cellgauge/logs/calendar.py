"""What the calendar adds to a time: dates packed into a number or into a file's name, and changes of the clocks."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.dates import DAY_S, Ambiguous, Times, read_times
from cellgauge.numerics.arrays import Flags, Floats, Ints

HOUR_S = 3600.0
CHANGE_MONTHS = (3, 4, 9, 10, 11)
"""The months in which daylight saving time may begin or end, early on a Sunday."""
CHANGE_HOURS = range(4)
"""The local hours at which the skipped or repeated hour may begin."""
_DAY_IN_NAME = (
    r"(?<!\d)((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?([0-3]\d)(?!\d(?!\d{3}))",
    r"(?<!\d)([0-3]?\d)[-_.]([0-3]?\d)[-_.]((?:19|20)\d\d)(?!\d)",
)


def unpacked_dates(numbers: Floats) -> tuple[Times, str] | None:
    """Decode dates packed into integers, such as 507002908 for 7 May, 00:29:08.

    Returns the times and the name of their form, or None if the numbers are not packed dates. Packed dates differ from
    a count of seconds in that their steps are even only after decoding.
    """
    opening = numbers[:2000][np.isfinite(numbers[:2000])]
    if len(opening) < 3 or (opening % 1).any() or opening.min() < 0 or (opening % 100 > 59).any():
        return None
    known = np.isfinite(numbers) & (numbers >= 0) & (numbers < 1e12)
    digits = numbers[known].astype(np.int64)
    if len(digits) < np.isfinite(numbers).sum():
        return None
    if digits.min() > 19900100 and digits.max() < 21000000 and len(np.unique(digits)) < len(digits) / 2:
        days_s = _days(digits // 10_000, digits // 100 % 100, digits % 100)
        return None if days_s is None else (Times(_spread(days_s, known), "days"), "YYYYMMDD")
    day, hour, minute, second = digits // 10**6, digits // 10**4 % 100, digits // 100 % 100, digits % 100
    if hour.max() > 23 or minute.max() > 59 or second.max() > 59:
        return None
    month = day // 100 % 100
    if not day.any():
        form, kind, days_s = "hhmmss", "clock", np.zeros(len(day))
    elif day.max() < 32:
        form, kind, days_s = "DDhhmmss", "yearless", DAY_S * day.astype(np.float64)
    elif day.max() < 10**4:
        new_years = np.cumsum(np.diff(month, prepend=month[0]) < -9)
        leap = new_years[day == 229]
        year = new_years + (2004 - leap[0] if len(leap) else 2001)
        form, kind, days_s = "MDDhhmmss", "yearless", _days(year, month, day % 100)
    else:
        form, kind, days_s = "YYMMDDhhmmss", "dates", _days(2000 + day // 10**4, month, day % 100)
    if days_s is None:
        return None
    seconds = days_s + HOUR_S * hour + 60.0 * minute + second
    even, even_as_given = _even_steps(seconds), _even_steps(digits.astype(float))
    if even < len(digits) / 2 or even - even_as_given < (1 if len(digits) >= 20 else 2):
        return None
    return Times(_spread(seconds, known), kind, DAY_S if kind == "clock" else None), form


def _spread(values: Floats, known: Flags) -> Floats:
    spread = np.full(len(known), np.nan)
    spread[known] = values
    return spread


def _even_steps(seconds: Floats) -> int:
    steps = np.abs(np.diff(seconds))
    usual = np.median(steps)
    return int((np.abs(steps - usual) <= max(0.3 * usual, min(2 * usual + 1, 15))).sum())


def _days(year: Ints, month: Ints, day: Ints) -> Floats | None:
    """The Unix time at each date's midnight, or None if a month or day is out of range."""
    if month.min() < 1 or month.max() > 12 or day.min() < 1 or day.max() > 31:
        return None
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return np.asarray(DAY_S * (months.astype("datetime64[D]").astype(np.int64) + day - 1))


def days_named(paths: Sequence[Path], order: str | None) -> Floats | None:
    """The Unix time at midnight of the date in each path, or None if a path has no date."""
    for pattern in _DAY_IN_NAME:
        found = [re.findall(pattern, path.as_posix()) for path in paths]
        if all(found):
            try:
                days_s = read_times(pl.Series(["-".join(each[-1]) for each in found]), order).seconds
            except Ambiguous as doubt:
                raise CellgaugeError(f"In the files' names, {doubt.args[0]}. Settle it with {doubt.args[1]}.") from None
            return days_s if np.isfinite(days_s).all() else None
    return None


def without_clock_changes(local_s: Floats) -> tuple[Floats, list[str]]:
    """Undo daylight saving changes. Returns the times on the first row's clock, and each change in words.

    A change shows as a step back within one hour of the clock, or as an ordinary step with one whole hour added.
    """
    rows = np.flatnonzero(np.isfinite(local_s))
    rows = rows[np.diff(local_s[rows], prepend=-np.inf) != 0]  # rows that share a stamp say nothing of the usual step
    step_s, added_s, changes = np.diff(local_s[rows]), np.zeros(len(local_s)), {}
    for n in np.flatnonzero(((step_s < -60) & (step_s >= -HOUR_S)) | ((step_s > HOUR_S) & (step_s < 2 * HOUR_S))):
        before_s, after_s = local_s[rows[n : n + 2]]
        near_s = np.abs(step_s[max(n - 20, 0) : n + 21])
        usual_s, back = np.percentile(near_s, 75), step_s[n] < 0
        hour_s = (before_s // HOUR_S + (not back)) * HOUR_S
        if back:  # a clock that is set by a little has not changed its zone
            fits = after_s >= hour_s and step_s[n] < -min(600, HOUR_S - 3 * usual_s)
        else:
            fits = after_s >= hour_s + HOUR_S and step_s[n] - HOUR_S <= 2.5 * usual_s < HOUR_S
        if not (fits and 0 < hour_s < 4e9):
            continue
        when = datetime.fromtimestamp(hour_s, UTC)
        if (
            when.weekday() == 6
            and when.month in CHANGE_MONTHS
            and when.hour in CHANGE_HOURS
            and when.date() not in changes
        ):
            added_s[rows[n + 1]] = HOUR_S if back else -HOUR_S
            changes[when.date()] = f"{'back' if back else 'forward'} an hour on {when.date()}"
    return (local_s + added_s.cumsum() if changes else local_s), list(changes.values())
