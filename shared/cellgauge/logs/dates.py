"""Dates and clock times, in whatever form, as seconds."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from cellgauge.logs.hints import DATE_ORDERS
from cellgauge.logs.table import POLARS_FAULTS
from cellgauge.numerics.arrays import Floats

DAY_S = 86400.0
MOST_FORMS = 6
"""The most date formats tried in one column. A spreadsheet, for example, omits the time at midnight."""
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_DATE = re.compile(
    r"(?P<weekday>[A-Za-z]{3,9},? )?"
    r"(?:(?P<compact>(?:19|20)\d{6})|"
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<s1>[-/.年 ]+)(?P<b>\d\d?|{_MONTH})(?P<s2>[-/.,月 ]+)(?P<c>\d{{4}}|\d\d?))"
    r"(?P<s3>[-T_,日 ]*)(?P<clock>\d\d?(?P<s4>[-:.]?)\d\d(?P<seconds>(?P=s4)\d\d(?:\.\d+)?)?)?"
    r"(?P<half> ?[AaPp][Mm])?(?P<zone> ?(?:Z|UTC|GMT)?)(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_CLOCK = (
    r"(?i)^(?:(?<days>\d+)(?:\s*(?:d|days?),?\s*|[-.:\s]))??(?<first>\d+):(?<second>\d\d?(?:\.\d*)?)"
    r"(?::(?<third>\d\d?(?:\.\d*)?(?:e-\d+)?))?\s*(?<half>[ap]m)?$"
)


@dataclass(frozen=True)
class Times:
    """A column of times in seconds, and the form in which they were written."""

    seconds: Floats
    """Shape (rows,). NaN where a row's time cannot be read."""
    kind: str
    """`dates`, `yearless` (dates with no year), `days` (with no time of day), `clock` or `numbers`."""
    period_s: float | None = None
    """The period after which a clock may wrap to zero, such as a day."""
    order: str | None = None
    """The order of day, month and year that was chosen, if another would also fit."""
    zoned: bool = False
    """Whether the dates state their time zone, and so hold no daylight saving jumps."""


class Ambiguous(Exception):
    """Times can be read in two ways. The arguments are the doubt in words, and the option that settles it."""


def read_times(column: pl.Series, order: str | None = None, lead_s: float | None = None) -> Times:
    """Parse a column of dates, clock times or durations. Raises `Ambiguous` if two readings fit.

    `order` is dmy, mdy or ymd. `lead_s` is the unit of the first part of a time such as 12:30: 3600 or 60.
    """
    if column.dtype in (pl.Duration, pl.Time):
        seconds = column.cast(pl.Duration("ns")).dt.total_microseconds().to_numpy() / 1e6
        return Times(seconds, "clock", DAY_S if column.dtype == pl.Time else None)
    if column.dtype.is_temporal():
        zoned = getattr(column.dtype, "time_zone", None) is not None
        return Times(_unix_s(column), "days" if column.dtype == pl.Date else "dates", zoned=zoned)
    if column.dtype != pl.String:
        return Times(np.full(len(column), np.nan), "clock")
    texts = column.str.strip_chars(" \t\"'=\xa0")
    first = [text[:80] for text in texts.drop_nulls().head(20) if text]
    if any(re.search(r":\d\d?,\d|:\d\d:\d{3}$|\u202f", text) for text in first):
        texts = texts.str.replace(r"(:\d\d?),(\d)|(:\d\d):(\d{3})$", "$1$3.$2$4").str.replace("\u202f", " ")
    if any(_DATE.fullmatch(text[:80]) for text in texts.drop_nulls().head(20)):
        return _dates(texts, order)
    clock = _clock(texts, lead_s)
    clock.seconds[np.isinf(clock.seconds)] = np.nan
    return clock


def _unix_s(moments: pl.Series) -> Floats:
    """Datetimes as Unix time. One with no zone is taken as UTC."""
    return moments.dt.epoch("us").to_numpy() / 1e6


def _format(text: str, order: str) -> str | None:
    if not (found := _DATE.fullmatch(text[:80])):
        return None
    parts = {name: value or "" for name, value in found.groupdict().items()}
    a, b, c = parts["a"], parts["b"], parts["c"]
    order = "ymd" if len(a) == 4 and a.isdigit() else "mdy" if a.isalpha() else "dmy" if b.isalpha() else order
    codes = [
        {"d": "%d", "m": "%B" if value.isalpha() else "%m", "y": "%Y" if len(value) == 4 else "%y"}[letter]
        for letter, value in zip(order, (a, b, c), strict=True)
    ]
    date = "%Y%m%d" if parts["compact"] else f"{codes[0]}{parts['s1']}{codes[1]}{parts['s2']}{codes[2]}"
    clock = f"{'%I' if parts['half'] else '%H'}{parts['s4']}%M" + (f"{parts['s4']}%S%.f" if parts["seconds"] else "")
    half = re.sub(r"\w+", "%p", parts["half"])
    weekday, offset = re.sub(r"\w+", "%A", parts["weekday"]), "%#z" if parts["offset"] else ""
    return f"{weekday}{date}{parts['s3']}{clock if parts['clock'] else ''}{half}{parts['zone']}{offset}"


def _in_order(texts: pl.Series, order: str) -> Floats:
    seconds, rows, tried = np.full(len(texts), np.nan), np.arange(len(texts)), set()
    for _ in range(MOST_FORMS):
        forms = (_format(text, order) for text in texts.drop_nulls().head(50))
        if not (form := next((form for form in forms if form and form not in tried), None)):
            break
        tried.add(form)
        try:
            seconds[rows] = _unix_s(texts.str.to_datetime(form, time_unit="us", strict=False, cache=False))
        except POLARS_FAULTS:
            continue
        unread = np.isnan(seconds[rows])
        texts, rows = texts.filter(unread), rows[unread]
    return seconds


def _dates(texts: pl.Series, order: str | None) -> Times:
    """Parse dates in the day-month order that gives the shortest log: a wrong order leaps a month at midnight."""
    first = next(found for text in texts.drop_nulls().head(20) if (found := _DATE.fullmatch(text[:80])))
    kind = "dates" if texts.head(1000).str.contains(r"\d:\d|[T_ ]\d{6}|\d{12}|\d[ T_]\d+[-.]\d").any() else "days"
    zoned = bool(first["zone"].strip() or first["offset"])
    some = texts.gather_every(len(texts) // 20_000 + 1).append(texts.tail(1))
    # Among ISO dates, those of a file that a spreadsheet has saved again still leave their order open.
    local = some.filter(some.str.contains(r"^\d\d?[-/.]\d\d?[-/.]")).head(20 if len(first["a"] or "") == 4 else 0)
    first = next((found for text in local if (found := _DATE.fullmatch(text[:80]))), first)
    orders = [order] if order else DATE_ORDERS[: 2 if len(first["c"] or "") == 4 else 3]
    by_form = {_format(first[0], each): each for each in orders}
    if len(by_form) == 1:
        return Times(_in_order(texts, orders[0]), kind, zoned=zoned)
    readings = {each: _in_order(some, each) for each in by_form.values()}
    fewest = min(np.isnan(seconds).sum() for seconds in readings.values())
    steps = {
        each: np.abs(np.diff(seconds[np.isfinite(seconds)]))
        for each, seconds in readings.items()
        if np.isnan(seconds).sum() == fewest
    }
    best = min(steps, key=lambda each: round(steps[each].sum()))
    rivals = [each for each in steps if abs(steps[each].sum() - steps[best].sum()) > 1]
    if rivals and steps[best].max() > 2 * DAY_S:
        raise Ambiguous(f"dates such as {first[0]!r} may be {best} or {rivals[0]}", f"--date-order {best}")
    return Times(_in_order(texts, best), kind, order=best if len(steps) > 1 else None, zoned=zoned)


def _clock(texts: pl.Series, lead_s: float | None) -> Times:
    plain = texts.str.splitn(":", 3).struct.unnest().cast(pl.Float64, strict=False)
    if plain[:, 2].null_count() == texts.null_count() and not texts.head(1000).str.contains(r"^\d+\.").any():
        seconds = plain.select(3600 * pl.nth(0) + 60 * pl.nth(1) + pl.nth(2)).to_series()
        if not texts.tail(1000).str.contains(r"^\d+\.").any() and seconds.null_count() == texts.null_count():
            return Times(np.array(seconds.to_numpy(), float), "clock", DAY_S)
    parts = texts.str.extract_groups(_CLOCK).struct.unnest()
    days, first, second, third = (parts[:, n].cast(pl.Float64, strict=False).to_numpy() for n in range(4))
    half = parts["half"].str.to_lowercase()
    first = np.where(half.is_null().to_numpy(), first, first % 12 + 12 * half.eq_missing("pm").to_numpy())
    if np.isfinite(third).any() or not np.isfinite(first).any() or half.is_not_null().any():
        lead_s = 3600
    elif lead_s not in (60, 3600):
        opening = first[np.isfinite(first)][0]
        lead_s = 60 if (second % 1 > 0).any() else 3600 if opening > 0 and np.nanmax(first) < 24 else None
    if not lead_s:
        example = texts.drop_nulls()[-1]
        raise Ambiguous(f"times such as {example!r} may be hours or minutes", "--unit time=h or --unit time=min")
    seconds = DAY_S * np.nan_to_num(days) + lead_s * (first + second / 60) + np.nan_to_num(third)
    return Times(seconds, "clock", None if np.isfinite(days).any() else DAY_S if lead_s == 3600 else 3600)
